"""The oracle for a CasADi Function."""

from typing import Any

import numpy as np

from almton_core.arrays import Array, real_array
from almton_core.errors import BadReturnError
from almton_core.oracles.base import ObjectiveOracle, unsuited
from almton_core.oracles.casadi_calls import BUILDING, Compiled
from almton_core.oracles.imported import comes_from
from almton_core.taylor.objective import Objective
from almton_core.taylor.oracle import TaylorOracle


class CasadiOracle(ObjectiveOracle):
    """`fun` is a casadi.Function of x and then of `args`. Its first output is f."""

    name = "casadi"
    priority = 90

    def __init__(self, objective: Objective) -> None:
        function = objective.fun
        if not (comes_from(type(function), "casadi") and hasattr(type(function), "n_in")):
            raise unsuited(objective, 'derivatives="casadi" needs a casadi.Function as fun.')
        import casadi

        from almton_core.oracles.casadi_graph import GraphDerivatives

        _check_signature(function, objective)
        with BUILDING:
            scalar = function.is_a("SXFunction")
            kind = casadi.SX if scalar else casadi.MX
            x = kind.sym("x", objective.x0.size)
            rows, columns = function.size_in(0)
            # NumPy lays a matrix out by rows, and CasADi by columns.
            inputs = [casadi.reshape(x, columns, rows).T]
            self._args = [real_array(each, "args") for each in objective.args]
            inputs += [kind(casadi.DM(each)) for each in self._args]
            f = casadi.densify(function.call(inputs, function.is_a("MXFunction"), False)[0])
            value = Compiled(casadi.Function("value", [x], [f]))
            work = function.n_instructions() if scalar else function.sz_w()
            self._derivatives = GraphDerivatives(x, f, objective.x0, work)
        super().__init__(objective)
        self._value = value

    def value(self, x: Array) -> float:
        return float(self._value(x)[0][0])

    def replacement(self, x: Array) -> TaylorOracle | None:
        pairs = zip(self._args, self.objective.args, strict=True)
        unchanged = all(np.array_equal(built, now, equal_nan=True) for built, now in pairs)
        return None if unchanged else CasadiOracle(self.objective)

    def derive_gradient(self, x: Array) -> Array:
        return self._derivatives.gradient(x)

    def derive_hessian(self, x: Array) -> Any:
        return self._derivatives.hessian(x)

    def derive_third(self, x: Array) -> Any:
        return self._derivatives.third(x)


def _check_signature(function: Any, objective: Objective) -> None:
    if function.n_in() != 1 + len(objective.args):
        raise TypeError(
            f"fun has {function.n_in()} inputs: x, and one for each entry of args, of which there are "
            f"{len(objective.args)}."
        )
    if function.numel_in(0) != objective.x0.size:
        raise ValueError(f"x0 has {objective.x0.size} entries, but fun takes {function.numel_in(0)}.")
    if function.n_out() == 0 or function.numel_out(0) != 1:
        raise BadReturnError("The first output of fun must be one number.")
    if objective.jac is True:
        raise TypeError("jac=True does not apply to a CasADi Function. Leave it out.")
