"""Gradient descent, three Newton methods, and the unregularized third-order Newton method."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg.lapack import dgesv, dposv

from almton_comparators.methods.interface import VANISHED, Counted, Iterates, Limits, Outcome, follow, noise
from almton_core import CubicLocalMinOracle, cubic_local_min
from almton_core.arrays import Array
from almton_core.linalg.vectors import all_finite, norm

# The usual share of the slope that a line search demands.
ARMIJO = 1e-4
# Enough halvings to bring a step taken on the least curvature allowed down to rounding.
MAX_HALVINGS = 100
# The least curvature in a modified Hessian, relative to the largest (or to 1 if that is more).
CURVATURE_FLOOR = 1e-8


@dataclass(frozen=True)
class GradientDescent:
    """A fixed step, with no line search."""

    step: float

    def __call__(self, problem: Counted, x0: Array, limits: Limits) -> Outcome:
        return follow(self._iterates(problem, x0), limits)

    def _iterates(self, problem: Counted, x: Array) -> Iterates:
        while all_finite(x):
            gradient = problem.jac(x)
            yield x, gradient
            x = x - self.step * gradient
        return "The iterates diverged."


def full_step_newton(problem: Counted, x0: Array, limits: Limits) -> Outcome:
    """x - H^-1 g, wherever that leads."""

    def iterates(x: Array) -> Iterates:
        while True:
            gradient = problem.jac(x)
            yield x, gradient
            _, _, step, singular = dgesv(problem.hess(x), gradient)
            if singular or not all_finite(x := x - step):
                return "The Hessian is singular."

    return follow(iterates(x0), limits)


@dataclass(frozen=True)
class LineSearchNewton:
    """Newton's method with backtracking. Where H is not definite, its eigenvalues are replaced by their
    sizes, and with `negative_curvature` the lowest eigenvector is added to the direction."""

    negative_curvature: bool

    def __call__(self, problem: Counted, x0: Array, limits: Limits) -> Outcome:
        return follow(self._iterates(problem, x0), limits)

    def _iterates(self, problem: Counted, x: Array) -> Iterates:
        value = problem.fun(x)
        while True:
            gradient = problem.jac(x)
            yield x, gradient
            if not all_finite(hessian := problem.hess(x)):
                return "The Hessian is not finite."
            step = self._direction(gradient, hessian)
            for _ in range(MAX_HALVINGS):
                reached = problem.fun(trial := x + step)
                if reached <= value + ARMIJO * gradient.dot(step) + noise(value):
                    break
                step = 0.5 * step
            else:
                return "The line search found no lower point."
            if np.array_equal(trial, x):
                return VANISHED
            x, value = trial, reached

    def _direction(self, gradient: Array, hessian: Array) -> Array:
        _, newton, not_definite = dposv(hessian, -gradient)
        if not not_definite:
            return np.asarray(newton)
        values, vectors = np.linalg.eigh(hessian)
        floor = CURVATURE_FLOOR * max(1.0, -values[0], values[-1])
        slopes = gradient.dot(vectors)
        weights = -slopes / np.maximum(np.abs(values), floor)
        if self.negative_curvature and values[0] < -floor:
            weights[0] += np.copysign(norm(weights), -slopes[0])
        return np.asarray(vectors.dot(weights))


@dataclass(frozen=True)
class Uton:
    """Silina and Zhang's method: go to the strict local minimizer of the Taylor cubic, if it has one."""

    backend: str | CubicLocalMinOracle = "direct"

    def __call__(self, problem: Counted, x0: Array, limits: Limits) -> Outcome:
        outcome = follow(self._iterates(problem, x0), limits)
        return replace(outcome, nsub=problem.ntev)

    def _iterates(self, problem: Counted, x: Array) -> Iterates:
        while True:
            gradient = problem.jac(x)
            yield x, gradient
            solution = cubic_local_min(gradient, problem.hess(x), problem.third(x), backend=self.backend)
            if solution.step is None:
                return f"No strict local minimizer of the cubic was found: {solution.outcome}."
            x = x + solution.step
