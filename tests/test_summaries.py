"""What a result says of itself: its values, its shape, its summary and its picture."""

import pickle
from xml.etree import ElementTree

import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_array_equal
from scipy.special import huber

import lbfw

WEIGHTS = np.linspace(1, 3, 30)
SAMPLE_WEIGHT = np.linspace(5, 9, 50)

FORMS = {
    "lam": {"lam": 700.0},
    "noise_norm": {"noise_norm": 600.0},
    "closest fit": {"lam": 0},
    "bounds": {"lam": 0, "nonneg": True},
    "budget": {"max_penalty": 20.0},
    "huber": {"lam": 700.0, "loss": lbfw.loss("huber", delta=40.0)},
    "sample weights": {"lam": 700.0, "sample_weight": SAMPLE_WEIGHT},
}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def assert_values(result, A, b, form):
    residual = b - A @ result.x - result.intercept
    losses = huber(40.0, residual) if "loss" in form else residual**2 / 2
    loss = np.sum(form.get("sample_weight", 1) * losses)
    penalty = WEIGHTS @ np.abs(result.x)
    objective = penalty if "noise_norm" in form else loss + form.get("lam", 0) * penalty
    assert result.success
    assert (result.penalty, result.objective) == pytest.approx((penalty, objective), rel=1e-9)


@pytest.mark.parametrize("name", FORMS)
@pytest.mark.parametrize("route", ["solve", "watched", "sparse", "intercept", "many", "path"])
def test_the_objective_and_the_penalty_are_in_the_callers_units(route, name, rng):
    A = 7 * rng.standard_normal((50, 30))
    b = 100 * rng.standard_normal(50)
    form = FORMS[name]
    options = form | {"weights": WEIGHTS}
    if route == "path" and "lam" in form:
        lam = options.pop("lam")
        results = [
            lbfw.path(A, b, [900, 800, lam], intercept=flag, **options)[2] for flag in (False, True)
        ]
    elif route == "many":
        results = [
            lbfw.solve_many(A, np.tile(b[:, None], count), **options)[0] for count in (1, 40)
        ]
    else:
        more = {"watched": {"callback": lambda _: False}, "intercept": {"intercept": True}}
        matrix = scipy.sparse.csc_array(A) if route == "sparse" else A
        results = [lbfw.solve(matrix, b, **options, **more.get(route, {}))]
    for result in results:
        assert_values(result, A, b, form)


def test_x_stays_flat_and_shaped_has_its_own_shape(rng):
    picture = rng.random((6, 8))
    for result in (
        lbfw.solve(None, picture, lam=0.1),
        lbfw.solve(None, picture.ravel(), lam=0.1, penalty=lbfw.penalty("tv", shape=(6, 8))),
        lbfw.denoise(lbfw.operator("dct", shape=(6, 8)), picture),
        lbfw.path(None, picture, 3)[1],
        lbfw.solve_many(None, np.dstack([picture] * 2), lam=0.1)[1],
    ):
        assert result.x.shape == (48,)
        assert_array_equal(pickle.loads(pickle.dumps(result)).shaped, result.x.reshape(6, 8))
    assert lbfw.path(None, picture, 3).shaped.shape == (6, 8, 3)
    assert lbfw.solve(np.eye(6), picture, penalty="joint", lam=0.1).shaped.shape == (6, 8)


def test_the_summary_shows_what_was_minimised(easy, rng):
    result = lbfw.solve(None, 1 + rng.random((6, 8)), penalty="tv", lam=0.1)
    title, *lines = str(result).splitlines()
    rows = dict(line.split(maxsplit=1) for line in lines)
    assert "proven the tv minimiser" in title
    assert list(rows) == ["x", "objective", "penalty", "lam", "residual", "gap", "time", "work"]
    assert rows["x"].startswith("shape (6, 8), from 1.")
    assert float(rows["objective"]) == pytest.approx(result.objective)
    assert "5 nonzeros of 100" in str(lbfw.solve(*easy[:2]))
    estimate = str(lbfw.denoise(*easy[:2]))
    assert "noise " in estimate
    assert "objective" not in estimate


def test_a_notebook_gets_the_same_as_a_table(easy):
    A, b, _ = easy
    parts = {"<b>&": lbfw.Component(A), "gap": lbfw.Component(None)}
    result = lbfw.solve(parts, b, lam=0.1)
    cells = [cell.text for row in ElementTree.fromstring(result._repr_html_()) for cell in row]
    assert " ".join(cells).split() == str(result).split()
    assert len(cells) == 1 + 2 * 9
    with pytest.warns(lbfw.ConvergenceWarning):
        batch = lbfw.solve_many(A, np.c_[b, np.nan * b])
    assert "1 error" in ElementTree.fromstring(batch._repr_html_())[0][0].text


def test_a_picture_is_grey_on_a_linear_scale(rng):
    result = lbfw.solve(None, rng.standard_normal((6, 8)), penalty="tv", lam=0.1)
    (image,) = result.plot().axes[0].images
    assert_array_equal(image.get_array(), result.shaped)
    assert image.get_cmap().name == "gray"
    assert image.norm((result.x.min() + result.x.max()) / 2) == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("shape", "drawn"), [((5, 6, 8), (6, 8)), ((6, 8, 3), (6, 8, 3))], ids=["volume", "colour"]
)
def test_a_volume_shows_a_slice(shape, drawn, rng):
    (image,) = lbfw.solve(None, rng.random(shape), lam=0.1).plot().axes[0].images
    assert image.get_array().shape == drawn


def test_spikes_are_stems_with_any_error_bars_and_a_trend_is_a_line(easy, rng):
    A, b, x = easy
    estimate = lbfw.denoise(A, b + 0.01 * rng.standard_normal(40))
    stems, bars = estimate.plot().axes[0].collections
    assert [each[0, 0] for each in stems.get_segments()] == np.flatnonzero(x).tolist()
    lengths = [np.ptp(each[:, 1]) for each in bars.get_segments()]
    assert lengths == pytest.approx(4 * estimate.std[x != 0])
    trend = lbfw.solve(None, rng.random(200), penalty="tv", lam=0.1)
    (line,) = trend.plot().axes[0].lines
    assert_array_equal(line.get_ydata(), trend.x)


def test_components_are_one_above_another_beside_the_gap(easy):
    A, b, _ = easy
    parts = {"signal": lbfw.Component(A), "drift": lbfw.Component(None, penalty="tv")}
    figure = lbfw.solve(parts, b + 3, lam=0.1).plot()
    signal, drift, gap = figure.axes
    assert (signal.get_ylabel(), drift.get_ylabel()) == ("signal", "drift")
    assert signal.get_position().y0 > drift.get_position().y1
    assert gap.lines[0].get_ydata()[-1] <= 1e-4


def test_kicks_are_marked(easy):
    axes = lbfw.linearized_bregman(*easy[:2]).plot().axes[-1]
    assert "kick" in [line.get_label() for line in axes.lines]
