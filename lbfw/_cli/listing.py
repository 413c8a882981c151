"""``lbfw plugins``: what is installed, and what failed to load."""

import inspect

from lbfw._plugins import examples, hooks, registry
from lbfw._plugins.discovery import LOSS, OPERATOR, PENALTY, RULE, installed

# The least size that an examples hook has to serve. Building an example compiles nothing.
_SIZE = 64


def _compiled(entry: registry.Entry) -> str:
    try:
        _, typical = next(examples.build(entry, _SIZE))
    except (TypeError, ValueError):
        return "unknown"  # `lbfw check` says why
    return "yes" if typical.compiled else "no"


def _parameters(entry: registry.Entry) -> str:
    try:
        parameters = inspect.signature(entry.factory).parameters.values()
    except (TypeError, ValueError):
        return "unknown"
    return ", ".join(str(each.replace(annotation=each.empty)) for each in parameters)


def _print_table(rows: list[tuple[str, ...]]) -> None:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(map(str.ljust, row, widths)).rstrip())


def run() -> int:
    """Print tables of operators, penalties, losses and rules, then each plugin's error."""
    for kind in (OPERATOR, PENALTY, LOSS, RULE):
        rows: list[tuple[str, ...]] = [(kind, "package", "version", "compiled", "parameters")]
        for name, entry in sorted(registry.by_name(kind).items()):
            plugin = entry.plugin
            rows.append(
                (name, plugin.package, plugin.version, _compiled(entry), _parameters(entry))
            )
        _print_table(rows)
        print()
    for plugin in installed():
        if plugin.error:
            print(f"{plugin.package} {plugin.version} failed to load: {plugin.error}")
    print(f"Plugin interface version: {hooks.INTERFACE}")
    return 0
