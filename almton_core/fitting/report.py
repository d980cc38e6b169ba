"""From the engine's ending to a finding in words, and to the fields of a result."""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular

from almton_core.arrays import Array, Mask
from almton_core.fit_result import FitResult
from almton_core.fitting.fitter import Fitter
from almton_core.fitting.wide import weighted
from almton_core.linalg.covariance import of_jacobian
from almton_core.linalg.matrices import as_symmetric
from almton_core.linalg.spectrum import lowest_eigenvalue
from almton_core.linalg.vectors import EPS, largest
from almton_core.problem.box import Box
from almton_core.problem.counts import SOFTENING
from almton_core.verdict.findings import Finding

# What a result says of a fit that the engine has made by itself. It solves no cubic subproblem.
ENGINE_LABELS = {"model": "gauss-newton", "strategy": "levenberg-marquardt", "backend": "none"}
NO_COUNTS = {"nhev": 0, "ntev": 0, "nsub": 0}
# In the order of `Opening`.
OPENINGS = (
    "", "as {} grows", "as {} falls", "as {} goes to zero", "on both sides of {}", "with {} following",
)  # fmt: skip


def parameter_labels(names: Sequence[str] | None, n: int) -> list[str]:
    """The names of a curve's parameters, as far as its signature has them.

    Those of `least_squares` have none.
    """
    if names is None:
        return [f"x[{j}]" for j in range(n)]
    return [*names, *(f"p[{j}]" for j in range(len(names), n))][:n]


def finding_of(ending: str, *, is_counts: bool) -> Finding:
    return Finding.EDGE_OF_COUNTS if is_counts and ending == "EDGE" else Finding[ending]


def flat_finding(openings: Sequence[int], names: Sequence[str], *, is_best: bool) -> tuple[Finding, str]:
    """The finding of a fit that has ended as FLAT, and the words that say where it is level."""
    named = [
        [name for name, own in zip(names, openings, strict=True) if own == k] for k in range(len(OPENINGS))
    ]
    *leaders, followers = (
        OPENINGS[k].format(" and ".join(own) if k == len(OPENINGS) - 1 else " or ".join(own)) if own else ""
        for k, own in enumerate(named)
    )
    words = ", ".join(filter(None, [" and ".join(filter(None, leaders)), followers]))
    return Finding.RUNS_AWAY if is_best else Finding.ON_PLATEAU, words


def jacobian_fields(fitter: Fitter, box: Box | None, shape: tuple[int, ...], *, is_sparse: bool) -> FitResult:
    """The fields that rest on the Jacobian, but for the errors. None of them calls the user's functions."""
    x, r, matrix, loss = fitter.x, fitter.residuals, fitter.jacobian(), fitter.problem.loss
    sides = np.zeros(x.size, int) if box is None else box.sides(x)
    free, gradient = sides == 0, matrix @ r
    if loss is not None:
        # SciPy's Jacobian and covariance under a loss: those of the cost's own Gauss-Newton Hessian.
        pull, bends = loss.derivatives(r)
        gradient = matrix @ pull
        matrix = weighted(matrix, np.sqrt(np.maximum(bends, EPS)))
    hessian = matrix @ matrix.T
    if (known := fitter.known_curvature()) is not None:
        hessian += in_parameters(*known)
    fields = FitResult(
        grad=gradient.reshape(shape),
        optimality=largest(gradient * free),
        on_bound=~free.reshape(shape),
        active_mask=sides.reshape(shape),
        jac=sparse.csr_array(matrix.T) if is_sparse else matrix.T,
        hess=hessian,
    )
    fields.defer("min_eigenvalue", lambda: _lowest(hessian, free))
    return fields


def in_parameters(curvature: Array, axes: Array | None) -> Array:
    """A matrix along triangular axes, in the parameters. It is zero in those that have no axis."""
    if axes is None:
        return curvature
    used = np.ix_(*[axes.diagonal() != 0.0] * 2)
    whole = np.zeros_like(curvature)
    if axes[used].size:
        half = solve_triangular(axes[used], curvature[used], lower=True, check_finite=False)
        whole[used] = solve_triangular(axes[used], half.T, lower=True, check_finite=False)
    return 0.5 * (whole + whole.T)


def _lowest(hessian: Any, free: Mask) -> float:
    if not (free.any() and abs(hessian).sum() < math.inf):
        return math.nan if free.any() else math.inf
    block = hessian[free][:, free]
    return (
        float(np.linalg.eigvalsh(block)[0])
        if isinstance(block, np.ndarray)
        else lowest_eigenvalue(as_symmetric(block))
    )


def add_errors(result: FitResult, covariance: Array) -> None:
    variances = covariance.diagonal().reshape(result.x.shape)
    result.update(covariance=covariance, errors=np.sqrt(variances), undetermined=np.isinf(variances))


@np.errstate(all="ignore")
def unsoften(result: FitResult, is_zero: Mask) -> None:
    """Give the zero counts their true residuals and slopes. A mean of zero has no slope."""
    softened = result["fun"]
    result["fun"] = np.where(is_zero, np.sqrt(np.maximum(softened**2 - SOFTENING, 0.0)), softened)
    factors = np.where(is_zero, np.nan_to_num(softened / result["fun"], posinf=0.0), 1.0)
    result["jac"] = sparse.diags_array(factors) @ result["jac"]


def defer_errors(
    result: FitResult, jacobian: Any, accuracy: float, *, is_best: bool, is_absolute: bool
) -> None:
    """Those of a wide fit, which wait until they are read."""
    free, cost, shape = ~result.on_bound.ravel(), result.cost, result.x.shape

    @cache
    def covariance() -> Array:
        if not is_best:
            return np.full((free.size, free.size), math.nan)
        with np.errstate(all="ignore"):
            inverse, rank = of_jacobian(
                jacobian.toarray() if sparse.issparse(jacobian) else jacobian, accuracy, free
            )
        if not is_absolute:
            finite, freedom = np.isfinite(inverse), jacobian.shape[0] - rank
            inverse[finite] = inverse[finite] * (2.0 * cost / freedom) if freedom else math.inf
        return inverse

    result.defer("covariance", covariance)
    result.defer("errors", lambda: np.sqrt(covariance().diagonal()).reshape(shape))
    result.defer("undetermined", lambda: np.isinf(covariance().diagonal()).reshape(shape))
