"""Input that could be taken for another problem gives the clean result, or names the cause."""

import itertools
import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import lbfw
from lbfw.estimators import Lasso
from lbfw.testing import check_penalty
from tests.judges import differences

op = lbfw.operator

B = np.array([3, 4, 0.3, 0.4])


@pytest.mark.parametrize(
    "groups",
    [
        [[0, 1], [2, 3]],
        [[3], [1, 0], [2]],
        np.array([[0, 1], [3, 2]]),
        (range(2), {2, 3}),
        [np.uint8([0, 1]), np.array([2]), (3,)],
        {"big": [0, 1], "small": {2, 3}},
        [[7, 7], [1, 1]],  # labels, since no index repeats
    ],
    ids=str,
)
def test_groups_as_lists_of_indices(groups):
    penalty = pickle.loads(pickle.dumps(lbfw.penalty("group", groups=groups)))
    assert_allclose(lbfw.solve(np.eye(4), B, lam=1, penalty=penalty).x, [2.4, 3.2, 0, 0], atol=1e-3)


def test_weights_follow_the_lists_which_may_change_later():
    groups = [[2, 3], [0, 1]]
    penalty = lbfw.penalty("group", groups=groups)
    groups.reverse()
    x = lbfw.solve(np.eye(4), B, lam=1, penalty=penalty, weights=[0, 1]).x
    assert_allclose(x, [2.4, 3.2, 0.3, 0.4], atol=1e-3)


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        ([[0, 1, 2], [2, 3]], "index 2 is in 2 groups"),
        ([[0, 1], [1, 2]], "index 1 is in 2 groups"),
        ([[0, 1, 2], [1, 2, 3]], "index 1 is in 2 groups"),
        ({0: "a", 1: "a", 2: "b", 3: "b"}, "groups must be lists of integer indices"),
        ({}, "groups must have a label"),
        ({0, 1, 2, 3}, "groups must have a label"),
        ([[0, 1], [3]], "index 2 is in 0 groups"),
        ([[1, 2], [3, 4]], "index 4, out of the range"),
        ([[0, 1, 2, 3], []], "none empty"),
        ([[0.5, 1, 2], [3]], "integer indices"),
        (np.ma.masked_equal([0, 0, 1, 9], 9), "masked"),
    ],
)
def test_groups_that_are_no_partition_are_refused(groups, message):
    with pytest.raises(ValueError, match=message):
        lbfw.solve(np.eye(4), B, lam=1, penalty=lbfw.penalty("group", groups=groups))


def nullable(array):
    return (pd.DataFrame if array.ndim == 2 else pd.Series)(array).convert_dtypes()


class Variable:
    """Reads as a masked array, as netCDF4's does."""

    def __init__(self, array):
        self.array = array

    def __array__(self, dtype=None, copy=None):
        return self.array


CONTAINERS = {
    "list": list,
    "items": lambda a: [list(row) for row in a] if a.ndim == 2 else tuple(a),
    "dask": lambda a: da.from_array(a, chunks=7),
    "list of dask": lambda a: list(da.from_array(a)) if a.ndim == 2 else da.from_array(a),
    "nullable": nullable,
    "variable": Variable,
}


def with_gap(array):
    array = np.array(array)
    array.flat[1] = -9999
    return np.ma.masked_equal(array, -9999)


@pytest.mark.parametrize("kind", CONTAINERS)
def test_gaps_inside_a_container_are_left_out(kind, easy):
    A, b, x = easy
    wrap = CONTAINERS[kind]
    assert_allclose(lbfw.solve(A, wrap(with_gap(b)), nan_policy="omit").x, x, atol=1e-3)
    batch = lbfw.solve_many(wrap(A), wrap(with_gap(np.c_[b, b])), nan_policy="omit")
    assert_allclose(batch.x, np.c_[x, x], atol=1e-3)


@pytest.mark.parametrize("kind", CONTAINERS)
def test_a_mask_anywhere_else_is_refused(kind, easy):
    A, b, x = easy

    def gap(array):
        return CONTAINERS[kind](with_gap(array))

    for call in (
        lambda: lbfw.solve(gap(A), b),
        lambda: lbfw.solve(A, gap(b)),
        lambda: lbfw.solve(A, b, weights=gap(np.ones(100))),
        lambda: lbfw.solve(A, b, warm_start=gap(x)),
        lambda: Lasso().fit(A, gap(b)),
        lambda: Lasso().fit(A, b, gap(np.ones(40))),
        lambda: lbfw.path(A, b, gap([1.0, 2.0])),
        lambda: lbfw.solve(A, lbfw.as_operator(A) @ gap(x)),
        lambda: lbfw.as_operator(A)[gap([3, 4])],
        lambda: op("multiply", shape=100, values=gap(x)),
        lambda: op("convolve", shape=100, kernel=gap([1.0, 2.0])),
    ):
        with pytest.raises((TypeError, ValueError), match=r"masked|finite|float64|NaN"):
            call()


def test_a_masked_option_costs_its_own_column(easy):
    A, b, _ = easy
    with pytest.raises(ValueError, match="lam has masked"):
        lbfw.solve(A, b, lam=np.ma.masked)
    for option in ({"lam": with_gap([1.0, 1.0])}, {"weights": with_gap(np.ones((100, 2)))}):
        with pytest.warns(lbfw.ConvergenceWarning, match="masked"):
            assert lbfw.solve_many(A, np.c_[b, b], **option).success.tolist() == [True, False]


def test_numbers_and_auto_by_column(easy, rng):
    A, b, _ = easy
    b = b + 0.1 * rng.standard_normal(40)
    batch = lbfw.solve_many(A, np.c_[b, b], lam=[5.0, "auto"])
    assert_allclose(batch.lam, [5.0, lbfw.solve(A, b, lam="auto").lam])


@pytest.mark.parametrize(
    ("shape", "mask"),
    [
        (300, np.uint8(255) * (np.arange(300) % 3 > 0)),
        (300, 1 + np.arange(300) % 2),
        (300, np.arange(300).astype(np.uint8)),  # with grey edges
        ((20, 30), np.arange(30) % 2),
    ],
)
def test_a_mask_of_integers_is_not_indices(shape, mask):
    with pytest.raises(TypeError, match="looks like a mask"):
        op("identity", shape=shape, rows=mask)


def test_repeated_indices_are_no_mask():
    assert_array_equal(op("identity", shape=3, rows=[0, 2, 2]) @ [5, 6, 7], [5, 7, 7])


@pytest.mark.parametrize("shape", [(4, 6, 2), (2, 4, 6), (24, 2)])
def test_a_penalty_with_its_axes_reordered_is_refused(shape):
    with pytest.raises(ValueError, match="another order"):
        lbfw.solve(None, np.ones((2, 6, 4)), penalty=lbfw.penalty("tv", shape=shape), lam=1)


@pytest.mark.parametrize("shape", [48, (12, 4), (2, 24), (2, 3, 2, 4), (1, 2, 6, 4)])
def test_one_that_merges_or_splits_axes_is_not(shape):
    penalty = lbfw.penalty("tv", shape=shape)
    assert lbfw.solve(None, np.ones((2, 6, 4)), penalty=penalty, lam=1).success


def test_colours_do_not_bleed_in_silence():
    rgb = np.full((8, 8, 3), 50, np.uint8)
    rgb[:, 4:, ::2] = 200
    with pytest.warns(UserWarning, match=r"colour.*axes=\(0, 1\)"):
        bare = lbfw.solve(None, rgb, lam=9, penalty="tv")
    named = lbfw.solve(None, rgb, lam=9, penalty=lbfw.penalty("tv", axes=(0, 1, 2)))
    assert_array_equal(bare.x, named.x)
    apart = lbfw.solve(None, rgb, lam=9, penalty=lbfw.penalty("tv", axes=(0, 1)))
    assert_allclose(apart.x.reshape(rgb.shape)[..., 1], 50, atol=0.1)


@pytest.mark.parametrize("shape", [(3, 4, 5), (4, 1, 3), (3, 4, 1)])
@pytest.mark.parametrize("axes", [(0,), (1,), (2,), (0, 1), (0, 2), (1, 2), (0, 1, 2)])
def test_differences_along_some_axes(shape, axes):
    penalty = lbfw.penalty("tv", shape=shape, axes=axes)
    size = np.prod(shape)
    expected = differences(shape).reshape(size, 3, size)[:, axes].reshape(-1, size)
    assert_array_equal(penalty._only_gradient.operator @ np.eye(size), expected)
    assert_array_equal(penalty._only_gradient.operator.H @ np.eye(len(expected)), expected.T)


@pytest.mark.parametrize("lam", [0.3, 100.0])
@pytest.mark.parametrize("count", [5, 400])
def test_lines_side_by_side_are_smoothed_each_by_itself(count, lam, rng):
    b = rng.standard_normal((8, count))
    penalty = lbfw.penalty("tv", shape=b.shape, axes=0)
    together = lbfw.solve(None, b, lam=lam, penalty=penalty, tol=1e-6).x.reshape(b.shape)
    assert_allclose(together, lbfw.solve_many(None, b, lam=lam, penalty="tv").x, atol=1e-2)
    if count == 5:
        check_penalty(penalty)


@pytest.mark.parametrize("shape", [(1, 16), (16, 1), (1, 1, 16), (1, 1)])
def test_products_with_an_axis_of_length_one(shape, rng):
    size = np.prod(shape)
    factors = [
        op("multiply", shape=shape, values=rng.random(shape)),
        op("stft", shape=shape, window=8),
        op("dct", shape=shape, axes=-1),
        lbfw.kron([1, rng.random((size, size))]),
        lbfw.vstack([op("identity", shape=shape)]),
    ]
    for a, b in itertools.product([*factors, *(each.H for each in factors)], repeat=2):
        if a.shape[1] == b.shape[0]:
            x = rng.random(b.shape[1])
            assert_allclose(a @ b @ x, a @ (b @ x), atol=1e-12)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lbfw.path(np.eye(3), np.ones(3), lams=10**11), "lams.*at most 1,000,000"),
        (lambda: op("blur", shape=64, width=1e8), "width.*at most 100,000"),
        (lambda: op("blur", shape=(10**4, 10**4), width=(1e5, 0), boundary="reflect"), "memory"),
        (lambda: op("pad", shape=64, width=10**13), "memory"),
        (lambda: op("stft", shape=64, window=10**13), "memory"),
        (lambda: op("dct", shape=64, oversample=1e12), "memory"),
        (lambda: op("gaussian", m=10**7, n=10**7, seed=0), "memory"),
        (lambda: lbfw.Operator(print, print, input_shape=1, work_size=10**13), "memory"),
        (lambda: lbfw.Penalty(print, print, print, shape=1, work_size=10**13), "memory"),
    ],
)
def test_absurd_sizes_meet_a_stated_limit(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("dtype", [np.float16, np.float32])
@pytest.mark.parametrize("limit", [0.3, 0.7, 0.9])
def test_a_limit_is_rounded_as_the_samples_were(limit, dtype):
    b = np.array([limit, 0.1, -limit], dtype)
    loss = lbfw.loss("clipped", lower=-limit, upper=limit)
    x = lbfw.solve([[20.0], [1.0], [-20.0]], b, loss=loss).x
    assert_allclose(x, [0.1], rtol=1e-3)


@pytest.mark.parametrize("other", [4095, 5000])
def test_half_precision_does_not_move_the_limit_of_other_samples(other):
    """It would round 4097 to 4096."""
    A = np.array([[2.0], [1.0]])
    loss = lbfw.loss("clipped", upper=4097)
    x = lbfw.solve(A, [4096, other], loss=loss, lam=1e-3).x
    assert_allclose(x, [(2 * 4096 + other) / 5], rtol=1e-3)


def test_transposed_data_are_told_their_shape():
    A = op("radon", shape=(6, 6), angles=[0.0, 0.5])
    words = r"A x has shape \(2, 6\), and the data look transposed"
    for method in (lbfw.solve, lbfw.path, lbfw.denoise, lbfw.linearized_bregman):
        with pytest.raises(ValueError, match=words):
            method(A, np.ones((6, 2)))
    with pytest.raises(ValueError, match=words):
        lbfw.solve_many(A, np.ones((6, 2, 3)))
    with pytest.raises(ValueError, match=r"weights has shape \(3, 2\).*or shape \(2, 3\)"):
        lbfw.solve(None, np.ones((2, 3)), weights=np.ones((3, 2)))


@pytest.mark.parametrize(
    "options", [{"bounds": ([0, None, 0, 0], 9)}, {"weights": [1, None, 1, 1]}], ids=str
)
def test_none_among_numbers_is_named(options):
    with pytest.raises(ValueError, match="has None at index 1"):
        lbfw.solve(None, B, lam=1, **options)


@pytest.mark.parametrize(
    "pairs",
    [[(0, 1)], [(0, 1)] * 3, np.ones((3, 2)), [(0, None), (0, None)], [(0, 5), (-3, 3)]],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:bounds is read as")
def test_a_pair_for_each_entry_is_told_what_to_pass(pairs):
    with pytest.raises((TypeError, ValueError), match=r"tuple\(np.transpose\(pairs\)\)"):
        lbfw.solve(None, B[: len(pairs)], lam=1, bounds=pairs)


@pytest.mark.parametrize("gap", [np.nan, np.inf, -np.inf, np.ma.masked], ids=str)
@pytest.mark.parametrize(
    ("name", "parameter"), [("huber", "delta"), ("poisson", "background"), ("clipped", "upper")]
)
def test_the_loss_parameter_of_a_sample_that_is_left_out_is_not_read(name, parameter, gap):
    A = np.ones((4, 1))
    values = np.ma.array([3.5, 1, 1, 1])
    clean = lbfw.solve(A[:3], B[:3], lam=0.1, loss=lbfw.loss(name, **{parameter: values[:3]})).x
    values[3] = gap
    loss = lbfw.loss(name, **{parameter: values})
    weighted = lbfw.solve(A, B, lam=0.1, loss=loss, sample_weight=[1, 1, 1, 0])
    omitted = lbfw.solve(A, [*B[:3], np.nan], lam=0.1, loss=loss, nan_policy="omit")
    assert_allclose([weighted.x, omitted.x], [clean, clean], atol=1e-3)
    if (name, gap) != ("clipped", np.inf):
        with pytest.raises(ValueError, match=parameter):
            lbfw.solve(A, B, lam=0.1, loss=loss)


def test_a_gap_in_a_loss_parameter_is_found_by_its_own_index():
    loss = lbfw.loss("huber", delta=[np.nan, 1, np.nan, 1])
    with pytest.raises(ValueError, match="delta is NaN or masked at index 2"):
        lbfw.solve(None, B, lam=1, loss=loss, sample_weight=[0, 1, 1, 1])


def test_the_estimator_refuses_masked_features(easy):
    A, b, _ = easy
    model = Lasso().fit(np.ma.array(A), b)
    for call in (lambda X: model.fit(X, b), model.predict):
        with pytest.raises(ValueError, match=r"X has masked entries.*\(0, 1\)"):
            call(with_gap(A))


@pytest.mark.parametrize("gap", [np.nan, np.inf, np.ma.masked], ids=str)
def test_a_sample_that_is_left_out_may_hold_anything(gap, easy):
    A, b, _ = easy
    weights = np.linspace(0, 1, 40)
    clean = lbfw.solve(A[1:], b[1:], lam=1, sample_weight=weights[1:]).x

    def first_is(value, array):
        array = np.ma.array(array, copy=True)
        array[0] = value
        return array

    for options in (
        {"b": first_is(gap, b), "sample_weight": weights},
        {"b": first_is(np.nan, b), "sample_weight": first_is(gap, weights), "nan_policy": "omit"},
    ):
        assert_allclose(lbfw.solve(A, lam=1, **options).x, clean)
        assert_allclose(lbfw.path(A, lams=[1], **options).x[:, 0], clean, atol=1e-3)
        twice = {name: np.ma.stack([options.pop(name)] * 2, 1) for name in ("b", "sample_weight")}
        batch = lbfw.solve_many(A, twice.pop("b"), lam=1, **twice, **options)
        assert_allclose(batch.x[:, 1], clean, atol=1e-3)
    with pytest.raises(ValueError, match="b must be finite"):
        lbfw.solve(A, first_is(gap, b), lam=1, sample_weight=weights[::-1])
    with pytest.raises(ValueError, match="sample_weight must be finite"):
        lbfw.solve(A, b, lam=1, sample_weight=first_is(gap, weights), nan_policy="omit")


def test_a_count_on_a_ray_that_misses_the_picture_is_named():
    A = op("radon", shape=(4, 4), angles=[0.0, 1.0], detectors=12)
    b = np.round(A(np.full((4, 4), 5.0)))
    b[0, 1] = np.nan
    b[1, 11] = 2
    options = {"lam": 0.1, "nonneg": True, "nan_policy": "omit"}
    with pytest.raises(ValueError, match=r"sample \(1, 11\) of b is 2.*background"):
        lbfw.solve(A, b, loss="poisson", **options)
    assert lbfw.solve(A, b, loss=lbfw.loss("poisson", background=0.1), **options).success
    assert lbfw.solve(A, b, loss="poisson", sample_weight=np.arange(12) < 11, **options).success
