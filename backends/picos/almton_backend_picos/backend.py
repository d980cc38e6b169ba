"""The plugin class. It loads PICOS only when it first solves."""

from typing import Any, Unpack

from almton_core import Array
from almton_core.sdp import SdpAnswer, SdpBackend, SdpOptions, SdpStatus, missing_package

STATUSES: dict[str, SdpStatus] = {"optimal": "optimal", "infeasible": "infeasible", "unbounded": "infeasible"}
TOLERANCE_NAMES = tuple(
    f"{kind}_{name}_tol" for kind in ("abs", "rel") for name in ("prim_fsb", "dual_fsb", "ipm_opt")
)
DEFAULTS = {
    "verbosity": -1,
    # PICOS would let a stalled CVXOPT run for a million iterations. A solve that works takes about 20.
    "max_iterations": 100,
    # CVXOPT's own choice for an SDP. Left to itself, PICOS may solve twice with others, unrecorded.
    "cvxopt_kktsolver": "qr",
    "cvxopt_kktreg": None,
    "mosek_params": {"MSK_IPAR_NUM_THREADS": 1},
}
# CVXOPT factorizes a dense matrix of about 2 n^2 by n^2 / 2 entries. Measured: 19 at n = 40.
BYTES_PER_N4 = 25.0


class PicosBackend(SdpBackend):
    """The SDP on the PICOS solver that `solver` names, and never on another. `options` are PICOS's."""

    name = "picos"

    def __init__(self, solver: str = "cvxopt", **options: Unpack[SdpOptions]) -> None:
        if not isinstance(solver, str):
            raise TypeError(f'solver must be the name of a PICOS solver, such as "qics", not {solver!r}.')
        self.solver = solver.lower()
        super().__init__(**options)
        if self.solver != "cvxopt" and not self.options:
            self.try_solver()

    @classmethod
    def unavailable_reason(cls) -> str | None:
        return missing_package("picos", "cvxopt")

    def memory_needed(self, n: int) -> float:
        return BYTES_PER_N4 * (n + 1.0) ** 4

    def solve_sdp(self, g: Array, Q: Array, T: Array, tolerance: float) -> SdpAnswer:
        from almton_backend_picos.model import solve

        options: dict[str, Any] = {**DEFAULTS, **self.options, **dict.fromkeys(TOLERANCE_NAMES, tolerance)}
        detail, x, value = solve(g, Q, T, {**options, "solver": self.solver})
        return SdpAnswer(STATUSES.get(detail, "failed"), detail, tolerance, x, value)
