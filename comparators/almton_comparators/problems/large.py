"""Problems in many variables. Each is built for about n variables, with work and data in proportion to n."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special

from almton_comparators.problems.case import Function, seeded
from almton_core.arrays import Array


@dataclass(frozen=True, eq=False)
class Large:
    """f as a user would write it, and the same f with its gradient, by hand and sharing their work."""

    fun: Function
    value_and_gradient: Callable[[Array], tuple[float, Array]]
    x0: Array


def _add_spread(total: Array, flux: Array, axis: int = 0) -> None:
    """Add to `total` the transpose of `np.diff` along the axis, applied to `flux`."""
    total, flux = np.moveaxis(total, axis, 0), np.moveaxis(flux, axis, 0)
    total[1:] += flux
    total[:-1] -= flux


def chain(n: int) -> Large:
    """Loaded masses, tied to the ground and joined by stiffening springs. The Hessian is tridiagonal."""
    load = seeded().normal(size=n)

    def fun(x: Array) -> Any:
        squares = np.diff(x) ** 2
        return np.sum(squares + 0.25 * squares**2) + np.sum(0.5 * x**2 - load * x)

    def both(x: Array) -> tuple[float, Array]:
        stretch = np.diff(x)
        squares, gradient = stretch * stretch, x - load
        _add_spread(gradient, stretch * (2 + squares))
        return squares.sum() + 0.25 * (squares @ squares) + 0.5 * (x @ x) - load @ x, gradient

    return Large(fun, both, np.zeros(n))


def _logistic(X: Any, truth: Array, ridge: float) -> Large:
    signs = np.where(seeded(1).random(X.shape[0]) < special.expit(X @ truth), 1.0, -1.0)
    transposed = X.T

    def fun(w: Array) -> Any:
        return np.sum(np.logaddexp(0, -signs * (X @ w))) + 0.5 * ridge * (w @ w)

    def both(w: Array) -> tuple[float, Array]:
        against = -signs * (X @ w)
        value = np.logaddexp(0, against).sum() + 0.5 * ridge * (w @ w)
        return value, ridge * w - transposed @ (signs * special.expit(against))

    return Large(fun, both, np.zeros(X.shape[1]))


def dense_logistic(n: int, samples: int = 4000) -> Large:
    """Logistic regression on n dense features, with scikit-learn's default penalty."""
    rng = seeded()
    return _logistic(rng.standard_normal((samples, n)), rng.normal(0, 2 / np.sqrt(n), n), ridge=1.0)


def text_logistic(n: int, words: int = 60) -> Large:
    """Logistic regression on the word counts of n documents, from n words that follow Zipf's law."""
    rng = seeded()
    frequency = 1 / (10 + np.arange(n))
    entries = np.repeat(np.arange(n), words), rng.choice(n, n * words, p=frequency / frequency.sum())
    counts = sparse.csr_array((np.full(n * words, words**-0.5), entries), shape=(n, n))
    return _logistic(counts, rng.normal(0, 2, n), ridge=0.1)


def denoising(n: int, weight: float = 0.15, smoothing: float = 1e-3) -> Large:
    """Smoothed isotropic total variation of a square image of a disc and a bar."""
    side = round(n**0.5)
    row, column = np.ogrid[-1 : 1 : side * 1j, -1 : 1 : side * 1j]
    noisy = (row**2 + column**2 < 0.4) + 0.5 * (column > 0.3) + seeded().normal(0, 0.2, (side, side))

    def fun(x: Array) -> Any:
        u = x.reshape(side, side)
        down, across = u[1:, :-1] - u[:-1, :-1], u[:-1, 1:] - u[:-1, :-1]
        return 0.5 * np.sum((u - noisy) ** 2) + weight * np.sum(np.sqrt(down**2 + across**2 + smoothing))

    def both(x: Array) -> tuple[float, Array]:
        misfit = x - noisy.ravel()
        variation, slope = _total_slope(x.reshape(side, side), smoothing)
        return float(0.5 * (misfit @ misfit)) + weight * variation, misfit + weight * slope.ravel()

    return Large(fun, both, noisy.ravel().copy())


def _total_slope(u: Array, floor: float) -> tuple[float, Array]:
    """The sum over a grid of sqrt(|forward differences|^2 + floor), and its gradient."""
    down, across = u[1:, :-1] - u[:-1, :-1], u[:-1, 1:] - u[:-1, :-1]
    length, gradient = np.sqrt(down * down + across * across + floor), np.zeros_like(u)
    _add_spread(gradient[:, :-1], down / length, 0)
    _add_spread(gradient[:-1], across / length, 1)
    return float(length.sum()), gradient


def double_well_field(n: int, stiffness: float = 0.5) -> Large:
    """A Ginzburg-Landau energy on a cubic grid, from a random start. It has many local minima."""
    shape = (round(n ** (1 / 3)),) * 3

    def fun(x: Array) -> Any:
        u = x.reshape(shape)
        springs = sum(np.sum(np.diff(u, axis=axis) ** 2) for axis in range(3))
        return 0.25 * np.sum((u**2 - 1) ** 2) + 0.5 * stiffness * springs

    def both(x: Array) -> tuple[float, Array]:
        well = x * x - 1
        value, gradient = 0.25 * (well @ well), x * well
        for axis in range(3):
            stretch = np.diff(x.reshape(shape), axis=axis)
            value += 0.5 * stiffness * np.vdot(stretch, stretch)
            _add_spread(gradient.reshape(shape), stiffness * stretch, axis)
        return float(value), gradient

    return Large(fun, both, seeded().uniform(-1, 1, shape).ravel())


def completion(n: int, rank: int = 5, seen_per_row: int = 40, ridge: float = 0.1) -> Large:
    """Two factors of a square matrix, fitted to some noisy entries. Rotations of both are redundant."""
    rng, side = seeded(), n // (2 * rank)
    rows, columns = np.repeat(np.arange(side), seen_per_row), rng.integers(side, size=side * seen_per_row)
    left, right = rng.normal(size=(2, side, rank))
    seen = np.sum(left[rows] * right[columns], axis=1) + rng.normal(0, 0.1, rows.size)
    misfits = sparse.csr_array((seen.copy(), columns, seen_per_row * np.arange(side + 1)), shape=(side, side))
    # Both matrices hold the same array of entries.
    transposed = misfits.T

    def fun(x: Array) -> Any:
        U, V = x.reshape(2, side, rank)
        return 0.5 * np.sum((np.sum(U[rows] * V[columns], axis=1) - seen) ** 2) + 0.5 * ridge * np.sum(x**2)

    def both(x: Array) -> tuple[float, Array]:
        U, V = x.reshape(2, side, rank)
        misfits.data[:] = misfit = np.einsum("ij,ij->i", U.take(rows, 0), V.take(columns, 0)) - seen
        gradient = np.concatenate([misfits @ V, transposed @ U]).ravel() + ridge * x
        return 0.5 * float(misfit @ misfit + ridge * (x @ x)), gradient

    return Large(fun, both, rng.normal(0, 0.3, 2 * side * rank))


def norm_penalty(n: int) -> Large:
    """A separable sum plus (|x|^2 - c)^2, whose Hessian is dense: a diagonal and one outer product."""
    rng = seeded()
    weights, targets, c = rng.uniform(1, 10, n), rng.normal(size=n), 0.25 * n

    def fun(x: Array) -> Any:
        return np.sum(weights * (x - targets) ** 2) + (x @ x - c) ** 2

    def both(x: Array) -> tuple[float, Array]:
        offset, excess = x - targets, x @ x - c
        pull = weights * offset
        return float(pull @ offset + excess**2), 2 * pull + 4 * excess * x

    return Large(fun, both, np.ones(n))


def minimal_surface(n: int) -> Large:
    """The area of a film on a wavy square frame. Ill-conditioned as a Laplacian is, in proportion to n."""
    side = round(n**0.5)
    row, column = np.ogrid[0 : 1 : (side + 2) * 1j, 0 : 1 : (side + 2) * 1j]
    # Heights are in units of the mesh's width.
    frame = 0.1 * side * (np.sin(2 * np.pi * row) + np.cos(3 * np.pi * column))
    frame[1:-1, 1:-1] = 0

    def fun(x: Array) -> Any:
        u = frame + np.pad(x.reshape(side, side), 1)
        return np.sum(np.sqrt(1 + (u[1:, :-1] - u[:-1, :-1]) ** 2 + (u[:-1, 1:] - u[:-1, :-1]) ** 2))

    def both(x: Array) -> tuple[float, Array]:
        u = frame.copy()
        u[1:-1, 1:-1] = x.reshape(side, side)
        area, gradient = _total_slope(u, 1.0)
        return area, gradient[1:-1, 1:-1].ravel()

    return Large(fun, both, np.zeros(side * side))


def unscaled_regression(n: int, per_row: int = 10, spread: float = 100.0) -> Large:
    """Robust sparse regression, ill-conditioned because the units of its features differ by `spread`."""
    rng, samples = seeded(), 4 * n
    units = np.geomspace(1, spread, n)
    rows, columns = np.repeat(np.arange(samples), per_row), rng.integers(n, size=samples * per_row)
    X = sparse.csr_array((rng.normal(size=rows.size) * units[columns], (rows, columns)), shape=(samples, n))
    y, transposed = X @ (rng.normal(size=n) / units) + 0.3 * rng.standard_t(3, samples), X.T

    def fun(w: Array) -> Any:
        return np.sum(np.sqrt(1 + (X @ w - y) ** 2))

    def both(w: Array) -> tuple[float, Array]:
        misfit = X @ w - y
        loss = np.sqrt(1 + misfit * misfit)
        return loss.sum(), transposed @ (misfit / loss)

    return Large(fun, both, np.zeros(n))


class Kind(NamedTuple):
    """A builder, and the size at which it is benchmarked."""

    build: Callable[[int], Large]
    size: int


SEVEN_KINDS = {
    "chain": Kind(chain, 1_000_000),
    "dense_logistic": Kind(dense_logistic, 2_000),
    "denoising": Kind(denoising, 16_384),
    "double_well_field": Kind(double_well_field, 13_824),
    "completion": Kind(completion, 1_400),
    "text_logistic": Kind(text_logistic, 20_000),
    "norm_penalty": Kind(norm_penalty, 10_000),
}
LARGE = SEVEN_KINDS | {
    "minimal_surface": Kind(minimal_surface, 16_384),
    "unscaled_regression": Kind(unscaled_regression, 5_000),
}
