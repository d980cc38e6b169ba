"""The model with which the general loop goes on from what the fits' own method cannot settle."""

from collections.abc import Callable

from almton_core.arrays import Array
from almton_core.models.model import Curvature, Model
from almton_core.taylor.evaluator import Evaluator


class TrueFitModel(Model):
    """The true Hessian, and no third derivative. It is used again wherever it `still_holds`."""

    order = 2

    def __init__(
        self,
        evaluator: Evaluator,
        x: Array,
        value: float,
        still_holds: Callable[[Array], bool],
        curvature: Curvature | None = None,
    ) -> None:
        super().__init__(evaluator, x, value, None, curvature)
        self._still_holds = still_holds

    def true_at(self, x: Array, value: float) -> Model:
        return TrueFitModel(self._evaluator, x, value, self._still_holds)

    def successor(self, x: Array, value: float) -> Model:
        curvature = self.curvature if self._still_holds(x) else None
        return TrueFitModel(self._evaluator, x, value, self._still_holds, curvature)
