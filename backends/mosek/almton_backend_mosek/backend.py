"""The plugin classes. They load CVXPY only when they first solve."""

import math
from typing import Any, Unpack

import numpy as np

from almton_backend_mosek.licence import licence_problem, mosek_unavailable_reason
from almton_core import Array, PluginUnavailableError
from almton_core.sdp import SdpAnswer, SdpBackend, SdpOptions, SdpStatus, missing_package

# Every other status is rejected, "user_limit" too, although it comes with values.
STATUSES: dict[str, SdpStatus] = {
    "optimal": "optimal",
    "optimal_inaccurate": "inaccurate",
    "infeasible": "infeasible",
    "unbounded": "infeasible",
}
# Each solver's names for its feasibility and gap tolerances. CVXPY's `eps` would also loosen MOSEK's
# test of infeasibility.
TOLERANCE_NAMES = {
    "MOSEK": tuple(f"MSK_DPAR_INTPNT_CO_TOL_{name}" for name in ("PFEAS", "DFEAS", "REL_GAP")),
    "CLARABEL": ("tol_feas", "tol_gap_abs", "tol_gap_rel"),
    "CVXOPT": ("feastol", "abstol", "reltol"),
    "SCS": ("eps_abs", "eps_rel", "eps_infeas"),
}
ONE_THREAD = {"MOSEK": {"MSK_IPAR_NUM_THREADS": 1}, "CLARABEL": {"max_threads": 1}}
# After a stall MOSEK still says "optimal" within this multiple of its tolerances.
MOSEK_NEAR_OPTIMAL = "MSK_DPAR_INTPNT_CO_TOL_NEAR_REL", 1000.0
# Clarabel's test of infeasibility, which `tolerance` does not tighten. MOSEK's is stricter.
INFEASIBILITY_ACCURACY = 1e-8
# What is assumed of a solver whose tolerances are not listed above.
UNKNOWN_ACCURACY = 1e-5
# Clarabel's dense KKT blocks, and MOSEK's dense Schur complement, have of the order of n^4 entries.
# Clarabel's factor was measured; MOSEK's allows for five copies of a matrix of order n^2 / 2.
BYTES_PER_N4, MOSEK_BYTES_PER_N4 = 50.0, 10.0
# CVXPY's map from the entries of T to the solver's data, while it is built.
BYTES_PER_N3 = 1000.0


class CvxpyBackend(SdpBackend):
    """The reference model on the CVXPY solver that `solver` names, and never on another."""

    name = "cvxpy"

    def __init__(self, solver: str = "CLARABEL", **options: Unpack[SdpOptions]) -> None:
        if not isinstance(solver, str):
            raise TypeError(f'solver must be the name of a CVXPY solver, such as "SCS", not {solver!r}.')
        self.solver = solver.upper()
        if self.solver not in TOLERANCE_NAMES:
            if options.keys() & {"tolerance", "refinement"}:
                raise ValueError(f"Set the tolerances of {self.solver} in `options`, by its own names.")
            options = {**options, "tolerance": UNKNOWN_ACCURACY, "refinement": None}
        super().__init__(**options)
        if self.solver != "CLARABEL" and not self.options:
            self.try_solver()

    @classmethod
    def unavailable_reason(cls) -> str | None:
        return missing_package("cvxpy", "clarabel")

    def memory_needed(self, n: int) -> float:
        per_n4 = MOSEK_BYTES_PER_N4 if self.solver == "MOSEK" else BYTES_PER_N4
        return (per_n4 * (n + 1.0) + BYTES_PER_N3) * (n + 1.0) ** 3

    def solver_options(self, tolerance: float) -> dict[str, Any]:
        """The keywords that CVXPY gets for one solve."""
        tolerances = dict.fromkeys(TOLERANCE_NAMES.get(self.solver, ()), tolerance)
        settings = {**ONE_THREAD.get(self.solver, {}), **self.options, **tolerances}
        return {"mosek_params": settings} if self.solver == "MOSEK" else settings

    def solve_sdp(self, g: Array, Q: Array, T: Array, tolerance: float) -> SdpAnswer:
        from almton_backend_mosek.template import template

        try:
            detail, x, value = template(g.size, self.solver).solve(
                g, Q, T, self.solver, self.solver_options(tolerance)
            )
        except Exception as error:
            if (problem := licence_problem(error)) is not None:
                raise PluginUnavailableError(f"{self.name!r} cannot run here: {problem}") from None
            raise
        status = STATUSES.get(detail, "failed")
        if status == "infeasible":
            tolerance = max(tolerance, INFEASIBILITY_ACCURACY)
        elif status == "optimal" and self.solver == "MOSEK":
            tolerance *= float(self.options.get(*MOSEK_NEAR_OPTIMAL))
        if x is None:
            return SdpAnswer(status, detail, tolerance)
        return SdpAnswer(status, detail, tolerance, np.ravel(x), math.nan if value is None else float(value))


class MosekBackend(CvxpyBackend):
    """The paper's backend. It needs a MOSEK licence. `options` are MOSEK's parameters, by name."""

    name = "mosek"

    def __init__(self, **options: Unpack[SdpOptions]) -> None:
        super().__init__("MOSEK", **options)

    @classmethod
    def unavailable_reason(cls) -> str | None:
        return mosek_unavailable_reason()
