"""The gradient and Hessian from values of f, with a step for each variable that is searched for."""

import math
from functools import partial

import numpy as np

from almton_core.arrays import Array, Mask
from almton_core.linalg.vectors import all_finite
from almton_core.oracles.differences.edges import inside_domain, one_sided_rows, walled
from almton_core.oracles.differences.samples import Samples, along_movable
from almton_core.oracles.differences.stencils import (
    Sampler,
    moved,
    second_differences,
)
from almton_core.oracles.differences.steps import (
    RESOLVED,
    SWAMPED,
    Stencil,
    across_jumps,
    chord,
    find_stencil,
    first_step,
)
from almton_core.problem.scope import current_scope

# Up to this size a Hessian from values is taken at two steps and extrapolated, at twice the cost.
EXTRAPOLATED = 30
# A one-sided row adds up this many noisy values, and has up to this many times the central truncation error.
ONE_SIDED_NOISE, ONE_SIDED_TRUNCATION = 16.0, 11.0
# What f does along a variable that cannot move.
FIXED = Stencil(1.0, 0.0, 0.0, 0.0, 0.0)


class Stencils:
    """f along each axis through x, whose value is f. `noise` is its noise level, or that of its `jumps`."""

    @np.errstate(all="ignore")
    def __init__(
        self, samples: Samples, x: Array, f: float, noise: float, precision: float, jumps: float, slack: float
    ) -> None:
        self._samples, self._x, self._f, self.noise, self._precision = samples, x.copy(), f, noise, precision
        box, size = current_scope().box, samples.size(x).tolist()

        def change(i: int, t: float) -> float:
            return samples.kept_value(moved(x, i, t)) - f

        fixed = np.zeros(x.size, bool) if box is None else box.fixed
        if current_scope().map is not None:
            firsts = [(i, first_step(size[i], precision)) for i in np.flatnonzero(~fixed).tolist()]
            samples.fetch([moved(x, i, k * step) for i, step in firsts for k in (1, -1, 2, -2)])
        self._axes = [
            FIXED
            if fixed[i]
            else (jumps and across_jumps(partial(change, i), size[i], jumps))
            or find_stencil(partial(change, i), position, size[i], noise, precision, slack)
            for i, position in enumerate(x.tolist())
        ]
        for i, side in enumerate([] if box is None else box.sides(x).tolist()):
            if side and not math.isfinite(self._axes[i].slope):
                self._axes[i] = chord(partial(change, i), -side, size[i])

    def gradient(self) -> Array:
        return np.array([each.slope for each in self._axes])

    def lengths(self) -> Array:
        """How far each variable moves before f changes shape."""
        unit, noise = first_step(1.0, self._precision), self.noise
        # Where a step shows no clear parabola, nothing is known beyond it.
        is_clear = [abs(s.even) > SWAMPED * noise and s.roughness(noise) < RESOLVED for s in self._axes]
        lengths: Array = np.array([each.step for each in self._axes]) / np.where(is_clear, unit, 1.0)
        return lengths

    @np.errstate(all="ignore")
    def errors(self) -> Array:
        """The error of each second difference: from four noisy values, and from the fourth derivative."""
        truncation = np.array([abs(each.far_even - 4.0 * each.even) / 6.0 for each in self._axes])
        steps, sides = np.array([(each.step, each.side) for each in self._axes]).T
        central = 4.0 * self.noise + truncation
        one_sided = ONE_SIDED_NOISE * self.noise + ONE_SIDED_TRUNCATION * truncation
        errors = np.where(self._held() | (sides != 0.0), one_sided, central) / steps / steps
        return np.asarray(np.nan_to_num(errors, posinf=0.0))

    def hessian(self, *, saves_calls: bool) -> Array:
        samples, x = self._samples, self._x
        if not all_finite(self.gradient()):
            return np.full((x.size, x.size), math.nan)
        value, steps, sides = self.sampling()
        one_sided = self._held() | (sides != 0.0)
        central = along_movable(value, x, one_sided)

        def hessian(y: Array, h: Array) -> Array:
            near = samples.apply(second_differences, central, y, h)
            if x.size > EXTRAPOLATED or saves_calls:
                return near
            return (4.0 * near - samples.apply(second_differences, central, y, 2.0 * h)) / 3.0

        whole = inside_domain(hessian, x, steps, np.zeros(x.size))
        if one_sided.any():
            # The rows of held variables are only reported, so they need less accuracy.
            inward, order = steps * [each.side or 1.0 for each in self._axes], 3 if sides.any() else 2
            whole[one_sided] = one_sided_rows(along_movable(self._walled(), x), x, inward, one_sided, order)
            whole[:, one_sided] = whole[one_sided].T
        return whole

    def sampling(self) -> tuple[Sampler, Array, Array]:
        """f with NaN beyond any wall near x, and each variable's step and side. Held ones do not move."""
        steps, sides = np.array([(each.step, each.side) for each in self._axes]).T
        held = self._held()
        return along_movable(self._walled(), self._x, held), steps, np.where(held, 0.0, sides)

    def _walled(self) -> Sampler:
        usual = self.noise + sum(abs(each.far_odd) + abs(each.far_even) for each in self._axes)
        return walled(self._samples.known_value, self._x, self._f, usual)

    def _held(self) -> Mask:
        """The variables that their slope holds on a bound. Differences in the others need not leave it."""
        if (box := current_scope().box) is None:
            return np.zeros(self._x.size, bool)
        return np.where(box.fixed, False, box.held(self._x, self.gradient()))
