"""The functions of a matrix in numpy.linalg and scipy.linalg, and SciPy's distances."""

import math
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from almton_core.models.costs import FLOP
from almton_core.oracles.graph import factorizations
from almton_core.oracles.graph.factorizations import LOWER, UPPER, WHOLE
from almton_core.oracles.tracing.dispatch import as_array, record
from almton_core.oracles.tracing.products import product
from almton_core.oracles.tracing.traced import FUNCTIONS, Traced

# Padé's approximant of this degree is exact to rounding up to a norm of 5.37 (Higham, 2005).
PADE_DEGREE, PADE_NORM = 13, 4.0
# The work of SciPy's expm apart from its arithmetic, and that arithmetic for each cubed row.
EXPM_CALL, EXPM_FLOPS = 12_000.0, 20.0


def _square(a: Any) -> Any:
    a = as_array(a)
    if a.ndim < 2 or a.shape[-1] != a.shape[-2]:
        raise np.linalg.LinAlgError("The last two axes of the array must be square.")
    return a


def solve(a: Any, b: Any, part: bool | None = WHOLE) -> Any:
    a, b = _square(a), as_array(b)
    if b.ndim == 1:
        return solve(a, b[:, None], part)[..., 0]
    if part is not WHOLE and max(a.ndim, b.ndim) > 2:
        raise TypeError("stacks of triangular systems")
    compute = np.linalg.solve if part is WHOLE else partial(scipy.linalg.solve_triangular, lower=part)
    if not isinstance(a, Traced):
        return product(compute(a, np.eye(a.shape[-1])), b)
    return record(partial(factorizations.solve, part=part), compute, a, b)


def inv(a: Any) -> Any:
    return record(factorizations.inverse, np.linalg.inv, _square(a))


def det(a: Any) -> Any:
    return record(factorizations.determinant, np.linalg.det, _square(a))


class _LogDeterminant(NamedTuple):
    sign: Any
    logabsdet: Any


def _slogdet(a: Any) -> _LogDeterminant:
    sign = record(factorizations.determinant_sign, lambda m: np.linalg.slogdet(m)[0], _square(a))
    return _LogDeterminant(sign, record(factorizations.log_determinant, lambda m: np.linalg.slogdet(m)[1], a))


def cholesky(a: Any, *, upper: bool = False) -> Any:
    if upper:
        return cholesky(_square(a).mT).mT
    return record(factorizations.cholesky, np.linalg.cholesky, _square(a))


class _Eigen(NamedTuple):
    eigenvalues: Any
    eigenvectors: Any


def eigvalsh(a: Any, UPLO: str = "L") -> Any:
    a = _square(a) if UPLO.upper() == "L" else _square(a).mT
    return record(lambda node: factorizations.eigh(node)[0], np.linalg.eigvalsh, a)


def eigh(a: Any, UPLO: str = "L") -> _Eigen:
    a = _square(a) if UPLO.upper() == "L" else _square(a).mT
    vectors = record(lambda node: factorizations.eigh(node)[1], lambda m: np.linalg.eigh(m)[1], a)
    return _Eigen(eigvalsh(a), vectors)


def _matrix_power(a: Any, n: int) -> Any:
    factor = inv(a) if n < 0 else _square(a)
    return (
        reduce(product, [factor] * abs(n)) if n else np.broadcast_to(np.eye(factor.shape[-1]), factor.shape)
    )


def _squarings(a: Any) -> int:
    """In steps of two, so that the count seldom changes."""
    norm = float(np.abs(a).sum(-2).max())
    return 2 * math.ceil(math.log(norm / PADE_NORM, 4)) if PADE_NORM < norm < math.inf else 0


def expm(A: Any) -> Any:
    """By scaling and squaring, whose own derivatives are as exact as it is."""
    if not isinstance(a := _square(A), Traced):
        return scipy.linalg.expm(a)
    m, squarings, before = PADE_DEGREE, a.decided(_squarings, None), a.tape.work
    a, eye = a * 0.5**squarings, np.eye(a.shape[-1])
    square = a @ a

    def half(parity: int) -> Any:
        top, *others = [math.comb(m, k) / math.perm(2 * m, k) for k in range(m - 1 + parity, -1, -2)]
        return reduce(lambda total, c: square @ total + c * eye, others, top * eye)

    even, odd = half(0), a @ half(1)
    result = reduce(lambda power, _: power @ power, range(squarings), solve(even - odd, even + odd))
    # The real function makes one call in place of all these.
    a.tape.add_overhead(min(0.0, EXPM_CALL + FLOP * EXPM_FLOPS * a.size * a.shape[-1] + before - a.tape.work))
    return result


def _symmetric(a: Any, lower: bool) -> Any:
    return np.tril(a) + np.tril(a, -1).mT if lower else np.triu(a) + np.triu(a, 1).mT


def _scipy_solve(
    a: Any, b: Any, lower: bool = False, overwrite_a: bool = False, overwrite_b: bool = False,
    check_finite: bool = True, assume_a: str | None = None, transposed: bool = False,
) -> Any:  # fmt: skip
    a = _square(a)
    if assume_a in ("sym", "symmetric", "her", "hermitian", "pos", "positive definite"):
        a = _symmetric(a, lower)
    elif assume_a in ("lower triangular", "upper triangular"):
        a = np.tril(a) if assume_a.startswith("lower") else np.triu(a)
    elif assume_a not in (None, "gen", "general"):
        raise TypeError(f"assume_a={assume_a!r}")
    return solve(a.mT if transposed else a, b)


def _solve_triangular(
    a: Any, b: Any, trans: Any = 0, lower: bool = False, unit_diagonal: bool = False,
    overwrite_b: bool = False, check_finite: bool = True,
) -> Any:  # fmt: skip
    a = _square(a)
    if unit_diagonal:
        a = np.where(np.eye(a.shape[-1], dtype=bool), 1.0, a)
    return solve(a, b, bool(lower)) if trans in (0, "N") else solve(a.mT, b, not lower)


def _scipy_cholesky(a: Any, lower: bool = False, overwrite_a: bool = False, check_finite: bool = True) -> Any:
    return cholesky(a, upper=not lower)


def _cho_solve(c_and_lower: Any, b: Any, overwrite_b: bool = False, check_finite: bool = True) -> Any:
    factor = _square(c_and_lower[0]) if c_and_lower[1] else _square(c_and_lower[0]).mT
    return solve(factor.mT, solve(factor, b, LOWER), UPPER)


def _scipy_eigh(a: Any, *, lower: bool = True, eigvals_only: bool = False, check_finite: bool = True) -> Any:
    return (eigvalsh if eigvals_only else eigh)(a, "L" if lower else "U")


def _distance(differences: Any, metric: str) -> Any:
    if metric == "cityblock":
        return np.sum(np.abs(differences), -1)
    if metric not in ("euclidean", "sqeuclidean"):
        raise TypeError(f"metric={metric!r}")
    squares = np.sum(differences**2, -1)
    return np.sqrt(squares) if metric == "euclidean" else squares


def _pdist(X: Any, metric: str = "euclidean") -> Any:
    i, j = np.triu_indices(len(X := as_array(X)), 1)
    return _distance(X[i] - X[j], metric)


def _squareform(X: Any, force: str = "no", checks: bool = True) -> Any:
    from scipy.spatial.distance import squareform

    if (X := as_array(X)).ndim == 2:
        return X[np.triu_indices(len(X), 1)]
    return np.concatenate([np.zeros(1), X])[squareform(np.arange(1, X.size + 1), force)]


FUNCTIONS.update(
    {
        np.linalg.solve: lambda a, b: solve(a, b),
        np.linalg.inv: inv,
        np.linalg.det: det,
        np.linalg.slogdet: _slogdet,
        np.linalg.cholesky: cholesky,
        np.linalg.eigh: eigh,
        np.linalg.eigvalsh: eigvalsh,
        np.linalg.matrix_power: _matrix_power,
    }
)
IN_SCIPY_LINALG: dict[str, Any] = {
    "solve": _scipy_solve,
    "solve_triangular": _solve_triangular,
    "inv": lambda a, overwrite_a=False, check_finite=True: inv(a),
    "det": lambda a, overwrite_a=False, check_finite=True: det(a),
    "cholesky": _scipy_cholesky,
    "cho_factor": lambda a, lower=False, *args, **options: (
        _scipy_cholesky(a, lower, *args, **options),
        lower,
    ),
    "cho_solve": _cho_solve,
    "eigh": _scipy_eigh,
    "eigvalsh": lambda a, *, lower=True, check_finite=True: _scipy_eigh(a, lower=lower, eigvals_only=True),
    "expm": expm,
}
IN_SCIPY_DISTANCE: dict[str, Any] = {
    "pdist": _pdist,
    "cdist": lambda XA, XB, metric="euclidean": _distance(as_array(XA)[:, None] - as_array(XB), metric),
    "squareform": _squareform,
    "euclidean": lambda u, v: _distance(as_array(u) - as_array(v), "euclidean"),
}
