"""`almton plugins`: what is installed, and whether it can run."""

import argparse
import warnings
from typing import Any, NamedTuple

from almton_core.cli.console import Exit, print_json
from almton_core.errors import PluginWarning
from almton_core.plugins.registry import SEPARATE_BACKENDS, registry

HEADINGS = {
    "derivatives": "Derivative sources, or oracles (--derivatives)",
    "strategy": "Strategies (--strategy)",
    "backend": "Backends (--backend)",
    "broken": "Plugins that failed to load",
}


class Entry(NamedTuple):
    """`reason` says why the plugin is not usable, and is None if it is."""

    kind: str
    name: str
    distribution: str
    reason: str | None


def main(argv: list[str]) -> int:
    parser = argparse.ArgumentParser(
        prog="almton plugins",
        description="List every derivative source, strategy and backend, and whether it is usable.",
    )
    parser.add_argument("--json", action="store_true", help="print the list as JSON")
    options = parser.parse_args(argv)
    entries = _entries()
    if options.json:
        print_json("plugins", {"plugins": [{**e._asdict(), "usable": e.reason is None} for e in entries]})
    else:
        print(_text(entries))
    return Exit.SUCCESS


def _entries() -> list[Entry]:
    # The list itself shows a broken plugin, and both sides of a clash.
    with warnings.catch_warnings(action="ignore", category=PluginWarning):
        found = registry()
    entries = [
        Entry(kind, name, entry.distribution, _reason(entry.plugin))
        for kind, plugins in found.plugins.items()
        for name, entry in plugins.items()
    ]
    entries += [Entry("broken", b.entry_point, b.distribution, b.reason) for b in found.broken]
    installed = {entry.distribution for entry in entries}
    for name, folder in SEPARATE_BACKENDS.items():
        distribution = f"almton-backend-{folder}"
        if distribution not in installed and name not in found.plugins["backend"]:
            mend = f"not installed. Run `pip install ./backends/{folder}` in the ALMTON checkout."
            entries.append(Entry("backend", name, distribution, mend))
    return entries


def _reason(plugin: type[Any]) -> str | None:
    try:
        reason = plugin.unavailable_reason()
    except (Exception, SystemExit) as error:
        return f"its check failed with {type(error).__name__}: {error}"
    return None if reason is None else str(reason)


def _text(entries: list[Entry]) -> str:
    name_width = max((len(entry.name) for entry in entries), default=0)
    distribution_width = max((len(entry.distribution) for entry in entries), default=0)
    sections = []
    for kind, heading in HEADINGS.items():
        lines = [
            f"  {entry.name:<{name_width}}  {entry.distribution:<{distribution_width}}  "
            + ("usable" if entry.reason is None else f"not usable: {' '.join(entry.reason.split())}")
            for entry in entries
            if entry.kind == kind
        ]
        if lines:
            sections.append("\n".join([heading, *lines]))
    return "\n\n".join(sections)
