"""The paper's strategies: its Algorithms 2 and 3 as printed, and both with its Stage-2 policy.

The state of a run is the outer sigma.
"""

import math
import sys
from abc import abstractmethod

from almton_core import Strategy, TaylorModel, Trial
from almton_strategies.parameters import require_between

# Stage 2 aims at lambda_min + 2 sigma = c exactly, which the sum can miss by a few roundings.
FLOOR_ROUNDING = 4.0 * sys.float_info.epsilon
# The paper proves the model phase finite for an exact backend. This ends it for a failing one.
MAX_INNER_UPDATES = 200


class _PaperStrategy(Strategy):
    """The constants of Algorithm 1 and its mixed ratio. The defaults are those of the experiments."""

    def __init__(
        self, *, c: float = 0.1, l: float | None = None, eta: float = 0.1, gamma: float = 2.0
    ) -> None:
        require_between("c", c, 0.0, math.inf)
        l = c / 10.0 if l is None else l
        require_between("l", l, 0.0, math.inf)
        if l > c / 6.0:
            raise ValueError(f"l must be at most c/6 = {c / 6.0:g}, not {l}. Leave it out to use c/10.")
        require_between("eta", eta, 0.0, 1.0)
        require_between("gamma", gamma, 1.0, math.inf)
        self.c, self.l, self.eta, self.gamma = float(c), float(l), float(eta), float(gamma)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(c={self.c}, l={self.l}, eta={self.eta}, gamma={self.gamma})"

    def start(self, model: TaylorModel) -> float:
        return 0.0

    def expected_decrease(self, trial: Trial) -> float:
        assert trial.step is not None
        return trial.decrease if trial.sigma > 0.0 else self.l * float(trial.step.dot(trial.step))

    def update(self, state: float, model: TaylorModel, trial: Trial, rho: float) -> float:
        return 0.0 if rho >= self.eta else self._raised(trial.sigma, model)

    @abstractmethod
    def _raised(self, sigma: float, model: TaylorModel) -> float:
        """The paper's U: sigma after a failure."""

    def _has_curvature(self, sigma: float, model: TaylorModel) -> bool:
        lowest = model.min_eigenvalue
        return lowest + 2.0 * sigma >= self.c - FLOOR_ROUNDING * (abs(lowest) + self.c)

    def _attempt(self, sigma: float, model: TaylorModel) -> Trial:
        # Below the curvature floor the step is refused whatever the subproblem says, so it is not solved.
        return model.solve(sigma) if self._has_curvature(sigma, model) else Trial(sigma)

    def _stage_2(self, sigma: float, model: TaylorModel) -> float:
        return self.gamma * sigma if sigma > 0.0 else max(self.c, self.c - model.min_eigenvalue) / 2.0


class Simple(_PaperStrategy):
    """Algorithm 2: one subproblem an iteration; sigma goes from 0 to max(1, alpha_LM), then grows."""

    name = "simple"

    def propose(self, state: float, model: TaylorModel) -> Trial:
        return self._attempt(state, model)

    def _raised(self, sigma: float, model: TaylorModel) -> float:
        return self.gamma * sigma if sigma > 0.0 else max(1.0, model.alpha_lm)


class SimpleS2(Simple):
    """Simple with Stage 2: sigma goes from 0 to the least value that repairs the curvature."""

    name = "simple-s2"

    def _raised(self, sigma: float, model: TaylorModel) -> float:
        return self._stage_2(sigma, model)


class Heuristic(_PaperStrategy):
    """Algorithm 3: raises sigma within the model phase until the step is valid.

    The paper's convergence and complexity theorems are about this strategy.
    """

    name = "heuristic"

    def propose(self, state: float, model: TaylorModel) -> Trial:
        sigma = state
        for _ in range(MAX_INNER_UPDATES):
            # Solved even below the floor: whether a minimizer exists selects the update.
            trial = model.solve(sigma)
            if trial.step is None:
                sigma = self._raised(sigma, model)
            elif self._has_curvature(sigma, model) and trial.decrease >= 0.0:
                return trial
            else:
                shortfall = max(0.0, self.c - model.min_eigenvalue - 2.0 * sigma)
                sigma = max(self._raised(sigma, model), sigma + shortfall)
        return Trial(math.inf, "undecided")

    def _raised(self, sigma: float, model: TaylorModel) -> float:
        return max(model.alpha_lm, self.gamma * max(1.0, sigma))


class HeuristicS2(_PaperStrategy):
    """Heuristic with Stage 2. It visits the points of SimpleS2 and counts fewer iterations."""

    name = "heuristic-s2"

    def propose(self, state: float, model: TaylorModel) -> Trial:
        sigma = state
        for _ in range(MAX_INNER_UPDATES):
            trial = self._attempt(sigma, model)
            if trial.step is not None:
                return trial
            sigma = self._raised(sigma, model)
        return Trial(math.inf, "undecided")

    def _raised(self, sigma: float, model: TaylorModel) -> float:
        return self._stage_2(sigma, model)
