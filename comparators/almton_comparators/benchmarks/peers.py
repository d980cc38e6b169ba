"""The minimizers that the benchmarks run beside ALMTON, each with settings that serve the audit."""

import math
import os
import warnings
from dataclasses import dataclass
from importlib.util import find_spec

import numpy as np

from almton_comparators.benchmarks.command import GALAHAD_ENVIRONMENT
from almton_comparators.methods import Almton, Counted, Limits, Method, Outcome, SciPy, find_method
from almton_comparators.methods.bounded import BoundedSciPy, Box
from almton_core.arrays import Array, Indices
from almton_core.errors import import_extra
from almton_core.linalg.vectors import EPS

OURS = "valley"

# By default trust-exact never steps further than 1000.
TRUST_EXACT = SciPy("trust-exact", lambda limits, n: {"gtol": limits.gtol, "max_trust_radius": 1e20})
BFGS = SciPy("BFGS", lambda limits, n: {"gtol": limits.gtol, "norm": 2}, uses_hessian=False)

# In a box, the gradient methods' own tests are off, and their cheap iterations get SciPy's default 15,000.
L_BFGS_B_OPTIONS = {"gtol": 0.0, "ftol": 0.0, "maxiter": 15_000, "maxfun": math.inf}
BOX_PEERS = {
    "L-BFGS-B": ("L-BFGS-B", L_BFGS_B_OPTIONS),
    # A longer memory and line search solve more problems, in more time.
    "L-BFGS-B, 30 pairs": ("L-BFGS-B", L_BFGS_B_OPTIONS | {"maxcor": 30, "maxls": 50}),
    # By default TNC takes only n / 2 steps of CG, which solves no more problems and is slower.
    "TNC": ("TNC", {"gtol": 0.0, "ftol": 0.0, "xtol": 0.0, "maxfun": 15_000, "maxCGit": 50}),
}


@dataclass(frozen=True)
class Galahad:
    """GALAHAD's `arc` or `tru` with a direct subproblem solver in the Euclidean norm, or `trb` in a `box`.

    `trb` gets the iterative solver, with which it solves three times as many problems.

    With `pattern`, the rows and columns of a sparse lower triangle, `hess` returns just those entries.
    """

    package: str
    pattern: tuple[Indices, Indices] | None = None
    box: Box | None = None

    def __call__(self, problem: Counted, x0: Array, limits: Limits) -> Outcome:
        solver = import_extra(f"galahad.{self.package}", "benchmarks")
        test = "stop_g" if self.box is None else "stop_pg"
        bounds = () if self.box is None else (self.box.lower.copy(), self.box.upper.copy())
        options = solver.initialize() | {
            "subproblem_direct": self.box is None,
            "norm": -1,
            "alive_unit": 0,
            "error": 0,
            "maxit": limits.maxiter,
            f"{test}_absolute": limits.gtol,
            f"{test}_relative": 0.0,
            "stop_s": EPS**2,
            "clock_time_limit": limits.maxtime if math.isfinite(limits.maxtime) else -1.0,
        }
        rows, columns = self.pattern or np.tril_indices(x0.size)

        def value(x: Array) -> float:
            # Through Python it cannot be told that f is undefined. A huge value gets the step rejected.
            result = float(problem.fun(x))
            return result if math.isfinite(result) else 1e300

        def hessian(x: Array) -> Array:
            return problem.hess(x) if self.pattern else problem.hess(x)[rows, columns]

        try:
            solver.load(x0.size, "coordinate", rows.size, rows, columns, None, options)
            # It also reports in its status whatever it warns of.
            with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
                x, _ = solver.solve(x0.size, rows.size, *bounds, x0, value, problem.jac, hessian)
            report = solver.information()
        finally:
            solver.terminate()
        if self.box is not None:
            # It can overstep a bound by a rounding.
            x = np.clip(x, self.box.lower, self.box.upper)
        return Outcome(np.array(x), report["iter"], report["status"] == 0, f"status {report['status']}")


def has_galahad() -> bool:
    """Whether GALAHAD is installed, in a process that `almton benchmark` has prepared for it."""
    prepared = all(os.environ.get(name) == value for name, value in GALAHAD_ENVIRONMENT.items())
    return prepared and find_spec("galahad") is not None


def field() -> dict[str, Method]:
    """ALMTON's default first, then every peer that is installed."""
    methods: dict[str, Method] = {
        OURS: Almton(),
        "trust-exact": TRUST_EXACT,
        "Newton-CG": find_method("newton-cg-gtol"),
        "BFGS": BFGS,
        "L-BFGS-B": find_method("l-bfgs"),
    }
    if has_galahad():
        methods |= {"ARC": Galahad("arc"), "TRU": Galahad("tru")}
    return methods


def box_field(box: Box) -> dict[str, Method]:
    """ALMTON's default first, then every peer that takes bounds and is installed."""
    methods: dict[str, Method] = {OURS: Almton(bounds=box.bounds())}
    methods |= {name: BoundedSciPy(method, options, box) for name, (method, options) in BOX_PEERS.items()}
    if has_galahad():
        methods["TRB"] = Galahad("trb", box=box)
    return methods
