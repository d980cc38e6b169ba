"""Adaptive regularization: AR2, and AR3 with AR2 as the solver of its subproblem."""

import math
from dataclasses import dataclass
from functools import cache
from typing import Protocol

import numpy as np

from almton_comparators.methods.interface import VANISHED, Counted, Iterates, Limits, Outcome, follow, noise
from almton_comparators.methods.secular import regularized_step
from almton_comparators.methods.updates import ETA_1, SIGMA_MIN, Line, interpolated_update, simple_update
from almton_comparators.problems.coordinates import seeded_normal
from almton_core import ThirdDerivative
from almton_core.arrays import Array
from almton_core.linalg.layouts import dense_layout
from almton_core.linalg.vectors import EPS, all_finite, norm
from almton_core.problem.objective import as_third

# The paper's first sigma for AR2, and its tolerance for AR3's subproblem.
SIGMA_0, INNER_TOLERANCE = 1.0, 1e-9
# Relative to |g|, that tolerance is kept above rounding, and low enough to call for a step.
INNER_FLOOR, INNER_CEILING = 100.0 * EPS, 0.1
INNER_ITERATIONS = 200
# A larger sigma would overflow in the subproblem. Rounding ends a run long before, unless x is zero.
SIGMA_MAX = 1e100


class Smooth(Protocol):
    def fun(self, x: Array, /) -> float: ...
    def jac(self, x: Array, /) -> Array: ...
    def hess(self, x: Array, /) -> Array: ...


def _ratio(value: float, reached: float, expected: float) -> float:
    """Actual over expected decrease. It tends to 1 as both sink into rounding, so sigma cannot run away."""
    slack = noise(value)
    if not (math.isfinite(reached) and expected + slack > 0.0):
        return -math.inf
    return (value - reached + slack) / (expected + slack)


def ar2(problem: Smooth, x0: Array, limits: Limits) -> Outcome:
    """AR2-Simple, with the global minimizer of each subproblem."""
    return follow(_ar2_iterates(problem, x0), limits)


def _ar2_iterates(problem: Smooth, x: Array) -> Iterates:
    value, g, H, sigma = problem.fun(x), problem.jac(x), None, SIGMA_0
    while True:
        yield x, g
        if H is None:
            H = problem.hess(x)
            if not all_finite(H):
                return "The Hessian is not finite."
        s = regularized_step(g, H, sigma)
        trial = x + s
        if sigma > SIGMA_MAX or trial.tobytes() == x.tobytes():
            return VANISHED
        reached = problem.fun(trial)
        rho = _ratio(value, reached, -float(s.dot(g + 0.5 * H.dot(s))))
        if rho >= ETA_1:
            x, value, g, H = trial, reached, problem.jac(trial), None
        sigma = simple_update(sigma, rho)


class QuarticModel:
    """g.s + s.Hs / 2 + T[s, s, s] / 6 + sigma |s|^4 / 4, as a problem in s."""

    def __init__(self, g: Array, H: Array, T: ThirdDerivative, sigma: float) -> None:
        self.g, self.H, self.T, self.sigma = g, H, T, sigma
        self._layout = dense_layout(g.size)
        self._at: Array | None = None

    def _visit(self, s: Array) -> None:
        # AR2 asks for the derivatives at the very array at which it last asked for the value.
        if s is not self._at:
            self._at, self._Ts = s, self.T.packed(s, self._layout).reshape(self.H.shape)
            self._Hs, self._Tss, self._square = self.H.dot(s), self._Ts.dot(s), float(s.dot(s))

    def terms(self, s: Array) -> tuple[float, float, float, float]:
        """The linear, quadratic and cubic terms at s, and |s|^4."""
        self._visit(s)
        a, b, c = float(s.dot(self.g)), float(s.dot(self._Hs)) / 2.0, float(s.dot(self._Tss)) / 6.0
        return a, b, c, self._square * self._square

    def fun(self, s: Array) -> float:
        a, b, c, quartic = self.terms(s)
        return a + b + c + 0.25 * self.sigma * quartic

    def jac(self, s: Array) -> Array:
        self._visit(s)
        gradient: Array = self.g + self._Hs + 0.5 * self._Tss + (self.sigma * self._square) * s
        return gradient

    def hess(self, s: Array) -> Array:
        self._visit(s)
        hessian: Array = s[:, None] * (2.0 * self.sigma * s)
        hessian += self.H
        hessian += self._Ts
        hessian.ravel()[:: s.size + 1] += self.sigma * self._square
        return hessian

    def local_minimizer(self) -> Array:
        size = norm(self.g)
        tolerance = min(max(INNER_TOLERANCE, INNER_FLOOR * size), INNER_CEILING * size)
        return ar2(self, np.zeros(self.g.size), Limits(tolerance, INNER_ITERATIONS)).x


@dataclass(frozen=True)
class Ar3:
    """AR3-Simple, or with `interpolate` AR3-Interp."""

    interpolate: bool

    def __call__(self, problem: Counted, x0: Array, limits: Limits) -> Outcome:
        return follow(self._iterates(problem, x0), limits)

    def _iterates(self, problem: Counted, x: Array) -> Iterates:
        value, g, model, sigma = problem.fun(x), problem.jac(x), None, None
        while True:
            yield x, g
            if model is None:
                model = QuarticModel(g, problem.hess(x), as_third(problem.third(x), x.shape, "third"), 0.0)
                if not (all_finite(model.H) and model.T.is_finite()):
                    return "The Hessian or the third derivative is not finite."
            model.sigma = sigma = sigma or _first_sigma(problem, x, value, model)
            s = model.local_minimizer()
            trial = x + s
            if sigma > SIGMA_MAX or np.array_equal(trial, x):
                return VANISHED
            reached = problem.fun(trial)
            a, b, c, quartic = model.terms(s)
            if self.interpolate:
                # Against the regularized model, so that rho >= 1 means that the model lay above f.
                rho = _ratio(value, reached, -model.fun(s))
                sigma = interpolated_update(sigma, rho, Line(a, b, c, quartic, reached - value - (a + b + c)))
            else:
                rho = _ratio(value, reached, -(a + b + c))
                sigma = simple_update(sigma, rho)
            if rho >= ETA_1:
                x, value, g, model = trial, reached, problem.jac(trial), None


def _first_sigma(problem: Counted, x: Array, value: float, model: QuarticModel) -> float:
    """The sigma whose term equals the error of the Taylor cubic at one seeded offset of length 1."""
    offset = _unit_offset(x.size)
    error = abs(problem.fun(x + offset) - value - sum(model.terms(offset)[:3]))
    return max(SIGMA_MIN, 4.0 * error) if math.isfinite(error) else SIGMA_0


@cache
def _unit_offset(n: int) -> Array:
    offset = seeded_normal(f"offset {n}", (n,))
    return offset / norm(offset)
