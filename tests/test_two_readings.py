"""What could be read in two ways keeps its meaning, and draws one warning at the caller's line."""

import contextlib
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import lbfw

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
    assert_array_equal(penalty._groups, [0, 1, 1, 2])


@pytest.mark.parametrize(
    "labels", [[[0, 1], [0, 1]], [[0], [0], [1]], np.add.outer(range(4), range(4)).tolist()]
)
def test_columns_and_diagonals_are_plainly_labels(labels):
    assert_array_equal(group(labels)._groups, np.ravel(labels))


def test_spacing_follows_axes_that_are_out_of_order():
    with one_warning("order of axes"):
        given = lbfw.penalty("tv", shape=(4, 5), axes=(1, 0), spacing=(2, 3))
    assert given._grid == lbfw.penalty("tv", shape=(4, 5), spacing=(3, 2))._grid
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
