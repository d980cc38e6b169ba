"""The oracle with which the general loop takes a fit.

Its Hessian is J'J plus the residuals' own curvature.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dposv

from almton_core.arrays import Array
from almton_core.errors import unless_undefined
from almton_core.fitting.fitter import Fitter
from almton_core.fitting.functions import Functions
from almton_core.fitting.report import in_parameters
from almton_core.fitting.wide import weighted
from almton_core.linalg.third import zero_third
from almton_core.linalg.vectors import EPS, TINY, dot, norm, typical_size
from almton_core.models.model import Model
from almton_core.models.sum_of_squares import TrueFitModel
from almton_core.problem.losses import Loss, cost_of
from almton_core.problem.scope import current_scope
from almton_core.taylor.evaluator import Evaluator
from almton_core.taylor.extended import ExtendedOracle

# Residuals below this many noise levels add nothing to the Hessian.
NO_CURVATURE = 10.0
# Noise in f beyond this share of it is not stated. The verdict measures it, with more care.
COARSEST = 1e-10
# No accuracy is stated as worse than this: it would excuse any mismatch.
WORST_ACCURACY = 1e-3
# A Hessian holds while the residuals move by less than this share of them, and each variable by no less and
# no more than these shares of its size. That is also the step of a difference of the user's Jacobian.
RESIDUAL_SHARE = 1e-5
SHORTEST, LONGEST = 1e3 * EPS, 1e-6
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
        """Within the steps, the curvature corrects the gradient well enough."""
        return bool((np.abs(x - self.x) <= self.steps).all())


class ResidualOracle(ExtendedOracle):
    """Serves one fit. Unless its functions have a Jacobian, the `fitter` takes the differences."""

    name = "residuals"

    def __init__(self, functions: Functions, loss: Loss | None, fitter: Fitter, x0: Array) -> None:
        self.by_values = not functions.has_jacobian
        self._functions = functions
        self._loss = loss
        self._fitter = fitter
        self._typical = typical_size(x0)
        self._anchor: _Anchor | None = None
        self._latest: tuple[bytes, Array, Any] | None = None

    def own_model(self, evaluator: Evaluator, x: Array, value: float) -> tuple[str, Model]:
        return "newton", TrueFitModel(evaluator, x, value, self.knows_hessian)

    def value(self, x: Array) -> float:
        current_scope().note(x, value := cost_of(self._functions.at(x), self._loss))
        return value

    def knows_hessian(self, x: Array) -> bool:
        return self._anchor is not None and self._anchor.holds_at(x)

    def _pull(self, r: Array) -> Array:
        """The cost's slope in each residual."""
        return r if self._loss is None else self._loss.derivatives(r)[0]

    def gradient(self, x: Array) -> Array:
        anchor = self._anchor
        if self.by_values and anchor is not None and anchor.holds_at(x):
            pull = self._pull(self._functions.at(x))
            return np.asarray(pull @ anchor.jacobian + anchor.curvature @ (x - anchor.x))
        r, jacobian = self._linearized(x)
        return np.asarray(self._pull(r) @ jacobian)

    def hessian(self, x: Array) -> Any:
        if self._anchor is not None and self.knows_hessian(x):
            return self._anchor.hessian
        r, jacobian = self._linearized(x)
        squares = jacobian.T @ jacobian
        diagonal = squares.diagonal()
        size = np.maximum(np.abs(x), self._typical)
        steps = np.fmax(
            np.fmin(RESIDUAL_SHARE * norm(r) / np.sqrt(diagonal), LONGEST * size), SHORTEST * size
        )
        if self._loss is None:
            left = _left_over(x, r, jacobian, squares, steps)
        else:
            left, bends = self._loss.derivatives(r)
            squares = weighted(jacobian.T, bends) @ jacobian
            squares = 0.5 * (squares + squares.T)
        if norm(left) <= NO_CURVATURE * EPS * norm(np.sqrt(diagonal) * np.minimum(np.abs(x), self._typical)):
            curvature = 0.0 * squares
        elif self.by_values:
            curvature = self._from_values(r, left, squares)
        else:
            curvature = self._from_jacobians(x, left, steps, jacobian, diagonal)
        self._anchor = _Anchor(x.copy(), jacobian, curvature, squares + curvature, steps)
        return self._anchor.hessian

    def hessian_product(self, x: Array) -> Callable[[Array], Array]:
        product: Callable[[Array], Array] = self.hessian(x).__matmul__
        return product

    def third(self, x: Array) -> Any:
        return zero_third(x.size)

    def _linearized(self, x: Array) -> tuple[Array, Any]:
        if self._latest is None or self._latest[0] != x.tobytes():
            if self.by_values:
                self._fitter.move_to(x)
                self._latest = x.tobytes(), self._fitter.residuals, self._fitter.jacobian().T
            else:
                self._latest = x.tobytes(), self._functions.at(x), self._functions.jacobian(x)
        return self._latest[1:]

    def _from_values(self, r: Array, weights: Array, squares: Array) -> Array:
        """The sum of the residuals' Hessians, with these weights."""
        along_axes, axes, error = self._fitter.differenced_curvature(weights)
        # Beside an edge of the domain that no bound marks, a pair of steps may cross it.
        along_axes[~np.isfinite(along_axes)] = 0.0
        noise = error * norm(r) / math.sqrt(r.size)
        whole = np.abs(along_axes.diagonal()) + ((axes @ squares) * axes).sum(axis=1)
        self.precision = min(max(noise / (0.5 * dot(r, r) + TINY), EPS), COARSEST)
        # Four values make a mixed difference.
        blur = np.max(2.0 * noise / whole[whole > 0.0], initial=SUPPLIED_CURVATURE**2)
        self.hessian_accuracy = min(blur, WORST_ACCURACY)
        return in_parameters(along_axes, axes)

    def _from_jacobians(self, x: Array, weights: Array, steps: Array, jacobian: Any, diagonal: Array) -> Any:
        """The same from the changes in the user's Jacobian. It stays sparse if that is."""
        box = current_scope().box
        moves = steps if box is None else box.inward(x, steps)
        is_sparse, centre, rows = sparse.issparse(jacobian), weights @ jacobian, []
        for j in range(x.size):
            row = np.zeros(x.size)
            for move in (moves[j], -moves[j]):
                (point := x.copy())[j] += move
                moved = None if point[j] == x[j] else unless_undefined(self._functions.jacobian, point, None)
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
