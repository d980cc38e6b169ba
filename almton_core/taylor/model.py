"""The Taylor model at an iterate, as strategies see it."""

import math
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from almton_core.arrays import Array, Mask
from almton_core.errors import unless_undefined
from almton_core.linalg.compiled import load
from almton_core.linalg.layouts import Solve
from almton_core.linalg.matrices import SymmetricMatrix, widened
from almton_core.linalg.once import once
from almton_core.linalg.spectrum import lowest_eigenvalue, slice_norms
from almton_core.linalg.third import DenseThird, LayoutTooNarrowError, ThirdDerivative, zero_third
from almton_core.linalg.vectors import all_finite, dot, largest, norm, symmetrized
from almton_core.taylor.certificate import RESIDUAL_TOLERANCE, Certificate, certify
from almton_core.taylor.cubic import Cubic
from almton_core.taylor.evaluator import Evaluator
from almton_core.taylor.pinning import pinned, restricted

# Solves of one model: again after each repair of its data, of which more than one is rare.
MAX_ATTEMPTS = 4
# A variable is as good as zero if setting it to zero changes f by less than this share.
NO_EFFECT = 1e-10
# Such a variable is taken to be at most this many times the change in it that doubles f.
REACH = 1e3
# Asymmetry below this share is far inside the certificate's tolerance.
HARMLESS_ASYMMETRY = 1e-12
UNCERTIFIED = "uncertified"


def sizes_at(x: Array, value: float, gradient: Array, curvatures: Array) -> Array:
    """|x|. A variable that is as good as zero counts as 1, or less if f changes far sooner."""
    size, slopes, curvatures = np.abs(x), np.abs(gradient), np.abs(curvatures)
    effect = size * (slopes + size * curvatures)
    if effect[effect.argmin()] > (least := NO_EFFECT * (largest(effect) + abs(value))):
        return size
    reach = REACH * (np.sqrt(abs(value) / curvatures) + slopes / curvatures)
    # Where f is zero, a slope that is only the rounding of a difference would give a size of next to nothing.
    is_known = reach > (0.0 if value else NO_EFFECT)
    return np.maximum(size, (effect <= least) * np.where(is_known, np.minimum(reach, 1.0), 1.0))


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
    strategies, backends and the verdict see a problem without bounds. The `whole_*` derivatives keep them.
    """

    order = 3
    """3 for the full model; 2 if `third` is left at zero; 1 if `hessian` too is only an estimate."""

    is_spent = False
    """Whether an estimate has given all that it can."""

    lengths: Array | float = math.inf
    noise = 0.0
    """Over which f changes shape, and its noise, where differences have shown them."""

    def __init__(self, evaluator: Evaluator, x: Array, value: float) -> None:
        self._evaluator, self.box = evaluator, evaluator.box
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
    def whole_gradient(self) -> Array:
        gradient, box = self._evaluator.gradient(self.x), self.box
        if box is None or all_finite(gradient) or not (sides := box.sides(self.x)).any():
            return gradient
        # An infinite slope spoils the other entries too. Its limit serves, if it holds x on the bound.
        limit = self._evaluator.gradient(box.just_inside(self.x))
        return limit if box.held(self.x, limit)[np.isinf(gradient) & (sides != 0)].all() else gradient

    @once
    def whole_hessian(self) -> SymmetricMatrix:
        hessian, box = self._evaluator.hessian(self.x), self.box
        if self._evaluator.by_values:
            self.lengths, self.noise = self._evaluator.shape_at(self.x)
        if box is None or hessian.is_finite() or not box.touches(self.x):
            return hessian
        # The limit of an infinite curvature would freeze a variable that is free to leave its bound.
        leaves = ~np.isfinite(hessian.diagonal()) & ~box.held(self.x, self.whole_gradient)
        return self._evaluator.hessian(np.where(leaves, box.well_inside(self.x), box.just_inside(self.x)))

    @once
    def free(self) -> Mask | None:
        """The variables that are not held, or None if that is all of them."""
        held = None if self.box is None else self.box.held(self.x, self.whole_gradient)
        return ~held if held is not None and held.any() else None

    @once
    def gradient(self) -> Array:
        if self.box is None or self.free is None:
            return self.whole_gradient
        return np.where(self.free, self.whole_gradient, 0.0)

    @once
    def hessian(self) -> SymmetricMatrix:
        if self.box is None or self.free is None:
            return self.whole_hessian
        return restricted(self.whole_hessian, self.free, self.whole_gradient, self.x)

    @once
    def third(self) -> ThirdDerivative:
        if self.order < 3:
            return zero_third(self.x.size)
        third = self._evaluator.third(self.x)
        return third if self.box is None or self.free is None else third.restricted(self.free)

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
        if all_finite(self.gradient) and self.hessian.is_finite():
            return True
        self._evaluator.not_finite = "Hessian" if all_finite(self.gradient) else "gradient"
        return False

    @property
    def view(self) -> "TaylorModel":
        """The model in which the strategy works."""
        return self

    def lifted(self, trial: Trial) -> Trial:
        """A trial in `view`, as one in all the variables."""
        return trial

    def after(self, step: Array) -> "TaylorModel":
        """The model at the end of a step in `view`. Its value is NaN where f is undefined."""
        x = self.x + step if self.box is None else self.box.after(self.x, step)
        return self.successor(x, self._evaluator.value_or_nan(x))

    def successor(self, x: Array, value: float) -> "TaylorModel":
        return TaylorModel(self._evaluator, x, value)

    def true(self) -> "TaylorModel":
        """The model at this point with the true Hessian."""
        return self

    def on_face(self, free: Mask) -> "TaylorModel":
        """The same model, with just these variables free to move."""
        face = copy(self)
        for name in ("gradient", "hessian", "third", "gradient_norm", "_newton", "min_eigenvalue"):
            vars(face).pop(name, None)
        vars(face)["free"] = None if free.all() else free
        return face

    def solve(self, sigma: float, *, weights: Array | None = None, decide: bool = True) -> Trial:
        """The certified strict local minimizer of the Taylor cubic plus sigma * sum(weights * s**2).

        `weights` default to 1. With `decide=False`, the backend may give up early with "undecided".
        Under bounds, variables that would cross one are pinned to it.
        """
        evaluator = self._evaluator
        if evaluator.shortcut is not None and self.box is None:
            try:
                if (
                    trial := evaluator.shortcut(self, sigma, weights, decide, RESIDUAL_TOLERANCE)
                ) is not None:
                    evaluator.nsub += 1
                    return trial  # type: ignore[no-any-return]
            except LayoutTooNarrowError:
                pass
        shift = 2.0 * sigma if weights is None else 2.0 * sigma * weights
        for _ in range(MAX_ATTEMPTS):
            cubic = Cubic(self.gradient, self.hessian.shifted(shift) if sigma else self.hessian, self.third)
            try:
                found = self._certified(cubic, decide)
                if self.box is not None and not isinstance(found, str):
                    found = pinned(cubic, found, self.x, self.box, partial(self._certified, decide=decide))
            except LayoutTooNarrowError as error:
                vars(self)["hessian"] = self._evaluator.remember(widened(self.hessian, error.matrix))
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
            vars(self)["third"] = DenseThird(symmetrized(cubic.T.toarray()).copy())
        return Trial(sigma, "undecided")

    def _certified(self, cubic: Cubic, decide: bool) -> Certificate | str:
        """The backend's step with its certificate, or else the outcome."""
        solution = self._evaluator.local_min(cubic, decide)
        return (
            certify(cubic, solution.step) or UNCERTIFIED if solution.outcome == "found" else solution.outcome
        )


class Judgement(NamedTuple):
    """The ratio, the new iterate if there is one, and whether f was too noisy to judge by."""

    rho: float
    reached: TaylorModel | None = None
    in_noise: bool = False
