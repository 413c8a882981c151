"""What could be read in two ways keeps its meaning, and draws one warning at the caller's line."""

import contextlib
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import lbfw
from lbfw.estimators import Lasso

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

B = np.array([3, 4, 0.3, 0.4])
PAIRS = [2.4, 3.2, 0, 0]  # B, shrunk by 1 in two groups of two


@contextlib.contextmanager
def one_warning(words):
    with pytest.warns(UserWarning, match=words) as caught:
        yield
    assert [each.filename for each in caught] == [__file__]


def group(groups):
    return lbfw.penalty("group", groups=groups)


@pytest.mark.parametrize("form", [list, tuple, np.array])
def test_two_pairs_are_lower_and_upper(form):
    bounds = form([(0, 1), (2, 5)])
    with one_warning(r"read as \(lower, upper\).*two \(low, high\) pairs"):
        assert_allclose(lbfw.solve(None, B[:2], lam=0.5, bounds=bounds).x, [2, 3.5])
    assert_allclose(lbfw.solve(None, B[:2], lam=0.5, bounds=tuple(np.array(bounds))).x, [2, 3.5])
    assert_allclose(
        lbfw.solve(None, B[:2], lam=0.5, bounds=tuple(np.transpose(bounds))).x, [1, 3.5]
    )


@pytest.mark.parametrize(
    "bounds", [(0, [1, 2]), ([0, 0], [1, 2]), [(0, 1), (1, 2)], [(1, 0), (2, 3)]], ids=str
)
def test_bounds_with_one_reading(bounds):
    assert lbfw.solve(None, B[:2], lam=0.5, bounds=bounds).success


def test_one_warning_serves_every_fold_column_and_lam(rng):
    A = rng.standard_normal((30, 2))
    b = A @ [1, 2] + 0.1 * rng.standard_normal(30)
    bounds = [(0, 1), (2, 5)]
    with one_warning("bounds"):
        lbfw.solve(A, b, lam="auto", bounds=bounds)
    with one_warning("bounds"):
        lbfw.path(A, b, 3, bounds=bounds)
    with one_warning("bounds"):
        lbfw.solve_many(A, np.c_[b, b], lam=1, bounds=bounds, sample_weight=np.ones((30, 2)))


def test_a_list_of_weights_for_a_sum_is_one_array():
    penalty = lbfw.penalty("l1") + lbfw.penalty("ridge")
    weights = [np.array([1.0, 2.0]), np.array([0.0, 0.0])]

    def solved(weights):
        return lbfw.solve(None, B.reshape(2, 2), lam=1, penalty=penalty, weights=weights).x

    with one_warning(r"one array.*each of the 2 parts.*np.array\(weights\)"):
        assert_allclose(solved(weights), [1, 2 / 3, 0.3, 0.4], atol=1e-3)
    assert_allclose(solved(np.array(weights)), [1, 2 / 3, 0.3, 0.4], atol=1e-3)
    for uneven in ([B, None], [B, B[:2]]):
        with pytest.raises(ValueError, match="not a list with one for each part"):
            solved(uneven)


def test_the_manuals_way_to_weigh_each_part():
    """Total variation weighs only the first point, and ℓ1 only the second row."""
    first = np.array([[1.0, 0.0], [0.0, 0.0]])
    second = lbfw.operator("multiply", shape=(2, 2), values=[[0], [1]])
    penalty = lbfw.penalty("tv") + 0.1 * lbfw.penalty("analysis", operator=second)
    b = [[3.0, 3.0], [3.1, 0.4]]
    x = lbfw.solve(None, b, lam=1, penalty=penalty, weights=np.repeat(first, 2)).x
    assert_allclose(x, [3, 3, 3, 0.3], atol=1e-2)


@pytest.mark.parametrize(
    "options",
    [
        lambda each: {"bounds": (None, each)},
        lambda each: {"sample_weight": each},
        lambda each: {"loss": lbfw.loss("huber", delta=each)},
    ],
)
def test_as_many_rows_as_channels(options):
    def solved(values):
        return lbfw.solve(None, B.reshape(2, 2), lam=0.1, penalty="joint", **options(values)).x

    with one_warning("one for each row.*each channel"):
        assert_array_equal(solved([1.0, 2.0]), solved([[1.0], [2.0]]))


def test_a_table_in_the_shape_of_x_is_labels():
    table = [[0, 1], [2, 3]]

    def solved(groups):
        return lbfw.solve(None, B.reshape(2, 2), lam=1, penalty=group(groups)).x

    with one_warning(r"np.ravel\(groups\).*dict\(enumerate\(groups\)\)"):
        assert_allclose(solved(table), [2, 3, 0, 0])
    assert_allclose(solved(np.ravel(table)), [2, 3, 0, 0])
    assert_allclose(solved(dict(enumerate(table))), PAIRS)


def test_an_array_of_overlapping_rows_is_labels():
    with one_warning("read as a label for each entry"):
        penalty = group(np.array([[0, 1], [1, 2]]))
    assert_array_equal(penalty._only_part.grouping.groups, [0, 1, 1, 2])


@pytest.mark.parametrize(
    "labels", [[[0, 1], [0, 1]], [[0], [0], [1]], np.add.outer(range(4), range(4)).tolist()]
)
def test_columns_and_diagonals_are_plainly_labels(labels):
    assert_array_equal(group(labels)._only_part.grouping.groups, np.ravel(labels))


def test_spacing_follows_axes_that_are_out_of_order():
    with one_warning("order of axes"):
        given = lbfw.penalty("tv", shape=(4, 5), axes=(1, 0), spacing=(2, 3))
    meant = lbfw.penalty("tv", shape=(4, 5), spacing=(3, 2))
    assert given._only_gradient.grid == meant._only_gradient.grid
    lbfw.penalty("tv", shape=(4, 5), axes=(1, 0), spacing=2)


def test_colour_is_named_where_the_penalty_is_used():
    with one_warning("colour"):
        lbfw.solve(None, np.zeros((5, 5, 3)), lam=1, penalty="tv")


@pytest.mark.parametrize(
    "angles", [np.linspace(-7.5, 7.5, 8), [-3, 0, 3], np.arange(88, 93), np.linspace(0, 20, 12)]
)
def test_a_narrow_arc_in_degrees(angles, rng):
    x = rng.random((6, 6))
    with one_warning("radians.*deg2rad.*np.mod"):
        given = lbfw.operator("radon", shape=x.shape, angles=angles)
    plain = lbfw.operator("radon", shape=x.shape, angles=np.mod(angles, 2 * np.pi))
    assert_allclose(given(x), plain(x), atol=1e-12)
    lbfw.operator("radon", shape=x.shape, angles=np.deg2rad(angles))


@pytest.mark.parametrize("endpoint", [True, False])
@pytest.mark.parametrize("turns", [0.5, 1, 2, 3.5])
def test_half_turns_are_plainly_radians(turns, endpoint):
    angles = np.linspace(0, 2 * np.pi * turns, 9, endpoint=endpoint) - 1
    lbfw.operator("radon", shape=(6, 6), angles=angles)


FRAME = pd.DataFrame(np.eye(4), index=list("pqrs"), columns=list("wxyz"))
SERIES = pd.Series(B, FRAME.index)
BY_ROW = pd.Series([1.0, 2.0, 3.0, 4.0], FRAME.index)
BY_COLUMN = pd.Series([1.0, 2.0, 3.0, 4.0], FRAME.columns)


@pytest.mark.parametrize("method", [lbfw.solve, lbfw.path, lbfw.denoise, lbfw.linearized_bregman])
def test_rows_in_another_order_are_matched_by_position(method, easy):
    A, b, _ = easy
    with one_warning("A and b have the same labels for their samples.*by position"):
        given = method(pd.DataFrame(A), pd.Series(b, np.arange(40)[::-1]))
    assert_allclose(given.x, method(pd.DataFrame(A), pd.Series(b)).x)


@pytest.mark.parametrize(
    ("name", "series", "options"),
    [
        ("sample_weight", BY_ROW, lambda each: {"sample_weight": each}),
        ("delta", BY_ROW, lambda each: {"loss": lbfw.loss("huber", delta=each)}),
        ("weights", BY_COLUMN, lambda each: {"weights": each}),
        ("warm_start", BY_COLUMN, lambda each: {"warm_start": each}),
        ("the upper bound", BY_COLUMN, lambda each: {"bounds": (0, each)}),
        ("groups", BY_COLUMN // 3, lambda each: {"penalty": 2 * group(each)}),
    ],
)
def test_each_labelled_option_is_compared(name, series, options):
    with one_warning(f"A and {name} have the same labels"):
        lbfw.solve(FRAME, SERIES, lam=1, **options(series[::-1]))
    for plain in (series, series[::-1].to_numpy(), series.reset_index(drop=True)):
        lbfw.solve(FRAME, SERIES, lam=1, **options(plain))


def test_under_the_identity_unknowns_are_samples():
    with one_warning("b and weights"):
        lbfw.solve(None, SERIES, lam=1, weights=BY_ROW[::-1])


@pytest.mark.parametrize("groups", [list("aabb"), {"a": [0, 1], "b": [2, 3]}])
def test_weights_are_compared_with_the_names_of_groups(groups):
    penalty = pickle.loads(pickle.dumps(group(groups)))
    weights = pd.Series({"a": 1.0, "b": 2.0})
    assert_allclose(lbfw.solve(None, B, lam=1, penalty=penalty, weights=weights).x, PAIRS)
    with one_warning("groups and weights"):
        lbfw.solve(None, B, lam=1, penalty=penalty, weights=weights[::-1])


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020", periods=4, tz="UTC"),
        pd.MultiIndex.from_product([["a", "b"], [1, 2]]),
        pd.CategoricalIndex(list("abcd")),
        pd.Index([1, "two", 3.5, None]),
        pd.Index([1, 2, 3, 4], "Int64"),
        pd.Index([1, 1, 2, 2]),
    ],
    ids=lambda index: str(index.dtype),
)
def test_any_kind_of_label(index):
    b = pd.Series(B, index)
    deltas = pd.Series(1.0, index)
    lbfw.solve(FRAME, b, lam=1, loss=lbfw.loss("huber", delta=deltas))
    with one_warning("b and delta"):
        lbfw.solve(FRAME, b, lam=1, loss=lbfw.loss("huber", delta=deltas[::-1]))


def test_the_rows_and_columns_of_a_batch():
    batch = pd.DataFrame({"first": SERIES, "second": SERIES})
    lams = pd.Series([1.0, 2.0], batch.columns)
    lbfw.solve_many(FRAME, batch, lam=lams)
    with one_warning("A and B .* samples, and B and lam .* columns"):
        lbfw.solve_many(FRAME, batch[::-1], lam=lams[::-1])


def test_the_rows_of_a_regression():
    Lasso(0.1).fit(FRAME, SERIES, BY_ROW)
    with one_warning("X and y"):
        Lasso(0.1).fit(FRAME, SERIES[::-1])
    with one_warning("X and sample_weight"):
        Lasso(0.1).fit(FRAME, SERIES, BY_ROW[::-1])
