"""Seeded random directions and rotations."""

import zlib

import numpy as np
from scipy.linalg import block_diag

from almton_core.arrays import Array

# The paper does not give the size of its blocks.
BLOCK = 5


def seeded_normal(label: str, shape: tuple[int, ...]) -> Array:
    """Standard normal numbers that depend on the label alone."""
    # NumPy promises never to change this generator's stream, which it does not for default_rng.
    return np.random.RandomState(zlib.crc32(label.encode())).standard_normal(shape)


def _haar(n: int, label: str) -> Array:
    q, r = np.linalg.qr(seeded_normal(label, (n, n)))
    # With the signs fixed, the factor is uniformly distributed and the same for every LAPACK.
    return np.asarray(q * np.sign(np.diag(r)), dtype=np.float64)


def rotation(n: int, coordinates: str) -> Array:
    """An orthogonal matrix: "identity", "block" (Haar blocks on the diagonal) or "haar"."""
    if coordinates == "identity":
        return np.eye(n)
    if coordinates == "haar":
        return _haar(n, f"haar {n}")
    if coordinates == "block":
        blocks = (_haar(min(BLOCK, n - first), f"block {n} {first}") for first in range(0, n, BLOCK))
        return np.asarray(block_diag(*blocks))
    raise ValueError(f'coordinates must be "identity", "block" or "haar", not {coordinates!r}.')
