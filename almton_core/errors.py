"""The exceptions and warnings that plugins and users meet."""

import importlib
import sys
from collections.abc import Callable
from functools import cache
from importlib.util import find_spec
from types import ModuleType
from typing import Any, TypeVar

Value = TypeVar("Value")

# What Python and NumPy raise where a function is undefined. LinAlgError is a ValueError.
DOMAIN_ERRORS = (ValueError, ArithmeticError)


class PluginUnavailableError(RuntimeError):
    """A plugin is installed but cannot run here: it lacks a package or a licence."""


class UnsupportedObjectiveError(ValueError):
    """A derivative source cannot differentiate this function. `derivatives="auto"` tries the next."""


class BadReturnError(TypeError, ValueError):
    """A user's function returned the wrong kind or shape of thing. Never taken for a domain error."""


class UnitError(BadReturnError):
    """Two things are in units that cannot be converted. From a model, it is no domain error either."""


class BadStartError(ValueError):
    """f or a derivative is not finite at the start."""


class PluginWarning(UserWarning):
    """A plugin failed to load, or two plugins claim one name."""


def unless_undefined(
    function: Callable[[Any], Value], x: Any, otherwise: Value, report: Callable[[str], None] | None = None
) -> Value:
    """function(x), or `otherwise` if it raises an error that means that x is outside its domain."""
    try:
        return function(x)
    except BadReturnError:
        raise
    except DOMAIN_ERRORS as error:
        if report is not None:
            report(f"{type(error).__name__}: {error}")
        return otherwise


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"This needs {package}, which could not be imported ({error}). Run `pip install {package}`, "
            f'or `pip install ".[{extra}]"` in the ALMTON checkout.'
        ) from error


def missing_package(*packages: str) -> str | None:
    """For `unavailable_reason`: how to install the first of these that is missing. Imports none."""
    for package in packages:
        if not (sys.modules[package] is not None if package in sys.modules else _is_installed(package)):
            return f"{package} is not installed. Run `pip install {package}`."
    return None


@cache
def _is_installed(package: str) -> bool:
    try:
        return find_spec(package) is not None
    # From an import hook that bars the package.
    except ImportError:
        return False
