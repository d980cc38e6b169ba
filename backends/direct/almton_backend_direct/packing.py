"""Putting a cubic into the arrays that the kernels take, and running stage 2 on the faster path."""

import numpy as np

from almton_backend_direct.kernels import Packed
from almton_backend_direct.library import Unpacked
from almton_backend_direct.newton import compiled_newton, library_newton
from almton_core import Cubic, SparseThird
from almton_core.arrays import Array
from almton_core.layouts import BandLayout, DenseLayout, dense_layout
from almton_core.third import DenseThird

# Above this size or bandwidth, LAPACK's blocked Cholesky is worth the interpreter's overhead.
WIDEST_COMPILED = 64
# The barrier's sum over pairs of nonzeros runs at about this share of the speed of its matrix products.
PAIRWISE_SPEED = 0.05

_NO_SLICES, _NO_INDICES, _NO_VALUES = np.empty((0, 0)), np.empty(0, dtype=np.intp), np.empty(0)


def with_slices(Q: Array, slices: Array) -> Packed:
    """Dense storage, with one row of `slices` for each variable."""
    n = int(Q.size**0.5 + 0.5)
    return Packed(Q, n, n, n - 1, slices, _NO_INDICES, _NO_INDICES, _NO_VALUES)


def for_barrier(cubic: Cubic) -> Packed:
    n, T = cubic.n, cubic.T
    Q = cubic.Q.toarray().ravel()
    if isinstance(T, SparseThird) and T.values.size**2 <= PAIRWISE_SPEED * n**4:
        return Packed(Q, n, n, n - 1, _NO_SLICES, *T.entries(dense_layout(n)))
    return with_slices(Q, T.toarray().reshape(n, -1))


def fits_kernels(cubic: Cubic) -> bool:
    layout = cubic.Q.layout
    if isinstance(layout, DenseLayout):
        return layout.n <= WIDEST_COMPILED and isinstance(cubic.T, DenseThird | SparseThird)
    return (
        isinstance(layout, BandLayout)
        and layout.width <= WIDEST_COMPILED
        and isinstance(cubic.T, SparseThird)
    )


def run_newton(cubic: Cubic, s: Array, bound: float, tolerance: float) -> tuple[int, Array, float]:
    """Stage 2 from s. See `newton.newton`."""
    Q, T, layout, n = cubic.Q.data, cubic.T, cubic.Q.layout, cubic.n
    result: tuple[int, Array, float]
    if not fits_kernels(cubic):
        result = library_newton(Unpacked(Q, layout, T), cubic.g, s, bound, tolerance)
        return result
    if isinstance(T, DenseThird):
        return compiled_newton(with_slices(Q, T.slices), cubic.g, s, bound, tolerance)
    assert isinstance(T, SparseThird)
    slots, k, values = T.entries(layout)
    if not isinstance(layout, BandLayout):
        return compiled_newton(
            Packed(Q, n, n, n - 1, _NO_SLICES, slots, k, values), cubic.g, s, bound, tolerance
        )
    order, rank = layout.order, layout.rank
    packed = Packed(
        Q, n, layout.width, layout.width, _NO_SLICES, slots, k if order is None else rank[k], values
    )
    if order is None:
        return compiled_newton(packed, cubic.g, s, bound, tolerance)
    outcome, s, bound = compiled_newton(packed, cubic.g[order], s[order], bound, tolerance)
    return outcome, s[rank], bound
