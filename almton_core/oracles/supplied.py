"""Derivatives written by the user."""

from typing import Any

from almton_core.arrays import Array
from almton_core.errors import UnsupportedObjectiveError
from almton_core.interfaces import TaylorOracle
from almton_core.objective import Objective
from almton_core.third import ThirdDerivative


class SuppliedOracle(TaylorOracle):
    """The user's own `jac`, `hess` and `third`."""

    name = "supplied"
    priority = 100

    def __init__(self, objective: Objective) -> None:
        if objective.jac is None or objective.hess is None or objective.third is None:
            raise UnsupportedObjectiveError("jac, hess and third must all be given.")
        self._objective = objective

    def value(self, x: Array) -> float:
        return self._objective.value(x)

    def gradient(self, x: Array) -> Array:
        return self._objective.gradient(x)

    def hessian(self, x: Array) -> Any:
        return self._objective.hessian(x)

    def third(self, x: Array) -> ThirdDerivative:
        return self._objective.third_derivative(x)
