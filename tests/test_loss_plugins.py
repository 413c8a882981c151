"""A loss as a plugin: each broken one fails the check that names its fault, and proves nothing."""

import re

import numpy as np
import pytest

import lbfw
from lbfw._cli import main
from lbfw._plugins import discovery, registry
from lbfw.testing import check_loss
from tests.convex import logistic


def value(r, out, b):
    inner = np.minimum(np.abs(r), 1)
    out[:] = inner * (np.abs(r) - inner / 2)


def prox(r, out, steps, b):
    out[:] = r - steps * (r / (1 + steps)).clip(-1, 1)


def conjugate(q, out, b):
    out[:] = q * q / 2


def slope(r, out, b):
    out[:] = r.clip(-1, 1)


def within_one(b):
    return -1, 1


def huber(**changes):
    parts = {"value": value, "prox": prox, "conjugate": conjugate, "slope": slope}
    return lbfw.Loss(**parts | {"slopes": within_one} | changes)


def scaled(function, factor):
    def changed(r, out, *args):
        function(r, out, *args)
        out *= factor

    return changed


@lbfw.kernel
def overruns(r, out, b):
    for i in range(r.size + 1):
        out[i] = 0.0


def adds(r, out, b):
    out += r * r


def writes(r, out, b):
    value(r, out, b)
    r[:] = 7


def test_sound_losses_pass():
    assert {"prox", "slopes", "conjugate", "slope", "even"} <= set(check_loss(huber(even=True)))
    assert "slope" in check_loss(logistic(), b=[1, -1, 1] * 20)
    assert "slope" in check_loss(lbfw.loss("poisson", background=np.ones((3, 4))))
    assert check_loss(lbfw.loss("clipped", upper=1)) == ["intervals", "pickling"]


@pytest.mark.parametrize("name", ["l1", "huber", "poisson", "clipped"])
def test_the_command_checks_and_lists_the_bundled_ones(name, capsys):
    assert main(["check", name]) == 0
    assert re.search(rf"^ok +{name}\(.*(conjugate|intervals)", capsys.readouterr().out, re.M)
    assert main(["plugins"]) == 0
    assert re.search(rf"^{name} +lbfw .* yes", capsys.readouterr().out.split("\nloss ")[1], re.M)


@pytest.mark.parametrize(
    ("check", "changes"),
    [
        ("bounds", {"value": overruns}),
        ("full_output", {"value": adds}),
        ("untouched_input", {"value": writes}),
        ("runs", {"prox": value}),
        ("prox", {"prox": scaled(prox, 0.99)}),
        ("prox", {"value": scaled(value, 2)}),
        ("slopes", {"slopes": lambda b: (-0.5, 1)}),
        ("conjugate", {"slopes": None}),
        ("conjugate", {"conjugate": scaled(conjugate, 0.99)}),
        ("slope", {"slope": scaled(slope, 1.01)}),
        ("pickling", {"slopes": lambda b: (-1, 1)}),
    ],
)
def test_a_broken_loss_fails_its_check(check, changes):
    with pytest.raises(AssertionError, match=f"failed {check}\n"):
        check_loss(huber(**changes))


def test_false_claims_fail():
    lopsided = logistic()
    lopsided._loss_kind.is_even = True
    with pytest.raises(AssertionError, match="failed even"):
        check_loss(lopsided, b=[1, -1])
    with pytest.raises(AssertionError, match="lower end first"):
        check_loss(lbfw.Loss.of_intervals(lambda b: (b + 1, b)))


def test_a_conjugate_that_is_too_low_makes_no_proof(easy):
    A, b, _ = easy
    with pytest.raises(ValueError, match=r"disagree.*check_loss"):
        lbfw.solve(A, b, lam=5.0, loss=huber(conjugate=scaled(conjugate, 0.5)))


def test_names_from_a_script(easy, monkeypatch):
    monkeypatch.setattr(registry, "_local", discovery.Plugin("local", "-"))
    pairs = lambda shape: lbfw.Penalty.of_groups(shape, 2, name="mine")  # noqa: E731
    lbfw.register(losses={"smooth": huber}, penalties={"ridge": pairs})
    A, b, _ = easy
    ours = lbfw.solve(A, b, lam=1.0, loss=lbfw.loss("huber", delta=1))
    assert np.allclose(lbfw.solve(A, b, lam=1.0, loss="smooth").x, ours.x, atol=1e-3)
    assert "mine" in repr(lbfw.penalty("ridge", shape=4))  # as it was before lbfw had a ridge
    assert "ridge" in repr(lbfw.penalty("lbfw:ridge", shape=4))
