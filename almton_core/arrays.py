"""Array types, and the conversion of users' data to them."""

from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.blas import dnrm2

Array: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.intp]

EPS = float(np.finfo(np.float64).eps)
TINY = float(np.finfo(np.float64).tiny)
# Every direction that looks random comes from this seed, so that a run can be repeated exactly.
SEED = 0


def real_array(data: Any, name: str) -> Array:
    """A new C-ordered float64 array holding `data`, or an error that names the argument."""
    try:
        array = np.asarray(data)
        if array.dtype.kind in "fiub" or (array.dtype.kind == "O" and None not in array.ravel().tolist()):
            return np.array(array, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be an array of real numbers: {error}") from None
    if array.dtype.kind == "c":
        raise TypeError(f"{name} must be real, not complex. Pass real and imaginary parts separately.")
    raise TypeError(f"{name} must be an array of real numbers, not {data!r:.60}.")


def all_finite(values: Array) -> bool:
    """Whether no entry is NaN or infinite."""
    return bool(np.count_nonzero(np.isfinite(values)) == values.size)


def typical_size(x: Array) -> Array:
    """The size of each variable. A zero says nothing of its unit, so it counts as 1."""
    size = np.abs(x)
    size[size == 0.0] = 1.0
    return size


def norm(vector: Array) -> float:
    """The Euclidean norm, without the overflow and underflow of a sum of squares."""
    return float(dnrm2(vector))


@lru_cache(maxsize=16)
def generic_direction(n: int) -> Array:
    """A fixed vector with entries of size about 1, aligned with no structure that f may have."""
    random = np.random.default_rng(SEED)
    direction = random.uniform(0.5, 1.0, n) * random.choice([-1.0, 1.0], n)
    direction.flags.writeable = False
    return direction
