"""Build operators, penalties, losses and stopping rules by name."""

import difflib
import functools
import inspect
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from lbfw._functions.losses.loss import Loss
from lbfw._functions.penalties.penalty import Penalty
from lbfw._operators.base import Operator
from lbfw._plugins.discovery import LOSS, OPERATOR, PENALTY, RULE, Plugin, installed
from lbfw._rules import StoppingRule

_local = Plugin("local", "-")

_CLASSES = {OPERATOR: Operator, RULE: StoppingRule, PENALTY: Penalty, LOSS: Loss}

# lbfw took these names after plugins could, so another package's keeps its bare name.
_LATECOMERS = {
    (PENALTY, "lbfw:l1"),
    (PENALTY, "lbfw:ridge"),
    (PENALTY, "lbfw:slope"),
    (PENALTY, "lbfw:tgv"),
    (LOSS, "lbfw:logistic"),
    (LOSS, "lbfw:quantile"),
    (OPERATOR, "lbfw:cone"),
    (OPERATOR, "lbfw:fan"),
    (OPERATOR, "lbfw:radon"),
}

_remembered_signature = functools.lru_cache(inspect.signature)


def _signature(factory: Callable[..., Any]) -> inspect.Signature:
    """Reading one takes a tenth of a small solve. A callable object may not be hashable."""
    return (_remembered_signature if inspect.isfunction(factory) else inspect.signature)(factory)


@dataclass(frozen=True)
class Entry:
    """One named operator, penalty, loss or stopping rule of one plugin."""

    kind: str
    name: str
    plugin: Plugin

    @property
    def factory(self) -> Callable[..., Any]:
        return self.plugin.factories[self.kind][self.name]

    @property
    def full_name(self) -> str:
        return f"{self.plugin.package}:{self.name}"

    def build(self, parameters: Mapping[str, Any]) -> Any:
        """Call the factory, naming the plugin if the call or its result is wrong."""
        try:
            made = self.factory(**parameters)
        except TypeError:
            self._require_match(parameters)
            raise
        expected = _CLASSES[self.kind]
        if not isinstance(made, expected):
            raise TypeError(
                f"{self.kind} {self.name!r} of plugin {self.plugin.package} returned "
                f"{type(made).__name__}, expected an lbfw.{expected.__name__}"
            )
        return made

    def takes(self, parameters: Mapping[str, Any]) -> bool:
        """Whether the factory has these parameters, and needs no others."""
        try:
            self._require_match(parameters)
        except TypeError:
            return False
        return True

    def _require_match(self, parameters: Mapping[str, Any]) -> None:
        signature = _signature(self.factory)
        try:
            signature.bind_partial(**parameters)
            signature.bind(**parameters)
        except TypeError as error:
            takes = ", ".join(signature.parameters) or "no parameters"
            raise TypeError(f"{self.kind} {self.name!r}: {error}; it takes {takes}") from None


def entries(kind: str) -> list[Entry]:
    """List everything of one kind."""
    plugins = (*installed(), _local)
    return [Entry(kind, name, plugin) for plugin in plugins for name in plugin.factories[kind]]


def by_name(kind: str) -> dict[str, Entry]:
    """Key the entries of one kind by the shortest name that finds each."""
    known = entries(kind)
    uses = Counter(entry.name for entry in known)
    return {entry.name if uses[entry.name] == 1 else entry.full_name: entry for entry in known}


def find(name: str, *kinds: str) -> Entry:
    """Return the one entry of these kinds that is called `name` or ``package:name``."""
    kind = " or ".join(kinds)
    if not isinstance(name, str):
        raise TypeError(f"the name of the {kind} must be a string, got {name!r}")
    known = [entry for each in kinds for entry in entries(each)]
    found = [entry for entry in known if name in (entry.name, entry.full_name)]
    if len(found) > 1:
        found = [entry for entry in found if (entry.kind, entry.full_name) not in _LATECOMERS]
    if len(found) == 1:
        return found[0]
    if found:
        packages = " and ".join(entry.plugin.package for entry in found)
        choices = " or ".join(repr(entry.full_name) for entry in found)
        raise ValueError(f"{kind} {name!r} is offered by {packages}; choose one as {choices}")
    names = sorted({entry.name for entry in known})
    near = difflib.get_close_matches(name.rpartition(":")[2].lower(), names, cutoff=0.5)
    message = f"unknown {kind} {name!r}."
    if near:
        message += f" Did you mean {' or '.join(map(repr, near))}?"
    message += f" Available: {', '.join(names) or 'none; install lbfw itself with pip'}."
    for plugin in installed():
        if plugin.error:
            message += f" Plugin {plugin.package} failed to load: {plugin.error}."
    raise ValueError(message)


def operator(name: str, /, **parameters: Any) -> Operator:
    """Build a registered operator, such as ``operator("dct", shape=4000, rows=rows)``.

    The command ``lbfw plugins`` lists the names and their parameters. Where two packages offer
    one name, write ``"package:name"``.

    Examples
    --------
    >>> import lbfw
    >>> lbfw.operator("dct", shape=8, rows=[0, 3]).shape
    (2, 8)
    """
    return find(name, OPERATOR).build(parameters)


def stopping(name: str, /, **parameters: Any) -> StoppingRule:
    """Build a registered stopping rule.

    Examples
    --------
    >>> import lbfw
    >>> lbfw.stopping("residual", tol=1e-5) | lbfw.stopping("stagnation")
    <StoppingRule (residual | stagnation)>
    """
    return find(name, RULE).build(parameters)


def loss(name: str, /, **parameters: Any) -> Loss:
    """Build a registered loss.

    Examples
    --------
    >>> import lbfw
    >>> lbfw.loss("huber", delta=0.5)
    <Loss huber>
    """
    return find(name, LOSS).build(parameters)


def _with_shape(entry: Entry, parameters: dict[str, Any], shape: tuple[int, ...]) -> Penalty:
    return entry.build(parameters | {"shape": shape})


def penalty(name: str, /, **parameters: Any) -> Penalty:
    """Build a registered penalty. If it needs a `shape` and gets none, it takes that of x.

    Examples
    --------
    >>> import lbfw
    >>> lbfw.penalty("group", groups=["a", "b", "a"]), lbfw.penalty("tv", shape=(8, 8))
    (<Penalty group, (3,)>, <Penalty tv, (8, 8)>)
    """
    entry = find(name, PENALTY)
    shape = _signature(entry.factory).parameters.get("shape")
    if shape is None or shape.default is not shape.empty or "shape" in parameters:
        return entry.build(parameters)
    entry._require_match(parameters | {"shape": 1})
    lasting = Entry(entry.kind, entry.name, entry.plugin.alone(entry.kind, entry.name))
    return Penalty._pending(entry.name, functools.partial(_with_shape, lasting, parameters))


def register(
    *,
    operators: Mapping[str, Callable[..., Operator]] | None = None,
    stopping_rules: Mapping[str, Callable[..., StoppingRule]] | None = None,
    penalties: Mapping[str, Callable[..., Penalty]] | None = None,
    losses: Mapping[str, Callable[..., Loss]] | None = None,
) -> None:
    """Give names to operators, rules, penalties and losses in this process, without a package.

    Each argument maps names to functions that build one. They belong to the package ``local``,
    and registering a name again replaces it, so a notebook cell can be rerun.

    Examples
    --------
    >>> import lbfw
    >>> lbfw.register(penalties={"pairs": lambda shape: lbfw.Penalty.of_groups(shape, 2)})
    >>> lbfw.penalty("pairs", shape=6).shape
    (6,)
    """
    offers: dict[str, Mapping[str, Any]] = {
        OPERATOR: operators or {},
        RULE: stopping_rules or {},
        PENALTY: penalties or {},
        LOSS: losses or {},
    }
    for kind, offer in offers.items():
        if not isinstance(offer, Mapping):
            raise TypeError(f"expected a dict of names to {kind} functions, got {offer!r}")
        for name, factory in offer.items():
            if not isinstance(name, str) or not name or ":" in name:
                raise ValueError(f"a name must be a string without a colon, got {name!r}")
            if not callable(factory) or isinstance(factory, Operator):
                raise TypeError(
                    f"{name!r} needs a function that builds the {kind}, got {factory!r}"
                )
    for kind, offer in offers.items():
        _local.factories[kind].update(offer)
