"""Methods by name: a comparator, or any installed strategy, with `@backend` where one is used."""

import difflib
from importlib.metadata import version

from almton_comparators.methods.classical import GradientDescent, LineSearchNewton, Uton, full_step_newton
from almton_comparators.methods.interface import Method
from almton_comparators.methods.regularized import Ar3, ar2
from almton_comparators.methods.wrapped import L_BFGS, NEWTON_CG, NEWTON_CG_GTOL, Almton
from almton_core.plugins.registry import CORE_DISTRIBUTION, registry, resolve

DEFAULT_BACKEND = "direct"
COMPARATORS: dict[str, Method] = {
    "gd-0.01": GradientDescent(0.01),
    "gd-0.05": GradientDescent(0.05),
    "newton": full_step_newton,
    "safeguarded-newton": LineSearchNewton(negative_curvature=False),
    "strong-newton": LineSearchNewton(negative_curvature=True),
    "newton-cg": NEWTON_CG,
    "newton-cg-gtol": NEWTON_CG_GTOL,
    "l-bfgs": L_BFGS,
    "uton": Uton(),
    "ar2-simple": ar2,
    "ar3-simple": Ar3(interpolate=False),
    "ar3-interp": Ar3(interpolate=True),
}


def takes_backend(name: str) -> bool:
    """Whether the method of this name, without `@backend`, solves cubic subproblems."""
    return name == "uton" or name not in COMPARATORS


def canonical_name(name: str) -> str:
    """One spelling for each method: the default backend is left out."""
    base = name.removesuffix(f"@{DEFAULT_BACKEND}")
    return base if takes_backend(base) else name


def find_method(name: str) -> Method:
    """The method of this name, such as "ar2-simple", "valley", "uton@picos" or "simple-s2@clarabel"."""
    if name in COMPARATORS:
        return COMPARATORS[name]
    base, marked, backend = name.partition("@")
    strategies = registry().plugins["strategy"]
    if base != "uton" and base not in strategies:
        if base in COMPARATORS:
            raise ValueError(f"{base!r} uses no backend. Write {base!r} in place of {name!r}.")
        known = [*COMPARATORS, *sorted(strategies)]
        nearest = difflib.get_close_matches(base.lower(), known, n=1)
        hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
        raise ValueError(f"Unknown method {base!r}.{hint} Known names: {', '.join(known)}.")
    solver = resolve("backend", backend if marked else DEFAULT_BACKEND)
    return Uton(solver) if base == "uton" else Almton(resolve("strategy", base), solver)


def plugin_versions(name: str) -> str:
    """The distributions other than almton-core that a method's strategy and backend come from."""
    if name in COMPARATORS:
        return ""
    base, _, backend = name.partition("@")
    plugins = registry().plugins
    used = plugins["strategy"].get(base), plugins["backend"][backend or DEFAULT_BACKEND]
    distributions = {each.distribution for each in used if each} - {CORE_DISTRIBUTION}
    return ", ".join(f"{each} {version(each)}" for each in sorted(distributions))
