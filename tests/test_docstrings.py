"""Each public name has an example in its docstring, and the example runs."""

import doctest
import inspect

import pytest

import lbfw
import lbfw.estimators
import lbfw.testing
from lbfw._plugins import discovery, registry

PUBLIC = [
    getattr(module, name)
    for module in (lbfw, lbfw.estimators, lbfw.testing)
    for name in module.__all__
]


@pytest.mark.parametrize(
    "item", [item for item in PUBLIC if item is not lbfw.hookimpl], ids=lambda item: item.__name__
)
def test_the_example_runs(item, monkeypatch):
    monkeypatch.setattr(registry, "_local", discovery.Plugin("local", "-"))
    assert ">>>" in inspect.getdoc(item)
    runner = doctest.DocTestRunner()
    for test in doctest.DocTestFinder().find(item, globs={"lbfw": lbfw}):
        runner.run(test)
    assert runner.tries
    assert not runner.failures
