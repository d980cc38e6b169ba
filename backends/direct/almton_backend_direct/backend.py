"""The plugin class. It loads Numba only when it first solves."""

from typing import Any

from almton_core import Cubic, CubicLocalMinOracle, CubicSolution
from almton_core.linalg.compiled import load


class DirectBackend(CubicLocalMinOracle):
    """Fixed-point, Newton and barrier stages on the convex set where the cubic is strictly convex.

    `info["stage"]` of a solution names the stage that ended the search.
    """

    name = "direct"

    def solve(self, cubic: Cubic, *, decide: bool = True) -> CubicSolution:
        solution: CubicSolution = load("almton_backend_direct.stages", "local_min")(cubic, decide)
        return solution

    def _shortcut(self) -> Any:
        is_own_solve = getattr(self.solve, "__func__", None) is _OWN_SOLVE
        return load("almton_backend_direct.fused", "trial") if is_own_solve else None

    def _lanes(self) -> Any:
        return self._shortcut() and load("almton_backend_direct.lanes", "solve_block")


# A subclass that brings its own `solve` must see every cubic.
_OWN_SOLVE = DirectBackend.solve
