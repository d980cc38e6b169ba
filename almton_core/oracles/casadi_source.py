"""The oracle for a CasADi Function."""

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from almton_core.arrays import Array, real_array
from almton_core.errors import BadReturnError, missing_package
from almton_core.oracles.base import ObjectiveOracle, unsuited
from almton_core.oracles.casadi_calls import Compiled, built
from almton_core.oracles.imported import comes_from
from almton_core.problem.objective import Objective
from almton_core.taylor.oracle import TaylorOracle

if TYPE_CHECKING:
    from almton_core.oracles.casadi_graph import GraphDerivatives


class CasadiOracle(ObjectiveOracle):
    """`fun` is a casadi.Function of x and then of `args`. Its first output is f."""

    name = "casadi"
    priority = 90

    @classmethod
    def unavailable_reason(cls) -> str | None:
        return missing_package("casadi")

    def __init__(self, objective: Objective) -> None:
        function = objective.fun
        if not (comes_from(type(function), "casadi") and hasattr(type(function), "n_in")):
            raise unsuited(objective, 'derivatives="casadi" needs a casadi.Function as fun.')
        _check_signature(function, objective)
        self._args = [real_array(each, "args") for each in objective.args]
        self._value, self._derivatives = built(partial(_compiled, function, objective.x0, self._args))
        super().__init__(objective)

    def value(self, x: Array) -> float:
        return float(self._value(x)[0][0])

    def replacement(self, x: Array) -> TaylorOracle | None:
        pairs = zip(self._args, self.objective.args, strict=True)
        unchanged = all(np.array_equal(then, now, equal_nan=True) for then, now in pairs)
        return None if unchanged else CasadiOracle(self.objective)

    def derive_gradient(self, x: Array) -> Array:
        return self._derivatives.gradient(x)

    def derive_hessian(self, x: Array) -> Any:
        return self._derivatives.hessian(x)

    def derive_third(self, x: Array) -> Any:
        return self._derivatives.third(x)


def _compiled(function: Any, x0: Array, args: list[Array]) -> tuple[Compiled, "GraphDerivatives"]:
    import casadi

    from almton_core.oracles.casadi_graph import GraphDerivatives

    scalar = function.is_a("SXFunction")
    kind = casadi.SX if scalar else casadi.MX
    x = kind.sym("x", x0.size)
    rows, columns = function.size_in(0)
    # NumPy lays a matrix out by rows, and CasADi by columns.
    inputs = [casadi.reshape(x, columns, rows).T, *(kind(casadi.DM(each)) for each in args)]
    f = casadi.densify(function.call(inputs, function.is_a("MXFunction"), False)[0])
    work = function.n_instructions() if scalar else function.sz_w()
    return Compiled(casadi.Function("value", [x], [f])), GraphDerivatives(x, f, x0, work)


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
