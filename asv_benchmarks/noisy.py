"""Race lbfw on noisy data, to a certified gap of 1e-4, with `noise_norm` and with `lam`.

It needs the extra ``lbfw[bench]`` and lbfw-wavelets. Every answer's gap is recomputed here, over
the penalty as lbfw's is. lbfw's time includes its checks and its proof; the peers' times leave out
this check. `--size` is the operators' number of unknowns.
"""

from functools import partial

import numpy as np
from scipy.sparse.linalg import aslinearoperator, svds

import lbfw
from asv_benchmarks import peers
from asv_benchmarks.benchmarks import cases as registry
from asv_benchmarks.benchmarks.problem import products
from asv_benchmarks.racing import first_good, sized
from asv_benchmarks.timing import best_times, geometric_mean, milliseconds, show

TOL = 1e-4


def spectral_norm(A):
    """Return ‖A‖₂, or just over."""
    if A.orthonormal_rows:
        return 1.0
    return 1.005 * svds(aslinearoperator(A), 1, tol=1e-2, rng=0)[1][0]


def race_operator(name, forms):
    penalised = forms["lam"]
    A, b, _, options = penalised
    A = lbfw.as_operator(A)
    ours = [forms["noise_norm"].proven, penalised.proven]
    fista = partial(peers.fista, A, b, options["lam"], spectral_norm(A), options["nonneg"])
    steps = fista(TOL)[1]  # the timed runs are told when to stop
    times = best_times([*ours, partial(fista, steps=steps)], 2 if steps > 1000 else 4)
    counts = ", ".join(map(str, [*(products(call()) for call in ours), 2 * steps]))
    ratios = [times[2] / times[0], times[2] / times[1]]
    return [sized(name, penalised), *map(milliseconds, times), counts], ratios


def race_matrix(name, forms):
    penalised = forms["lam"]
    A, b, _, options = penalised
    columns = peers.by_columns(A)

    def is_good(x):
        return peers.lasso_gap(A, b, x, options["lam"]) <= TOL

    ladders = peers.lasso_ladders(columns, b, options["lam"])
    others = [first_good(ladder, is_good) for ladder in ladders]
    problems = forms["noise_norm"], penalised, penalised._replace(A=columns)
    times = best_times([problem.proven for problem in problems])
    ratios = [min(others) / each for each in times]
    return [sized(name, penalised), *map(milliseconds, times[:2] + others)], ratios


def report(header, heats):
    lines = []
    speed_ups = []
    for line, ratios in heats:
        lines.append([*line, *(f"{ratio:.1f}" for ratio in ratios)])
        speed_ups.append(ratios)
    means = [geometric_mean(column) for column in np.transpose(speed_ups)]
    forms = ["speed-up, `noise_norm`", "`lam`", "in Fortran order"][: len(means)]
    show(["times in ms", "`noise_norm`", "`lam`", *header, *forms], lines)
    print("Geometric means:", *(f"{mean:.1f}" for mean in means), "\n")


def operators(cases, size=65536):
    heats = (race_operator(*each) for each in cases.forms_of(registry.operators(size)))
    report(["FISTA", "products of each"], heats)


def matrices(cases):
    report(peers.LASSO_PEERS, (race_matrix(*each) for each in cases.forms_of("matrices")))


TABLES = operators, matrices
