"""Show what one more option costs: the CPU time with it over the time without it.

`each` adds every option to a dense regression, a sparse deconvolution, a total variation
reconstruction and a batch. `neighbours` has single figures of the same kind. A run that reaches
its limit of time is unproven, and a row that raises is missing. Run it on one thread.
"""

from functools import partial

from asv_benchmarks.benchmarks import costs
from asv_benchmarks.benchmarks.options import FAMILY, OPTIONS


def print_row(label, measure):
    try:
        figure, is_proven = measure()
    except Exception as error:
        print(f"{label:46}  missing: {error!r:.100}", flush=True)
    else:
        print(f"{label:46} {figure:8.2f}{'' if is_proven else '  unproven'}", flush=True)


def each(cases):
    for label in cases.among(FAMILY.names):
        name, option = FAMILY.names[label]
        if option in OPTIONS:
            print_row(label, partial(costs.of_option, FAMILY.draw(name, cases.seed), option))


def neighbours(cases):
    for label in cases.among(costs.NEIGHBOURS):
        print_row(label, partial(costs.of_neighbour, label, cases.seed))


TABLES = each, neighbours
