"""The Taylor model at an iterate, as strategies see it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from almton_core.arrays import Array
from almton_core.errors import unless_undefined
from almton_core.linalg.compiled import load
from almton_core.linalg.layouts import Solve
from almton_core.linalg.matrices import SymmetricMatrix, widened
from almton_core.linalg.spectrum import lowest_eigenvalue, slice_norms
from almton_core.linalg.third import DenseThird, LayoutTooNarrowError, ThirdDerivative
from almton_core.linalg.vectors import all_finite, dot, largest, norm, symmetrized
from almton_core.once import once
from almton_core.taylor.certificate import certify
from almton_core.taylor.cubic import Cubic
from almton_core.taylor.evaluator import Evaluator

# Solves of one model: again after each repair of its data, of which more than one is rare.
MAX_ATTEMPTS = 4
# A variable is as good as zero if setting it to zero changes f by less than this share.
NO_EFFECT = 1e-10
# Asymmetry below this share is far inside the certificate's tolerance.
HARMLESS_ASYMMETRY = 1e-12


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
    """The value and derivatives of f at `x`. Each is computed on demand and once; change none of them."""

    def __init__(self, evaluator: Evaluator, x: Array, value: float) -> None:
        self._evaluator = evaluator
        self.x = x
        self.value = value

    @property
    def x_scale(self) -> Array | None:
        """The typical sizes of the variables, if the user gave them."""
        return self._evaluator.x_scale

    @once
    def typical_size(self) -> Array:
        """`x_scale`, or else |x|, with 1 for each variable so near zero that it says nothing of its unit."""
        if self.x_scale is not None:
            return self.x_scale
        size = np.abs(self.x)
        effect = size * (np.abs(self.gradient) + size * np.abs(self.hessian.diagonal()))
        typical: Array = np.maximum(size, effect <= NO_EFFECT * (largest(effect) + abs(self.value)))
        return typical

    @once
    def gradient(self) -> Array:
        return self._evaluator.gradient(self.x)

    @once
    def hessian(self) -> SymmetricMatrix:
        return self._evaluator.hessian(self.x)

    @once
    def third(self) -> ThirdDerivative:
        return self._evaluator.third(self.x)

    @once
    def gradient_norm(self) -> float:
        return norm(self.gradient)

    @once
    def _newton(self) -> tuple[Solve | None, Array | None]:
        step: Callable[..., tuple[Solve | None, Array | None]] = load(
            "almton_core.linalg.compiled.newton_step", "newton_step"
        )
        return step(self.hessian, self.gradient)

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

    def is_smooth(self) -> bool:
        """Whether the gradient and Hessian exist here, as every iterate needs."""
        return unless_undefined(TaylorModel._is_finite, self, False, self._evaluator.note_domain_error)

    def _is_finite(self) -> bool:
        if all_finite(self.gradient) and all_finite(self.hessian.data):
            return True
        self._evaluator.not_finite = "Hessian" if all_finite(self.gradient) else "gradient"
        return False

    def moved_to(self, x: Array) -> "TaylorModel":
        """The model at another point. Its value is NaN where f is undefined."""
        return TaylorModel(self._evaluator, x, self._evaluator.value_or_nan(x))

    def solve(self, sigma: float, *, weights: Array | None = None, decide: bool = True) -> Trial:
        """The certified strict local minimizer of the Taylor cubic plus sigma * sum(weights * s**2).

        `weights` default to 1. With `decide=False`, the backend may give up early with "undecided".
        """
        shift = 2.0 * sigma if weights is None else 2.0 * sigma * weights
        for _ in range(MAX_ATTEMPTS):
            cubic = Cubic(self.gradient, self.hessian.shifted(shift) if sigma else self.hessian, self.third)
            try:
                solution = self._evaluator.local_min(cubic, decide)
                if solution.outcome != "found":
                    return Trial(sigma, solution.outcome)
                certificate = certify(cubic, solution.step)
            except LayoutTooNarrowError as error:
                vars(self)["hessian"] = self._evaluator.remember(widened(self.hessian, error.matrix))
                continue
            if certificate is None:
                # A user's tensor from differences is not quite symmetric. Mending it costs n^3, so it waits.
                if not (isinstance(cubic.T, DenseThird) and cubic.T.is_lopsided(HARMLESS_ASYMMETRY)):
                    break
                vars(self)["third"] = DenseThird(symmetrized(cubic.T.toarray()).copy())
                continue
            step, decrease, solve = certificate
            penalty = 0.5 * dot(step, shift * step) if sigma else 0.0
            return Trial(sigma, "found", step, decrease, decrease + penalty, solve)
        return Trial(sigma, "undecided")


class Judgement(NamedTuple):
    """The ratio, the new iterate if there is one, and whether f was too noisy to judge by."""

    rho: float
    reached: TaylorModel | None = None
    in_noise: bool = False
