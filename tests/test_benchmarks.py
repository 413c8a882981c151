"""The registry of benchmark cases, and the commands that read it."""

from pathlib import Path

import numpy as np
import pytest

from asv_benchmarks import compare
from asv_benchmarks.__main__ import main
from asv_benchmarks.benchmarks import costs, suite
from asv_benchmarks.benchmarks.cases import CASES
from asv_benchmarks.benchmarks.problem import Family, Problem


def noise(rng):
    return Problem(None, rng.random(3), None, {})


def test_a_case_has_the_same_data_whichever_others_are_drawn():
    first = Family({"a": noise, "b": noise}, in_one_stream=True)
    second = Family({"c": noise, "d": noise}, in_one_stream=True, after=first)
    stream = np.random.default_rng(7).random((4, 3))
    for family, name, index in [(second, "d", 3), (first, "a", 0), (second, "c", 2)] * 2:
        np.testing.assert_array_equal(family.case(name, seed=7).b, stream[index])
    np.testing.assert_array_equal(Family(first.draws).case("b", seed=7).b, stream[0])


def test_asv_and_compare_name_families_of_the_registry():
    assert {*suite.TRACKED, *compare.USUAL} <= CASES.keys()


def test_a_row_that_raises_is_missing_and_the_next_is_measured(monkeypatch, capsys):
    rows = {"first": lambda rng: 1 / 0, "second": lambda rng: costs.Cost(2.0, False)}
    monkeypatch.setattr(costs, "NEIGHBOURS", rows)
    main(["options", "neighbours"])
    first, second = capsys.readouterr().out.splitlines()
    assert "missing: ZeroDivisionError" in first
    assert second.split() == ["second", "2.00", "unproven"]


def test_a_race_refuses_an_unknown_table(capsys):
    with pytest.raises(SystemExit):
        main(["options", "neighbors"])
    assert "no table neighbors" in capsys.readouterr().err


def test_compare_skips_a_case_that_the_other_checkout_cannot_run(tmp_path, capsys):
    Path(tmp_path, "lbfw").mkdir()
    Path(tmp_path, "lbfw", "__init__.py").write_text("operator = None")
    compare.main([str(tmp_path), "small_matrices", "--only", "genes"])
    assert "Skipped small_matrices: genes" in capsys.readouterr().out
