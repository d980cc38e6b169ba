"""The plugin class. It loads Numba only when it first solves."""

from collections.abc import Callable
from functools import cache

from almton_core import Cubic, CubicLocalMinOracle, CubicSolution


@cache
def _stages() -> Callable[[Cubic, bool], CubicSolution]:
    from almton_backend_direct.stages import local_min

    return local_min


class DirectBackend(CubicLocalMinOracle):
    """Fixed-point, Newton and barrier stages on the convex set where the cubic is strictly convex.

    `info["stage"]` of a solution names the stage that ended the search.
    """

    name = "direct"

    def solve(self, cubic: Cubic, *, decide: bool = True) -> CubicSolution:
        return _stages()(cubic, decide)
