"""The examples run small, and what they print bears out what their README claims."""

import re
import runpy
import shutil
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"
PROVEN = "Result: proven"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a script as Python would, check its picture, and return what it printed."""

    def run_script(script):
        output = tmp_path / "new" / "folder"
        monkeypatch.syspath_prepend(script.parent)
        monkeypatch.setattr(sys, "argv", [str(script), "--small", "--output", str(output)])
        runpy.run_path(str(script), run_name="__main__")
        assert plt.imread(output / f"{script.stem}.png").std() > 0
        printed = capsys.readouterr().out
        assert re.search(r"^  time +[\d.]+ m?s", printed, re.MULTILINE)
        return printed

    plt.switch_backend("Agg")
    yield run_script
    plt.close("all")
    sys.modules.pop("_common", None)


def errors(printed, method):
    """Return the method's error in each table."""
    found = re.findall(rf"^  {method} +(\d+\.\d+)", printed, re.MULTILINE)
    assert found, f"no error is printed for {method}"
    return [float(error) for error in found]


def test_ecg_runs_alone_and_beats_interpolation(run, tmp_path):
    printed = run(Path(shutil.copy(EXAMPLES / "ecg.py", tmp_path)))
    assert PROVEN in printed
    assert "compiled operator: True" in printed
    assert "first call:" in printed
    ours, linear, cubic = map(float, re.findall(r"median (\d+\.\d+)", printed))
    assert ours < min(linear, cubic, 0.2)


def test_co2_wins_on_long_gaps_only(run):
    printed = run(EXAMPLES / "co2.py")
    assert PROVEN in printed
    assert "59 of 2284 weeks" in printed
    assert re.findall(r"lowest: (.*)", printed) == ["linear interpolation", "lbfw"]
    assert max(errors(printed, "lbfw")) < 0.7


def test_the_seasons_last_a_year(run):
    printed = run(EXAMPLES / "decompose.py")
    assert PROVEN in printed
    period, deviation = map(float, re.findall(r"(?:period|deviation) of (\d+\.\d+)", printed))
    assert period == pytest.approx(52.2, abs=1.5)
    assert deviation < 0.45


def test_fourier_image_beats_zero_filling(run):
    printed = run(EXAMPLES / "fourier_image.py")
    assert PROVEN in printed
    assert errors(printed, "lbfw") < errors(printed, "low-pass") < errors(printed, "zero filling")


def test_point_sources_wins_on_points_only(run):
    printed = run(EXAMPLES / "point_sources.py")
    assert printed.count(PROVEN) == 2
    assert re.findall(r"lowest: (.*)", printed) == ["lbfw", "Richardson-Lucy"]


def test_the_l1_loss_ignores_salt_and_pepper(run):
    printed = run(EXAMPLES / "outliers.py")
    assert PROVEN in printed
    assert errors(printed, "l1 loss")[0] < 0.6 * errors(printed, "squares")[0]


def test_the_phantom_is_recovered_exactly(run):
    printed = run(EXAMPLES / "phantom.py")
    assert PROVEN in printed
    assert errors(printed, "lbfw") == [0.0]
    assert errors(printed, "zero filling")[0] > 0.3
