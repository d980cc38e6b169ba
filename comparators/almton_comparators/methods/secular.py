"""The global minimizer of g.s + s.Hs / 2 + sigma |s|^3 / 3.

It solves (H + lam I) s = -g with lam = sigma |s| and H + lam I semidefinite. 1 / |s(lam)| is concave, so
meeting its tangent with sigma / lam gives values of lam that rise to the root, quadratically.
"""

import math

import numpy as np
from scipy.linalg.lapack import dposv, dpotrs

from almton_core.arrays import Array
from almton_core.linalg.vectors import EPS, norm

# The gradient of the model at the answer, relative to |g|.
RESIDUAL = 1e-12
# Three to six are usual, and about twenty next to the hard case.
MAX_SECULAR_STEPS = 100


def regularized_step(g: Array, H: Array, sigma: float) -> Array:
    """The global minimizer, for g other than zero: by Cholesky factorizations if H is definite."""
    tolerance, lam, shifted = RESIDUAL * norm(g), 0.0, H
    for _ in range(MAX_SECULAR_STEPS):
        factor, s, not_definite = dposv(shifted, g)
        if not_definite:
            return _spectral_step(g, H, sigma, tolerance)
        length = norm(s)
        if (sigma * length - lam) * length <= tolerance:
            break
        rise = _rise(lam, length, float(s.dot(dpotrs(factor, s)[0])), sigma)
        if not rise > EPS * lam:
            break
        lam += rise
        shifted = H.copy()
        shifted.ravel()[:: g.size + 1] += lam
    step: Array = -s
    return step


def _rise(lam: float, length: float, weighted: float, sigma: float) -> float:
    """The d with (1 + rate d)(lam + d) = sigma |s|, where `weighted` is s.(H + lam I)^-1 s."""
    rate, shortfall = weighted / length / length, sigma * length - lam
    linear = 1.0 + rate * lam
    return 2.0 * shortfall / (linear + math.hypot(linear, 2.0 * math.sqrt(abs(rate * shortfall))))


def _spectral_step(g: Array, H: Array, sigma: float, tolerance: float) -> Array:
    values, vectors = np.linalg.eigh(H)
    # The unknown is the excess of lam over its least value, which keeps its digits however near the pole.
    least = max(0.0, -float(values[0]))
    slopes = g.dot(vectors)
    felt = np.abs(slopes) > EPS * EPS * norm(g)
    slopes, gaps = slopes[felt], values[felt] + least
    # No single component of s can be longer than lam / sigma.
    pull = sigma * np.abs(slopes)
    bounds = 2.0 * (pull - gaps * least) / (gaps + least + np.hypot(gaps - least, 2.0 * np.sqrt(pull)))
    excess = max(0.0, float(bounds.max()))
    for _ in range(MAX_SECULAR_STEPS):
        s = -slopes / (gaps + excess)
        length, lam = norm(s), least + excess
        if (sigma * length - lam) * length <= tolerance:
            break
        rise = _rise(lam, length, float(s.dot(s / (gaps + excess))), sigma)
        if not rise > EPS * excess:
            break
        excess += rise
    step: Array = vectors[:, felt].dot(s)
    if excess == 0.0 and sigma * length < least:
        # The hard case: g has nothing along the lowest eigenvector, which makes up the length.
        step += math.sqrt((least / sigma - length) * (least / sigma + length)) * vectors[:, 0]
    return step
