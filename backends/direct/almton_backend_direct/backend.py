"""The plugin class."""

from almton_backend_direct.newton import NewtonBackend
from almton_backend_direct.stages import local_min
from almton_core import Cubic, CubicLocalMinOracle, CubicSolution
from almton_core.taylor.compiled import offer_compiled


class DirectBackend(CubicLocalMinOracle):
    """Fixed-point, Newton and barrier stages on the convex set where the cubic is strictly convex.

    `info["stage"]` of a solution names the stage that ended the search.
    """

    name = "direct"

    def solve(self, cubic: Cubic, *, decide: bool = True) -> CubicSolution:
        return local_min(cubic, decide)


def _compiled(backend: DirectBackend, own_solve: object = DirectBackend.solve) -> NewtonBackend | None:
    """A `solve` that has been put in the place of ours must see every cubic."""
    return NewtonBackend() if getattr(backend.solve, "__func__", None) is own_solve else None


offer_compiled(DirectBackend, _compiled)
