"""The Taylor model at an iterate, as strategies see it."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from almton_core.arrays import Array
from almton_core.linalg.factors import newton_step
from almton_core.linalg.layouts import Solve
from almton_core.linalg.matrices import SymmetricMatrix, widened
from almton_core.linalg.once import once
from almton_core.linalg.spectrum import lowest_eigenvalue, slice_norms
from almton_core.linalg.third import DenseThird, LayoutTooNarrowError, ThirdDerivative
from almton_core.linalg.vectors import dot, norm, symmetrized
from almton_core.problem.box import Box
from almton_core.taylor.certificate import Certificate, certify
from almton_core.taylor.cubic import Cubic
from almton_core.taylor.evaluator import Evaluator
from almton_core.taylor.pinning import pinned
from almton_core.taylor.sizes import sizes_at

# Solves of one model: again after each repair of its data, of which more than one is rare.
MAX_ATTEMPTS = 4
# Asymmetry below this share is far inside the certificate's tolerance.
HARMLESS_ASYMMETRY = 1e-12
UNCERTIFIED = "uncertified"


@dataclass(slots=True, eq=False)
class Trial:
    """The end of a model phase. `TaylorModel.solve` makes those that have a step.

    `decrease` is f(x) - m(x + step; sigma) and `taylor_decrease` the same without the sigma term, both
    from the paper's exact identity. `solve` solves with the model's Hessian at the step.
    """

    sigma: float
    outcome: str = "skipped"
    step: Array | None = None
    decrease: float = 0.0
    taylor_decrease: float = 0.0
    solve: Solve | None = None


class TaylorModel:
    """The value and derivatives of f at `x`. Each is computed on demand and once; change none of them.

    Under bounds, the variables that the gradient holds on a bound are cut out of the derivatives, so that
    strategies and backends see a problem without bounds. The kinds of model are in `models/`.
    """

    gradient: Array
    hessian: SymmetricMatrix
    third: ThirdDerivative

    order = 3
    """3 for the full model; 2 if `third` is left at zero; 1 if `hessian` too is only an estimate."""

    is_subspace = False
    """Whether the variables are coordinates along a few directions, with new axes at each iterate."""

    has_dear_values = False
    """Whether a value of f costs about as much as a whole iteration, so line searches should be short."""

    def __init__(self, evaluator: Evaluator, x: Array, value: float, box: Box | None) -> None:
        self._evaluator, self.box = evaluator, box
        self.x = x
        self.value = value

    @property
    def x_scale(self) -> Array | None:
        """The typical sizes of the variables, if the user gave them."""
        return self._evaluator.x_scale

    @once
    def typical_size(self) -> Array:
        """`x_scale`, or else |x|, with a guess for each variable that is too near zero to show its unit."""
        if self.x_scale is not None:
            return self.x_scale
        return sizes_at(self.x, self.value, self.gradient, self.hessian.diagonal())

    @once
    def gradient_norm(self) -> float:
        return norm(self.gradient)

    @once
    def _newton(self) -> tuple[Solve | None, Array | None]:
        return newton_step(self.hessian, self.gradient)

    @property
    def hessian_solver(self) -> Solve | None:
        """A function that solves with the Hessian, or None unless that is definite beyond rounding."""
        return self._newton[0]

    @property
    def newton_step(self) -> Array | None:
        """-H^-1 g, or None unless H is definite beyond rounding."""
        return self._newton[1]

    @once
    def min_eigenvalue(self) -> float:
        """The smallest eigenvalue of the Hessian."""
        return lowest_eigenvalue(self.hessian)

    @once
    def alpha_lm(self) -> float:
        """The paper's backstop: any positive sigma at least this large gives a strict local minimizer."""
        h = slice_norms(self.third)
        spread = self.gradient_norm * norm(h) + float(np.abs(self.gradient).dot(h))
        return math.sqrt(1.5 * spread) - min(0.0, self.min_eigenvalue)

    def solve(self, sigma: float, *, weights: Array | None = None, decide: bool = True) -> Trial:
        """The certified strict local minimizer of the Taylor cubic plus sigma * sum(weights * s**2).

        `weights` default to 1. With `decide=False`, the backend may give up early with "undecided".
        Under bounds, variables that would cross one are pinned to it.
        """
        finder = self._evaluator.step_finder
        if finder is not None and (fields := finder.trial_fields(self, sigma, weights, decide)):
            trial = Trial(sigma, *fields)
            if self.box is None or trial.step is None or self.box.admits(self.x, trial.step):
                self._evaluator.nsub += 1
                return trial
        shift = 2.0 * sigma if weights is None else 2.0 * sigma * weights
        for _ in range(MAX_ATTEMPTS):
            cubic = Cubic(self.gradient, self.hessian.shifted(shift) if sigma else self.hessian, self.third)
            try:
                found = self._certified(cubic, decide)
                if self.box is not None and not isinstance(found, str):
                    found = pinned(cubic, found, self.x, self.box, partial(self._certified, decide=decide))
            except LayoutTooNarrowError as error:
                self.hessian = self._evaluator.remember(widened(self.hessian, error.matrix))
                continue
            if not isinstance(found, str):
                step, decrease, solve = found
                penalty = 0.5 * dot(step, shift * step) if sigma else 0.0
                return Trial(sigma, "found", step, decrease, decrease + penalty, solve)
            if found != UNCERTIFIED:
                return Trial(sigma, found)
            # A user's tensor from differences is not quite symmetric. Mending it costs n^3, so it waits.
            if not (isinstance(cubic.T, DenseThird) and cubic.T.is_lopsided(HARMLESS_ASYMMETRY)):
                break
            self.third = DenseThird(symmetrized(cubic.T.toarray()).copy())
        return Trial(sigma, "undecided")

    def _certified(self, cubic: Cubic, decide: bool) -> Certificate | str:
        """The backend's step with its certificate, or else the outcome."""
        solution = self._evaluator.local_min(cubic, decide)
        return (
            certify(cubic, solution.step) or UNCERTIFIED if solution.outcome == "found" else solution.outcome
        )
