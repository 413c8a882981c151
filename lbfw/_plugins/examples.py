"""Build whatever has a name from the parameters that its own plugin suggests."""

from collections.abc import Iterator
from typing import Any

from lbfw._plugins.discovery import LOSS, RULE
from lbfw._plugins.registry import Entry


def _suggested(entry: Entry, size: int) -> list[dict[str, Any]]:
    manager = entry.plugin.manager
    hook = f"lbfw_examples of plugin {entry.plugin.package}"
    try:
        offers = manager.hook.lbfw_examples(size=size) if manager else []
    except Exception as error:
        raise ValueError(f"{hook} failed: {type(error).__name__}: {error}") from error
    for offer in offers:
        sets = offer.get(entry.name, []) if isinstance(offer, dict) else offer
        if not isinstance(offer, dict) or not isinstance(sets, list | tuple):
            raise TypeError(f"{hook} must return a dict of names to lists, got {offer!r}")
        if not all(isinstance(parameters, dict) for parameters in sets):
            raise TypeError(f"{hook} must give each example as a dict of parameters, got {sets!r}")
        return list(sets)
    return []


def build(entry: Entry, size: int) -> Iterator[tuple[dict[str, Any], Any]]:
    """Yield the parameters of each example and what they build, the typical one first."""
    suggested = _suggested(entry, size)
    for parameters in suggested or [{} if entry.kind in (RULE, LOSS) else {"shape": size}]:
        try:
            made = entry.build(parameters)
        except Exception as error:
            if suggested:
                cause = "cannot be built from an example in its lbfw_examples hook"
            else:
                guess = f"shape={size}" if parameters else "no parameters"
                cause = f"needs an example in an lbfw_examples hook, as it fails with {guess}"
            raise ValueError(
                f"{entry.kind} {entry.full_name!r} {cause}: {type(error).__name__}: {error}"
            ) from error
        yield parameters, made
