"""Load the plugins of the entry-point group, each on its own so that none can harm another.

pluggy's loader would stop at the first broken plugin and skip a repeated name without a word.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from importlib import metadata
from typing import Any

import pluggy

from lbfw._plugins import hooks

OPERATOR = "operator"
RULE = "stopping rule"
PENALTY = "penalty"
LOSS = "loss"
_HOOKS = {
    OPERATOR: "lbfw_operators",
    RULE: "lbfw_stopping_rules",
    PENALTY: "lbfw_penalties",
    LOSS: "lbfw_losses",
}


@dataclass
class Plugin:
    """One entry point, with what it offers or why it failed."""

    package: str
    version: str
    factories: dict[str, dict[str, Callable[..., Any]]] = field(
        default_factory=lambda: {kind: {} for kind in _HOOKS}
    )
    error: str | None = None
    manager: pluggy.PluginManager | None = None

    def alone(self, kind: str, name: str) -> "Plugin":
        """Return a plugin that offers just this, and so pickles if that does."""
        return Plugin(self.package, self.version, {kind: {name: self.factories[kind][name]}})


def _require_interface(module: Any) -> None:
    wanted = getattr(module, "LBFW_INTERFACE", None)
    if type(wanted) is not int or wanted < 1:
        got = (
            "does not set LBFW_INTERFACE" if wanted is None else f"has LBFW_INTERFACE = {wanted!r}"
        )
        raise ValueError(
            f"its module {got}; it must name the plugin interface version that it was written "
            f"for, which today is LBFW_INTERFACE = {hooks.INTERFACE}"
        )
    if wanted > hooks.INTERFACE:
        raise ValueError(
            f"it was written for plugin interface version {wanted}, and this lbfw has version "
            f"{hooks.INTERFACE}; upgrade lbfw, or install an older release of the plugin"
        )


def _offers(manager: pluggy.PluginManager, hook: str) -> dict[str, Callable[..., Any]]:
    factories: dict[str, Callable[..., Any]] = {}
    for offer in getattr(manager.hook, hook)():
        if not isinstance(offer, dict) or not all(
            isinstance(name, str) and name and ":" not in name and callable(factory)
            for name, factory in offer.items()
        ):
            raise TypeError(f"{hook} must return a dict of names to functions, got {offer!r}")
        factories |= offer
    return factories


def _load(point: metadata.EntryPoint) -> Plugin:
    plugin = Plugin(*((point.dist.name, point.dist.version) if point.dist else (point.name, "?")))
    try:
        module = point.load()
        _require_interface(module)
        manager = pluggy.PluginManager("lbfw")
        manager.add_hookspecs(hooks)
        manager.register(module, plugin.package)
        manager.check_pending()  # a misspelt hook is silent without this
        factories = {kind: _offers(manager, hook) for kind, hook in _HOOKS.items()}
        if not manager.get_hookcallers(module):
            raise ValueError("it implements no hook; mark each with @lbfw.hookimpl")
    except (Exception, SystemExit) as error:
        plugin.error = f"{point.value}: {type(error).__name__}: {error}"
    else:
        plugin.factories = factories
        plugin.manager = manager
    return plugin


@functools.cache
def installed() -> tuple[Plugin, ...]:
    """Import every installed plugin, on first use."""
    plugins = map(_load, metadata.entry_points(group="lbfw"))
    return tuple(sorted(plugins, key=lambda plugin: plugin.package))
