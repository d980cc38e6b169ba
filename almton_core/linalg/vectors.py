"""Rounding, and the small routines on vectors that every room uses."""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy.linalg.blas import dasum, ddot, dnrm2, idamax

from almton_core.arrays import Array

EPS = float(np.finfo(np.float64).eps)
TINY = float(np.finfo(np.float64).tiny)
# Every direction that looks random comes from this seed, so that a run can be repeated exactly.
SEED = 0
# Far above the rounding of another order of operations, and far below that of single precision.
AGREEMENT = 1e-10

# For short vectors a direct call of BLAS costs a third of NumPy's. The norm is safe from the overflow and
# underflow of a sum of squares.
norm: Callable[[Array], float] = dnrm2
dot: Callable[[Array, Array], float] = ddot


def all_finite(values: Array) -> bool:
    """Whether no entry is NaN or infinite."""
    if values.ndim == 1 and values.size and dasum(values) < math.inf:
        return True
    return bool(np.isfinite(values).all())


def agree(values: Array, wanted: Array, size: float = 0.0) -> bool:
    """Whether two ways to compute an array differ only by rounding, in its largest entry or in `size`."""
    finite = np.isfinite(wanted)
    if not np.array_equal(finite, np.isfinite(values)):
        return False
    allowed = AGREEMENT * np.abs(wanted[finite]).max(initial=size)
    return bool(np.abs(values[finite] - wanted[finite]).max(initial=0.0) <= allowed)


def typical_size(x: Array) -> Array:
    """The size of each variable. A zero says nothing of its unit, so it counts as 1."""
    size = np.abs(x)
    size[size == 0.0] = 1.0
    return size


def largest(vector: Array) -> float:
    """The largest absolute value of finite entries."""
    return abs(float(vector[idamax(vector)]))


@lru_cache(maxsize=16)
def generic_direction(n: int) -> Array:
    """A fixed vector with entries of size about 1, aligned with no structure that f may have."""
    random = np.random.default_rng(SEED)
    direction: Array = random.uniform(0.5, 1.0, n) * random.choice([-1.0, 1.0], n)
    direction.flags.writeable = False
    return direction


def symmetrized(array: Array) -> Array:
    """The mean of a matrix or three-way array over the orders of its axes."""
    pairs: Array = 0.5 * array + 0.5 * array.swapaxes(-1, -2)
    return pairs if array.ndim == 2 else (pairs + pairs.transpose(1, 2, 0) + pairs.transpose(2, 0, 1)) / 3.0
