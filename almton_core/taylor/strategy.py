"""The interface of a rule for sigma."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any

from almton_core.arrays import Array
from almton_core.taylor.model import TaylorModel, Trial
from almton_core.taylor.plugin import Plugin


class Strategy(Plugin, ABC):
    """The model phase and the update of sigma (Steps 2 and 4 of the paper's Algorithm 1).

    An instance holds only parameters. What changes during a run lives in the state that `start`
    returns, so one instance may serve many runs and threads.
    """

    eta: float = 0.1
    """A trial is accepted when rho >= eta."""

    leaves_saddles: bool = False
    """Whether the run goes on from a lower point found near a saddle, or ends with status SADDLE."""

    needs_full_model: bool = True
    """If not, a run may give it cheaper models than the full cubic. See `TaylorModel.order`."""

    @abstractmethod
    def start(self, model: TaylorModel) -> Any:
        """The state for a run that begins, or begins again after a saddle, at `model.x`."""

    @abstractmethod
    def propose(self, state: Any, model: TaylorModel) -> Trial:
        """The model phase: a trial from `model.solve(sigma)`. One without a step is rejected."""

    @abstractmethod
    def update(self, state: Any, model: TaylorModel, trial: Trial, rho: float) -> Any:
        """The state for the next iteration. `model` is the one from which `trial` was made."""

    def expected_decrease(self, trial: Trial) -> float:
        """The denominator of rho. By default, the decrease of the regularized model."""
        return trial.decrease

    def extensions(self, state: Any, model: TaylorModel, trial: Trial, rho: float) -> Iterable[Array]:
        """Further steps from `model.x` to try after an accepted one, for as long as f keeps falling."""
        return ()

    def correction(self, state: Any, trial: Trial, reached: TaylorModel) -> Array | None:
        """A step from the point just reached, to save a Hessian there; or None to go on from that point.

        It is asked for again after each one that does not raise f. Use only `reached.gradient`.
        """
        return None
