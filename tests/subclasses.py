"""Find the classes that a conformance test must have an example of."""

import importlib
import pkgutil

import lbfw._functions


def _descendants(base):
    return {each for child in base.__subclasses__() for each in (child, *_descendants(child))}


def bundled_subclasses(base):
    """Return those that lbfw defines, even in a module that nothing imports yet."""
    for module in pkgutil.walk_packages(lbfw._functions.__path__, "lbfw._functions."):
        importlib.import_module(module.name)
    return {each for each in _descendants(base) if each.__module__.startswith("lbfw.")}
