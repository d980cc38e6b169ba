"""Derivatives written by the user."""

from almton_core.oracles.base import ObjectiveOracle, require_function, unsuited
from almton_core.problem.objective import Objective


class SuppliedOracle(ObjectiveOracle):
    """The user's own `jac`, `hess` (or `hessp`) and `third`."""

    name = "supplied"
    priority = 100

    def __init__(self, objective: Objective) -> None:
        require_function(objective)
        if objective.jac is None or not objective.has_hessian or objective.third is None:
            raise unsuited(objective, 'derivatives="supplied" needs jac, hess (or hessp) and third.')
        super().__init__(objective)
