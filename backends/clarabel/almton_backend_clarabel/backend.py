"""The plugin class. It loads Clarabel only when it first solves."""

from functools import lru_cache

import numpy as np
from scipy import sparse

from almton_backend_clarabel.conic import conic_data
from almton_core import Array
from almton_core.sdp import SdpAnswer, SdpBackend, SdpStatus, missing_package

# Every other status is a stall.
STATUSES: dict[str, SdpStatus] = {
    "Solved": "optimal",
    "AlmostSolved": "inaccurate",
    "PrimalInfeasible": "infeasible",
    "DualInfeasible": "infeasible",
}
# Each cone puts a dense block of about (n^2 / 2)^2 entries in the KKT system, and its factor fills in.
# Measured: 40 at n = 45.
BYTES_PER_N4 = 50.0


class ClarabelBackend(SdpBackend):
    """The fastest of the SDP backends for few variables. `options` are Clarabel's settings."""

    name = "clarabel"

    @classmethod
    def unavailable_reason(cls) -> str | None:
        return missing_package("clarabel")

    def memory_needed(self, n: int) -> float:
        return BYTES_PER_N4 * (n + 1.0) ** 4

    def solve_sdp(self, g: Array, Q: Array, T: Array, tolerance: float) -> SdpAnswer:
        import clarabel

        settings = clarabel.DefaultSettings()
        settings.verbose, settings.max_threads = False, 1
        for key, value in self.options.items():
            setattr(settings, key, value)
        settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = tolerance

        n, (c, A, b) = g.size, conic_data(g, Q, T)
        cones = [clarabel.ZeroConeT(n), clarabel.PSDTriangleConeT(n + 1), clarabel.PSDTriangleConeT(n + 1)]
        solution = clarabel.DefaultSolver(_no_quadratic_term(c.size), c, A, b, cones, settings).solve()
        detail = str(solution.status)
        status = STATUSES.get(detail, "failed")
        if status == "infeasible":
            return SdpAnswer(status, detail, settings.tol_infeas_rel)
        return SdpAnswer(status, detail, tolerance, np.array(solution.x[-n - 1 : -1]), solution.obj_val)


@lru_cache(maxsize=8)
def _no_quadratic_term(size: int) -> object:
    return sparse.csc_array((size, size))
