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

_NO_SLICES = np.empty((0, 0))
_NO_ENTRIES = np.empty(0, dtype=np.intp), np.empty(0, dtype=np.intp), np.empty(0)


def with_slices(Q: Array, slices: Array) -> Packed:
    """Dense storage, with one row of `slices` for each variable."""
    n = int(Q.size**0.5 + 0.5)
    return Packed(Q, n, n, n - 1, slices, *_NO_ENTRIES)


def for_barrier(cubic: Cubic) -> Packed:
    n, T = cubic.n, cubic.T
    Q = cubic.Q.toarray().ravel()
    if isinstance(T, SparseThird) and T.values.size**2 <= PAIRWISE_SPEED * n**4:
        return Packed(Q, n, n, n - 1, _NO_SLICES, *T.entries(dense_layout(n)))
    return with_slices(Q, T.toarray().reshape(n, -1))


def fits_kernels(cubic: Cubic) -> bool:
    layout, kind = cubic.Q.layout, type(cubic.T)
    if type(layout) is DenseLayout:
        return layout.n <= WIDEST_COMPILED and kind in (DenseThird, SparseThird)
    return type(layout) is BandLayout and layout.width <= WIDEST_COMPILED and kind is SparseThird


def run_newton(cubic: Cubic, s: Array, bound: float, tolerance: float) -> tuple[int, Array, float]:
    """Stage 2 from s. See `newton.newton`."""
    g, Q, T, layout = cubic.g, cubic.Q.data, cubic.T, cubic.Q.layout
    if not fits_kernels(cubic):
        result: tuple[int, Array, float] = library_newton(Unpacked(Q, layout, T), g, s, bound, tolerance)
        return result
    n = layout.n
    if type(T) is DenseThird:
        return compiled_newton(Q, n, n - 1, T.slices, *_NO_ENTRIES, g, s, bound, tolerance)
    assert type(T) is SparseThird
    slots, k, values = T.entries(layout)
    if type(layout) is not BandLayout:
        return compiled_newton(Q, n, n - 1, _NO_SLICES, slots, k, values, g, s, bound, tolerance)
    order, rank, width = layout.order, layout.rank, layout.width
    if order is not None:
        k, g, s = rank[k], g[order], s[order]
    outcome, s, bound = compiled_newton(Q, width, width, _NO_SLICES, slots, k, values, g, s, bound, tolerance)
    return outcome, s if order is None else s[rank], bound
