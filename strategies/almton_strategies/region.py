"""The state of a run of `valley`: a radius, in units that follow the variables."""

from collections.abc import Iterable

import numpy as np

from almton_core import Array, TaylorModel, Trial
from almton_core.linalg.vectors import norm
from almton_strategies.following import along_valley, down_curvature
from almton_strategies.heading import Heading
from almton_strategies.line import better_shares, bottom
from almton_strategies.scaling import SMALLEST_SIZE, rescale
from almton_strategies.shift import sigma_for

# The first radius, as a share of the size of x. It is short, to keep the run in the basin where it starts.
FIRST_RADIUS = 0.1
# A run this long may be slow because of its scaling, so it takes turns of this length with none.
TURN = 100


class Region:
    """Steps are kept to about norm(step / sizes) <= radius."""

    def __init__(self, model: TaylorModel) -> None:
        typical = np.maximum(model.typical_size, SMALLEST_SIZE)
        self._rows = np.array([model.x, typical, typical, typical, typical**-2.0])
        self.sizes, self.weights = self._rows[-2], self._rows[-1]
        self._model: TaylorModel | None = None
        self._moves, self._sigma, self.radius = 0, 0.0, 0.0
        self.may_be_quadratic, self.misses_curvature, self.is_converging = True, False, False
        # Twice the decrease that the last step or correction promised, or 0 if none is to follow it.
        self.promise = 0.0
        # The next radius after a good step, as a multiple of that step.
        self.growth = 1.0
        # With an estimated Hessian: the trial that was just rejected, cut to the next length to try.
        self.retry: Trial | None = None
        self.heading = Heading(model.x)
        self.move_to(model)
        self.radius = FIRST_RADIUS * self.length(typical)

    def length(self, step: Array) -> float:
        return norm(step / self.sizes)

    def move_to(self, model: TaylorModel) -> None:
        """Take the sizes at a new iterate, keeping the radius the same along the last move."""
        if model is self._model or model.x_scale is not None:
            return
        uniform = self._moves // TURN % 2 == 1
        ratio = rescale(self._rows, model.x, model.hessian.diagonal().copy(), uniform)
        self._model, self._moves = model, self._moves + 1
        self.radius, self._sigma = self.radius * ratio, self._sigma / ratio / ratio

    def sigma_for(self, model: TaylorModel) -> tuple[float, float, float]:
        """See `shift.sigma_for`. The search starts from the last sigma."""
        found = sigma_for(model, self.sizes, self.weights, self.radius, self._sigma)
        self._sigma = found[0]
        return found

    def beyond(self, model: TaylorModel, trial: Trial) -> Iterable[Array]:
        """Steps past a regularized one: down negative curvature that it missed, or along the valley."""
        step, solver = trial.step, trial.solve
        assert step is not None
        assert solver is not None
        if self.misses_curvature and (steps := down_curvature(model, step, solver, self.sizes, self.radius)):
            return steps
        return along_valley(model, step, trial.sigma, solver, self.weights)

    def along_step(self, model: TaylorModel, trial: Trial, rho: float) -> Iterable[Array]:
        """Without a third derivative, the way on is straight."""
        assert trial.step is not None
        for share in better_shares(bottom(model, trial, rho), has_dear_values=model.has_dear_values):
            yield share * trial.step
            # Reached only if f was lower there.
            self.radius = max(self.radius, share * self.length(trial.step))
