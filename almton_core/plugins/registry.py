"""Finding plugins through entry points, and choosing one by name."""

import difflib
import inspect
import warnings
from dataclasses import dataclass, field
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from typing import Any, Literal, TypeAlias

import pluggy

from almton_core.errors import PluginUnavailableError, PluginWarning
from almton_core.linalg.once import once
from almton_core.plugins import hookspecs
from almton_core.taylor.backend import CubicLocalMinOracle
from almton_core.taylor.oracle import TaylorOracle
from almton_core.taylor.plugin import Plugin
from almton_core.taylor.strategy import Strategy

# Named after the arguments of minimize that choose them.
Kind: TypeAlias = Literal["derivatives", "strategy", "backend"]

CORE_DISTRIBUTION = "almton-core"
KINDS: dict[Kind, tuple[str, type[Plugin]]] = {
    "derivatives": ("almton_oracles", TaylorOracle),
    "strategy": ("almton_strategies", Strategy),
    "backend": ("almton_backends", CubicLocalMinOracle),
}
# The backends of this project that are installed separately, and their folders in the checkout.
SEPARATE_BACKENDS = {"mosek": "mosek", "cvxpy": "mosek", "clarabel": "clarabel", "picos": "picos"}


@dataclass(frozen=True)
class Registered:
    """A plugin class and the distribution that it came from."""

    plugin: type[Any]
    distribution: str


@dataclass(frozen=True)
class Broken:
    """An entry point that could not be loaded."""

    entry_point: str
    distribution: str
    reason: str


@dataclass
class Registry:
    """Every installed plugin, by kind and name."""

    plugins: dict[Kind, dict[str, Registered]] = field(default_factory=lambda: {kind: {} for kind in KINDS})
    broken: list[Broken] = field(default_factory=list)

    def load(self, entry_point: EntryPoint) -> None:
        """Add one entry point's plugins: all of them, or none and a warning."""
        distribution = _distribution(entry_point)
        try:
            offered = _offered_by(entry_point.load())
        except (Exception, SystemExit) as error:
            reason = f"{type(error).__name__}: {error}"
            self.broken.append(Broken(entry_point.name, distribution, reason))
            _warn(f"The ALMTON plugin {entry_point.name!r} of {distribution} failed to load: {reason}")
            return
        for kind, plugin in offered:
            name = plugin.name
            if (holder := self.plugins[kind].get(name)) is not None:
                name = f"{distribution}:{name}"
                _warn(
                    f"{holder.distribution} and {distribution} both register {kind}={plugin.name!r}. "
                    f"The name goes to {holder.distribution}; choose the other as {name!r}."
                )
            self.plugins[kind][name] = Registered(plugin, distribution)

    @once
    def automatic_sources(self) -> list[type[Any]]:
        """The oracles that `derivatives="auto"` tries, in order."""
        sources = (entry.plugin for entry in self.plugins["derivatives"].values())
        return sorted(
            (each for each in sources if each.priority is not None), key=lambda each: -each.priority
        )

    def find(self, kind: Kind, name: str) -> type[Any]:
        """The class registered under a name, or an error that lists the known names."""
        known = self.plugins[kind]
        if name in known:
            return known[name].plugin
        names = sorted([*known, "auto"] if kind == "derivatives" else known)
        message = f"Unknown {kind}={name!r}."
        if kind == "backend" and name in SEPARATE_BACKENDS:
            folder = SEPARATE_BACKENDS[name]
            message += (
                f" It is in almton-backend-{folder}: `pip install ./backends/{folder}` in the checkout."
            )
        elif nearest := difflib.get_close_matches(name.lower(), names, n=1):
            message += f" Did you mean {nearest[0]!r}?"
        message += f" Known names: {', '.join(names)}."
        for broken in self.broken:
            message += f" A plugin of {broken.distribution} failed to load ({broken.reason})."
        raise ValueError(message)


def _warn(message: str) -> None:
    warnings.warn(message, PluginWarning, stacklevel=2)


def _distribution(entry_point: EntryPoint) -> str:
    return entry_point.dist.name if entry_point.dist else entry_point.module


def _offered_by(module: object) -> list[tuple[Kind, type[Plugin]]]:
    # A manager of its own, because pluggy keeps a plugin registered after refusing its hooks.
    manager = pluggy.PluginManager(hookspecs.PROJECT)
    manager.add_hookspecs(hookspecs)
    manager.register(module)
    manager.check_pending()
    offered: list[tuple[Kind, type[Plugin]]] = []
    for kind, (hook, interface) in KINDS.items():
        for plugins in getattr(manager.hook, hook)():
            for plugin in plugins:
                if not (isinstance(plugin, type) and issubclass(plugin, interface)):
                    raise TypeError(f"{hook} must return subclasses of {interface.__name__}, not {plugin!r}")
                if inspect.isabstract(plugin):
                    missing = ", ".join(sorted(vars(plugin)["__abstractmethods__"]))
                    raise TypeError(f"{plugin.__name__} does not define {missing}")
                offered.append((kind, plugin))
    if not offered:
        raise TypeError("it registers nothing; mark its hooks with @almton_core.hookimpl")
    return offered


@cache
def registry() -> Registry:
    """The installed plugins, loaded on first use. In a clash the bundled plugin keeps its name."""
    found = Registry()
    points = [(_distribution(point), point) for point in entry_points(group=hookspecs.PROJECT)]
    for _, point in sorted(points, key=lambda pair: (pair[0] != CORE_DISTRIBUTION, pair[0], pair[1].name)):
        found.load(point)
    return found


def require_available(plugin: Plugin | type[Plugin]) -> None:
    """Raise PluginUnavailableError if the plugin lacks a package or a licence."""
    if (reason := plugin.unavailable_reason()) is not None:
        raise PluginUnavailableError(f"{plugin.name!r} cannot run here: {reason}")


@cache
def _default_instance(plugin: type[Plugin]) -> Plugin:
    # Shared, so that what a backend builds for one size serves later runs too.
    require_available(plugin)
    return plugin()


def resolve(kind: Literal["strategy", "backend"], choice: object) -> Any:
    """The strategy or backend that a user chose by name or gave as an instance."""
    if isinstance(choice, str):
        plugin: Any = registry().find(kind, choice)
        return _default_instance(plugin)
    interface = KINDS[kind][1]
    if not isinstance(choice, interface):
        hint = f" Write {choice.__name__}() to make one." if isinstance(choice, type) else ""
        raise TypeError(
            f"{kind} must be a name or an instance of {interface.__name__}, not {choice!r}.{hint}"
        )
    return choice
