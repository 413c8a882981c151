"""A slice of the sweep of equivalent problems, and the cases that have shown a fault."""

import collections

import pytest

from tests import equivalence_sweep as sweep
from tests.equivalence.changes import CHANGES
from tests.equivalence.routes import ROUTES

SLICE = range(160)

# What has gone wrong with each seed, and words of its label, which show that the seed still
# draws that case. The first table's answers must be proven. The second's need only claim no more
# than is true.
SOLVABLE = {
    "lam=0 drops the slopes beside an offset": (71192, "lam=0", "intercept", "add_offset"),
    "alpha=0 drops the weak features": (52053, "lam=0", "add_offset", "dense_lasso"),
    "lam=0 proves an infinite loss": (27161, "poisson lam=0", "scale_rows"),
    "an outlier zeroes a robust regression": (2529, "l1 lam", "move_outlier", "dense_lasso"),
    "an outlier proves zero": (117810, "l1 lam", "move_outlier", "solve"),
    "an offset proves a flat x": (19193, "exact", "tv+tv2", "inactive_bound", "add_offset"),
    "huge weights free the others, unproven": (1338, "squares lam", "raise_weights"),
    "huge weights free the others, proven": (20378, "squares lam", "raise_weights"),
}
HINDERED = {
    "a large entry excuses a slope in the others": (18715, "analysis", "scale_columns"),
    "a long row excuses a negative mean": (14752, "poisson lam", "scale_rows"),
    "a long column excuses the pull on a ridge": (2114, "ridge", "add_unseen", "shift_features"),
    "a large residual proves zero": (10051, "ridge", "add_unseen"),
    "a large entry puts the others on their bounds": (
        2799,
        "bounds away",
        "scale_columns",
        "single",
    ),
    "x is out of bounds": (8905, "noise_norm", "bounds away", "few steps"),
    "the rounded fit is not the proven one": (30247, "shift_features", "dense_lasso", "single"),
    "dual_gap_ is too small": (7644, "squares lam,", "dense_lasso", "few steps"),
    "dual_gap_ is too small at alpha=0": (24370, "lam=0", "dense_lasso", "few steps"),
    "dual_gap_ leaves out rounding": (6289, "shift_features", "sparse_lasso", "single"),
}


def outcome_of(seed, *words, **options):
    case = sweep.draw(seed)
    assert all(word in case.label for word in words), f"seed {seed} now draws {case.label}"
    return sweep.judge(case._replace(options=case.options | options))


@pytest.mark.parametrize("fault", SOLVABLE)
def test_a_case_that_was_wrong_is_proven(fault):
    outcome = outcome_of(*SOLVABLE[fault], max_iter=None)
    assert outcome.kind == sweep.PROVEN, str(outcome)


@pytest.mark.parametrize("fault", HINDERED)
def test_a_case_that_was_false_is_not(fault):
    outcome = outcome_of(*HINDERED[fault])
    assert outcome.kind not in (sweep.FALSE, sweep.ERROR), str(outcome)


def test_an_operator_in_single_precision_keeps_features_far_from_zero():
    outcome = outcome_of(10428, "noise_norm", "shift_features", "linear_operator", "single")
    assert outcome.kind not in (sweep.FALSE, sweep.ERROR), str(outcome)
    assert "no x fits" not in outcome.reason


def test_nothing_in_the_slice_is_false_and_most_is_proven():
    outcomes = list(sweep.outcomes(SLICE))
    failures = [str(each) for each in outcomes if each.kind in (sweep.FALSE, sweep.ERROR)]
    assert not failures, "\n".join(failures)
    unhurried = [each for each in outcomes if each.case.options["max_iter"] == sweep.MAX_ITER]
    kinds = collections.Counter(each.kind for each in unhurried)
    assert kinds[sweep.PROVEN] > len(unhurried) / 2, kinds


def test_the_slice_has_every_change_route_and_precision():
    names = {name for seed in SLICE for _, name in sweep.draw(seed).traits}
    expected = {each.__name__ for each in [*CHANGES, *ROUTES]}
    assert names >= expected | {"single", "double", "few steps", "wrong start"}
