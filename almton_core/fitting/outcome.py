"""From a finished fit to its result, with the errors of its parameters."""

import math
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse

from almton_core.arrays import Array, Mask
from almton_core.fit_result import FitResult
from almton_core.fitting.course import Ending
from almton_core.fitting.error_bars import runaways
from almton_core.fitting.problem import Point, Problem, Slopes
from almton_core.linalg.compiled.fit_steps import inverse_of_squares
from almton_core.linalg.covariance import of_jacobian
from almton_core.linalg.matrices import as_symmetric
from almton_core.linalg.spectrum import lowest_eigenvalue
from almton_core.linalg.vectors import EPS, largest
from almton_core.models.gauss_newton import weighted
from almton_core.result import Status

# Up to this many parameters the errors are worked out at once. Beyond it they wait until they are read.
FEW_PARAMETERS = 50
# A parameter's slope vanishes if J'J gives less than this share of its curvature, as for c in c**2 at 0.
VANISHING = 1e-4


def add_fit_fields(result: FitResult, problem: Problem, point: Point, ending: Ending, slopes: Slopes) -> None:
    """The fields that rest on the Jacobian. None of them calls the user's functions."""
    x, matrix, shape = point.x, slopes.matrix, problem.residuals.objective.shape
    box, free = problem.residuals.box, problem.off_bounds(x)
    gradient = matrix @ point.r
    if problem.residuals.loss is not None:
        # SciPy's Jacobian and covariance under a loss: those of the cost's own Gauss-Newton Hessian.
        pull, bends = problem.derivatives(point.r)
        gradient, matrix = matrix @ pull, weighted(matrix, np.sqrt(np.maximum(bends, EPS)))
    is_dense = isinstance(matrix, np.ndarray)
    squares = hessian = matrix @ matrix.T
    silent = ending.silent
    if is_dense and (newton := ending.newton) is not None:
        hessian = squares + newton.frame.T @ newton.curvature @ newton.frame
        silent = squares.diagonal() < VANISHING * hessian.diagonal()

    def covariance() -> Array:
        if not ending.is_best:
            return np.full((x.size, x.size), math.nan)
        dense = slopes._replace(matrix=matrix if is_dense else matrix.toarray())
        return _covariance(
            problem, point, dense, free, silent, may_run_away=ending.status is not Status.CONVERGED
        )

    result.update(
        grad=gradient.reshape(shape),
        optimality=largest(gradient * free),
        on_bound=~free.reshape(shape),
        active_mask=np.zeros(shape, int) if box is None else box.sides(x).reshape(shape),
        jac=sparse.csr_array(matrix.T) if problem.is_sparse else matrix.T,
        hess=hessian if ending.general is None else ending.general.hess,
    )
    if x.size <= FEW_PARAMETERS:
        variances = result.setdefault("covariance", covariance()).diagonal()
        result.update(
            errors=np.sqrt(variances).reshape(shape), undetermined=np.isinf(variances).reshape(shape)
        )
    else:
        result.defer("covariance", later := cache(covariance))
        result.defer("errors", lambda: np.sqrt(later().diagonal()).reshape(shape))
        result.defer("undetermined", lambda: np.isinf(later().diagonal()).reshape(shape))
    result.defer("min_eigenvalue", lambda whole=result["hess"]: _lowest(whole, free))  # type: ignore[misc]


def _lowest(hessian: Any, free: Mask) -> float:
    if not (free.any() and abs(hessian).sum() < math.inf):
        return math.nan if free.any() else math.inf
    return lowest_eigenvalue(as_symmetric(hessian[free][:, free]))


def _covariance(
    problem: Problem, point: Point, slopes: Slopes, free: Mask, silent: Mask | None, *, may_run_away: bool
) -> Array:
    """A `silent` parameter gets an infinite variance, and those of the others treat it as fixed."""
    matrix, nullity, rank = slopes.matrix, slopes.nullity, int(np.count_nonzero(free))
    if silent is not None and silent.any():
        matrix = matrix * ~silent[:, None]
    inverse, is_regular = inverse_of_squares(matrix, free, slopes.accuracy, 1.0)
    if nullity or not is_regular:
        with np.errstate(all="ignore"):
            inverse, rank = of_jacobian(matrix.T, slopes.accuracy, nullity, free)
    if problem.absolute:
        pass
    elif point.r.size > rank and is_regular and not nullity:
        inverse *= 2.0 * point.cost / (point.r.size - rank)
    else:
        finite, freedom = np.isfinite(inverse), point.r.size - rank
        inverse[finite] = inverse[finite] * (2.0 * point.cost / freedom) if freedom else math.inf
    if may_run_away:
        gone = runaways(problem, point.x, np.sqrt(inverse.diagonal()))
        inverse[np.outer(gone, free) | np.outer(free, gone)] = math.inf
    return inverse
