"""Newton's step, for a Hessian that is definite beyond rounding."""

from typing import Any

from almton_core.arrays import Array
from almton_core.linalg.compiled.compiling import compiled, inner
from almton_core.linalg.compiled.kernels import cholesky, diagonal, scaled, shifted, solve, without_tensor
from almton_core.linalg.compiled.library import (
    NO_ENTRIES,
    NO_SLICES,
    Factor,
    Unpacked,
    interpreted,
    kernel_shape,
)
from almton_core.linalg.layouts import Solve
from almton_core.linalg.matrices import SymmetricMatrix
from almton_core.linalg.vectors import EPS

# A singular matrix can pass Cholesky's test by a few rounding errors in its diagonal.
PIVOT_ROUNDING = 8.0 * EPS


def _step(cubic: Any, g: Array) -> tuple[bool, Any, Array]:
    definite, factor = cholesky(cubic, shifted(cubic, -PIVOT_ROUNDING, diagonal(cubic, cubic.Q)))
    return definite, factor, scaled(-1.0, solve(cubic, factor, g)) if definite else g


inner_step, _library_step = inner(_step), interpreted(_step)


@compiled
def _compiled_step(H: Array, stride: int, width: int, g: Array) -> tuple[bool, Array, Array]:
    return inner_step(without_tensor(H, g.size, stride, width), g)


def newton_step(H: SymmetricMatrix, g: Array) -> tuple[Solve, Array] | tuple[None, None]:
    """A solver for H, and -H^-1 g; or None for both."""
    if (shape := kernel_shape(H.layout)) is None:
        definite, solver, step = _library_step(Unpacked(H.data, H.layout), g)
    else:
        definite, factor, step = _compiled_step(H.data, *shape, g)
        solver = Factor(factor, g.size, (H.data, *shape, NO_SLICES, *NO_ENTRIES))
    return (solver, step) if definite else (None, None)
