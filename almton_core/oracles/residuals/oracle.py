"""The oracle for half a sum of squares. Its Hessian is J'J plus the residuals' own curvature."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dposv

from almton_core.arrays import Array
from almton_core.errors import unless_undefined
from almton_core.linalg.third import zero_third
from almton_core.linalg.vectors import EPS, TINY, dot, norm, typical_size
from almton_core.models.gauss_newton import weighted
from almton_core.models.model import Model
from almton_core.models.sum_of_squares import TrueFitModel
from almton_core.oracles.residuals.differences import OFFSET, Differences, Sample
from almton_core.taylor.evaluator import Evaluator
from almton_core.taylor.extended import ExtendedOracle
from almton_core.taylor.residuals import Residuals
from almton_core.taylor.scope import current_scope

# Residuals below this share of the terms that make them up are rounding, and add nothing to the Hessian.
NO_CURVATURE = 10.0 * EPS
# Noise in f beyond this share of it is not stated. The verdict measures it, with more care.
COARSEST = 1e-10
# No accuracy is stated as worse than this: it would excuse any mismatch.
WORST_ACCURACY = 1e-3
# A difference of the user's Jacobian moves the residuals by this share of them, but the variable by no less
# and no more than these shares of its size.
RESIDUAL_SHARE, SHORTEST, LONGEST = 1e-5, 1e3 * EPS, 1e-6
# The relative error of such a difference.
SUPPLIED_CURVATURE = 1e-5


class _Anchor(NamedTuple):
    """The last point with a true Hessian."""

    x: Array
    jacobian: Any
    curvature: Any
    hessian: Any
    steps: Array

    def holds_at(self, x: Array) -> bool:
        """Within the steps of its differences, the curvature corrects the gradient well enough."""
        return bool((np.abs(x - self.x) <= self.steps).all())


class ResidualOracle(ExtendedOracle):
    """Serves one fit, from a function for the Jacobian or else from differences."""

    name = "residuals"

    def __init__(
        self, residuals: Residuals, differences: Differences, jacobian: Callable[[Array], Any] | None
    ) -> None:
        self.residuals, self.by_values = residuals, jacobian is None
        self._differences = differences
        self._jacobian = jacobian or residuals.jacobian
        self._anchor: _Anchor | None = None
        self._latest: tuple[bytes, Array, Sample] | None = None

    def own_model(self, evaluator: Evaluator, x: Array, value: float) -> tuple[str, Model]:
        return "newton", TrueFitModel(evaluator, x, value, self.knows_hessian)

    def value(self, x: Array) -> float:
        current_scope().note(x, value := self.residuals.cost(self.residuals.at(x)))
        return value

    def knows_hessian(self, x: Array) -> bool:
        return self._anchor is not None and self._anchor.holds_at(x)

    def _pull(self, r: Array) -> Array:
        """The cost's slope in each residual."""
        return r if self.residuals.loss is None else self.residuals.loss.derivatives(r)[0]

    def gradient(self, x: Array) -> Array:
        anchor = self._anchor
        if self.by_values and anchor is not None and anchor.holds_at(x):
            return np.asarray(
                self._pull(self.residuals.at(x)) @ anchor.jacobian + anchor.curvature @ (x - anchor.x)
            )
        r, sample = self._sample(x)
        return np.asarray(self._pull(r) @ sample.jacobian)

    def hessian(self, x: Array) -> Any:
        if self._anchor is not None and self.knows_hessian(x):
            return self._anchor.hessian
        r, sample = self._sample(x)
        squares = sample.jacobian.T @ sample.jacobian
        diagonal = squares.diagonal()
        steps = self._steps(x, r, sample, diagonal)
        if self.residuals.loss is None:
            left = _left_over(x, r, sample.jacobian, squares, steps)
        else:
            left, bends, _ = self.residuals.loss.derivatives(r)
            squares = weighted(sample.jacobian.T, bends) @ sample.jacobian
            squares = 0.5 * (squares + squares.T)
        if norm(left) <= NO_CURVATURE * norm(np.sqrt(diagonal) * np.minimum(np.abs(x), OFFSET)):
            curvature = 0.0 * squares
        elif self.by_values:
            curvature = self._from_values(x, r, left, sample, diagonal)
        else:
            curvature = self._from_jacobians(x, left, steps, sample.jacobian, diagonal)
        self._anchor = _Anchor(x.copy(), sample.jacobian, curvature, squares + curvature, steps)
        return self._anchor.hessian

    def hessian_product(self, x: Array) -> Callable[[Array], Array]:
        product: Callable[[Array], Array] = self.hessian(x).__matmul__
        return product

    def third(self, x: Array) -> Any:
        return zero_third(x.size)

    def _sample(self, x: Array) -> tuple[Array, Sample]:
        if self._latest is None or self._latest[0] != x.tobytes():
            r = self.residuals.at(x)
            sample = (
                self._differences.accurate(x, r)
                if self.by_values
                else Sample(self._jacobian(x), EPS * np.abs(r), {})
            )
            self._latest = x.tobytes(), r, sample
        return self._latest[1:]

    def _steps(self, x: Array, r: Array, sample: Sample, diagonal: Array) -> Array:
        """The length of the difference in each variable."""
        if self.by_values:
            steps = np.zeros(x.size)
            steps[[*sample.columns]] = [abs(column.step) for column in sample.columns.values()]
            return steps
        size = np.maximum(np.abs(x), typical_size(self.residuals.objective.x0))
        return np.fmax(np.fmin(RESIDUAL_SHARE * norm(r) / np.sqrt(diagonal), LONGEST * size), SHORTEST * size)

    def _from_values(self, x: Array, r: Array, weights: Array, sample: Sample, diagonal: Array) -> Array:
        """The sum of the residuals' Hessians, with these weights."""
        curvature = self._differences.curvature(x, r, weights, sample)
        # Beside an edge of the domain that no bound marks, a pair of steps may cross it.
        curvature[~np.isfinite(curvature)] = 0.0
        noise, error = norm(r * sample.noise), EPS
        for j, column in sample.columns.items():
            if 0.0 < column.size < math.inf:
                # Four values make a mixed difference, on one side.
                own = abs(curvature[j, j])
                blur = 2.0 * noise / column.step / column.step + min(column.bend, 1.0) * own
                error = max(error, blur / (diagonal[j] + own + TINY))
        self.precision = min(max(noise / (0.5 * dot(r, r) + TINY), EPS), COARSEST)
        self.hessian_accuracy = min(error, WORST_ACCURACY)
        return curvature

    def _from_jacobians(self, x: Array, weights: Array, steps: Array, jacobian: Any, diagonal: Array) -> Any:
        """The same from the changes in the user's Jacobian. It stays sparse if that is."""
        box = current_scope().box
        moves = steps if box is None else box.inward(x, steps)
        is_sparse, centre, rows = sparse.issparse(jacobian), weights @ jacobian, []
        for j in range(x.size):
            row = np.zeros(x.size)
            for move in (moves[j], -moves[j]):
                (point := x.copy())[j] += move
                moved = None if point[j] == x[j] else unless_undefined(self._jacobian, point, None)
                if moved is not None and math.isfinite((change := weights @ moved - centre)[j]):
                    row = np.where(np.isfinite(change), change, 0.0) / (point[j] - x[j])
                    break
            rows.append(sparse.csr_array(row[None]) if is_sparse else row)
        matrix = sparse.vstack(rows, format="csr") if is_sparse else np.array(rows)
        own = np.abs(matrix.diagonal())
        self.hessian_accuracy = SUPPLIED_CURVATURE * float(np.nan_to_num(own / (diagonal + own + TINY)).max())
        return 0.5 * (matrix + matrix.T)


def _left_over(x: Array, r: Array, jacobian: Any, squares: Any, steps: Array) -> Array:
    """The residuals after the Gauss-Newton step, if the Hessian will be used at its end; or else r.

    In an ill-conditioned fit, even so short a step changes their curvature by more than the least eigenvalue.
    """
    if not isinstance(squares, np.ndarray):
        return r
    box, gradient = current_scope().box, r @ jacobian
    if box is not None and (held := box.held(x, gradient)).any():
        squares, gradient = np.where(held | held[:, None], np.eye(x.size), squares), gradient * ~held
    _, uphill, failed = dposv(squares, gradient)
    is_short = not failed and (np.abs(uphill) <= steps).all()
    return np.asarray(r - jacobian @ uphill) if is_short else r
