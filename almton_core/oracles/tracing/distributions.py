"""The distributions of scipy.stats, through the formulas that their classes define."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from almton_core.oracles.tracing.dispatch import as_array, on_numbers
from almton_core.oracles.tracing.traced import numbers_of, tape_in

# What SciPy's own checks of the arguments cost in each call, and in freezing a distribution.
CHECKING, FREEZING = 40_000.0, 400_000.0
# The value of each method below and above the support.
OUTSIDE = {
    "pdf": (0.0, 0.0), "logpdf": (-math.inf, -math.inf), "pmf": (0.0, 0.0), "logpmf": (-math.inf, -math.inf),
    "cdf": (0.0, 1.0), "logcdf": (-math.inf, 0.0), "sf": (1.0, 0.0), "logsf": (0.0, -math.inf),
}  # fmt: skip


class Distribution:
    """Stands in for a family, or for a frozen distribution."""

    def __init__(
        self, family: Any, args: tuple[Any, ...] = (), options: dict[str, Any] | None = None
    ) -> None:
        self._family, self._args, self._options = family, args, options or {}

    def __call__(self, *args: Any, **options: Any) -> "Distribution":
        if tape := tape_in([*args, *options.values()]):
            tape.add_overhead(FREEZING)
        return Distribution(self._family, args, options)

    def __getattr__(self, name: str) -> Any:
        if not callable(real := getattr(self._family, name)):
            return real

        def method(*args: Any, **options: Any) -> Any:
            args, options = (*args, *self._args), options | self._options
            if (tape := tape_in([*args, *options.values()])) is None or name not in (*OUTSIDE, "ppf", "isf"):
                return on_numbers(real, f"scipy.stats.{self._family.name}.{name}", args, options)
            tape.add_overhead(CHECKING)
            return self._formula(name, *args, **options)

        return method

    def _formula(self, name: str, x: Any, /, *args: Any, **options: Any) -> Any:
        family = self._family
        shapes, loc, scale = family._parse_args(*args, **options)
        shapes, loc, scale = [as_array(each) for each in shapes], as_array(loc), as_array(scale)
        if name in ("ppf", "isf"):
            return loc + scale * getattr(family, f"_{name}")(as_array(x), *shapes)
        z = (as_array(x) - loc) / scale if hasattr(family, "pdf") else as_array(x) - loc
        own = f"log{name}" if name in ("pdf", "pmf") else name
        result = (_FORMULAS.get((family.name, own)) or getattr(family, f"_{own}"))(z, *shapes)
        result = result - np.log(scale) if own == "logpdf" else result
        result = result if own == name else np.exp(result)
        low, high = family._get_support(*shapes)
        if np.any(numbers_of(low) > -math.inf):
            result = np.where(z < low, OUTSIDE[name][0], result)
        if np.any(numbers_of(high) < math.inf):
            result = np.where(z > high, OUTSIDE[name][1], result)
        return np.where(z == np.floor(z), result, OUTSIDE[name][0]) if own == "logpmf" else result


def _student(z: Any, df: Any) -> Any:
    return -special.betaln(0.5 * df, 0.5) - 0.5 * np.log(df) - 0.5 * (df + 1.0) * np.log1p(z**2 / df)


# Where SciPy's own formula picks its branches by indexing.
_FORMULAS: dict[tuple[str, str], Callable[..., Any]] = {
    ("t", "logpdf"): _student,
    ("cauchy", "logpdf"): lambda z: -math.log(math.pi) - np.log1p(z**2),
    ("lognorm", "logpdf"): lambda z, s: -0.5 * (np.log(z) / s) ** 2 - np.log(s * z * math.sqrt(2 * math.pi)),
    ("weibull_min", "logpdf"): lambda z, c: np.log(c) + special.xlogy(c - 1.0, z) - z**c,
    ("bernoulli", "logpmf"): lambda k, p: np.where(k == 1, np.log(p), np.log1p(-p)),
}
