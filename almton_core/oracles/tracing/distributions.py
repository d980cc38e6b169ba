"""The distributions of scipy.stats, through the formulas that their classes define.

Those are private to SciPy. If they change, the real method is called and the trace is refused, or the check
of its values fails.
"""

import math
from functools import partial
from typing import Any

import numpy as np

from almton_core.oracles.tracing.dispatch import as_array
from almton_core.oracles.tracing.traced import Traced, numbers_of, on_numbers, tape_in, traced_call

# Their code is rebound as the user's is.
FORMULA_MODULES = frozenset({"scipy.stats._continuous_distns", "scipy.stats._discrete_distns"})
# What SciPy's own checks of the arguments cost in each call, and in freezing a distribution.
CHECKING, FREEZING = 40_000.0, 400_000.0
# The value of each method below and above the support.
OUTSIDE = {
    "pdf": (0.0, 0.0), "logpdf": (-math.inf, -math.inf), "pmf": (0.0, 0.0), "logpmf": (-math.inf, -math.inf),
    "cdf": (0.0, 1.0), "logcdf": (-math.inf, 0.0), "sf": (1.0, 0.0), "logsf": (0.0, -math.inf),
}  # fmt: skip


class Distribution:
    """Stands in for a family, or for one that is frozen with the arguments `given`."""

    def __init__(self, rebind: Any, family: Any, given: Any = None, real: Any = None) -> None:
        self._rebind, self._family, self._real = rebind, family, family if given is None else real
        self._args: tuple[Any, ...] = given[0] if given else ()
        self._options: dict[str, Any] = given[1] if given else {}

    def __call__(self, *args: Any, **options: Any) -> Any:
        if tape := tape_in([*args, *options.values()]):
            tape.add_overhead(FREEZING)
        numbers = {key: numbers_of(value) for key, value in options.items()}
        frozen = Distribution(self._rebind, self._family, (args, options))
        return self._rebind.register(frozen, partial(self._family, *numbers_of(args), **numbers))

    def __getattr__(self, name: str) -> Any:
        if name in (*OUTSIDE, "ppf", "isf"):
            return partial(self._method, name)
        # One family's formula may use another's.
        if name.startswith("_"):
            return getattr(self._rebind.proxy(self._family), name)
        reason = f"fun calls scipy.stats.{self._family.name}.{name}, which cannot be traced"
        found = getattr(self._real or on_numbers(self._family, reason, self._args, self._options), name)
        return (
            (lambda *args, **options: on_numbers(found, reason, args, options)) if callable(found) else found
        )

    def _method(self, name: str, /, *args: Any, **options: Any) -> Any:
        real, args, options = getattr(self._family, name), (*args, *self._args), options | self._options
        if (tape := tape_in([*args, *options.values()])) is None:
            return on_numbers(real, "", args, options)
        tape.add_overhead(CHECKING)
        formula = self._checked_formula if tape.gives_values else self._formula
        return traced_call(partial(formula, name), real, args, options)

    def _checked_formula(self, name: str, x: Any, /, *args: Any, **options: Any) -> Any:
        """NaN for the arguments that SciPy refuses."""
        shapes, _, scale = self._family._parse_args(*args, **options)
        shapes = [as_array(each) for each in shapes]
        if type(self._family)._argcheck.__module__ in FORMULA_MODULES:
            conditions = [self._rebind.proxy(self._family)._argcheck(*shapes)]
        else:
            conditions = [each > 0.0 for each in shapes]
        if name in ("ppf", "isf"):
            conditions += [as_array(x) >= 0.0, as_array(x) <= 1.0]
        elif not hasattr(self._family, "pdf"):
            conditions.append(~np.isnan(as_array(x)))
        result = self._formula(name, x, *args, **options)
        for condition in (*conditions, as_array(scale) > 0.0):
            result = np.where(condition, result, np.nan)
        return result

    def _formula(self, name: str, x: Any, /, *args: Any, **options: Any) -> Any:
        family = self._rebind.proxy(self._family)
        shapes, loc, scale = self._family._parse_args(*args, **options)
        shapes, loc, scale = [as_array(each) for each in shapes], as_array(loc), as_array(scale)
        if name in ("ppf", "isf"):
            return loc + scale * getattr(family, f"_{name}")(as_array(x), *shapes)
        z = (as_array(x) - loc) / scale if hasattr(family, "pdf") else as_array(x) - loc
        own = f"log{name}" if name in ("pdf", "pmf") else name
        result = getattr(family, f"_{own}")(z, *shapes)
        result = result - np.log(scale) if own == "logpdf" else result
        result = result if own == name else np.exp(result)
        low, high = family._get_support(*shapes)
        if type(low) is Traced or np.any(low > -math.inf):
            result = np.where(z < low, OUTSIDE[name][0], result)
        if type(high) is Traced or np.any(high < math.inf):
            result = np.where(z > high, OUTSIDE[name][1], result)
        return np.where(z == np.floor(z), result, OUTSIDE[name][0]) if own == "logpmf" else result


def _apply_where(
    condition: Any, args: Any, first: Any, second: Any = None, /, *, fill_value: Any = None, xp: Any = None
) -> Any:
    """SciPy's choice between two formulas. One that no entry takes is left out, as it may be 0 / 0."""
    args = args if type(args) is tuple else (args,)
    taken = first(*args) if np.any(condition) else 0.0
    other = 0.0 if np.all(condition) else fill_value if second is None else second(*args)
    shape = np.broadcast_shapes(*map(np.shape, (condition, *args)))
    return np.where(np.broadcast_to(condition, shape), taken, other)


def _lazy_where(cond: Any, arrays: Any, f: Any, fillvalue: Any = None, f2: Any = None) -> Any:
    return _apply_where(cond, tuple(arrays), f, f2, fill_value=fillvalue)


def _promote(first: Any, second: Any, *others: Any, force_floating: bool, xp: Any) -> Any:
    return tuple(as_array(each) * 1.0 for each in (first, second, *others))


IN_SCIPY_HELPERS: dict[str, dict[str, Any]] = {
    "scipy._lib.array_api_extra": {"apply_where": _apply_where},
    "scipy._external.array_api_extra": {"apply_where": _apply_where},
    "scipy._lib._array_api": {"xp_promote": _promote},
    "scipy._lib._util": {"_lazywhere": _lazy_where},
}
