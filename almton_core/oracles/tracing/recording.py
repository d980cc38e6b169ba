"""Running the user's function on a traced x."""

import linecache
from types import TracebackType
from typing import Any

import numpy as np

from almton_core.arrays import Array
from almton_core.errors import UnsupportedObjectiveError
from almton_core.oracles.base import summary
from almton_core.oracles.graph.linear import reshape
from almton_core.oracles.graph.nodes import Node

# Importing these fills the tables of what can be traced.
from almton_core.oracles.tracing import arrangements, functions, matrices, operators, products, reductions  # noqa: F401
from almton_core.oracles.tracing.belongings import LIBRARIES, Belongings
from almton_core.oracles.tracing.rebinding import Rebinder
from almton_core.oracles.tracing.tape import STALE_ARRAY, Tape
from almton_core.oracles.tracing.traced import Traced, lift
from almton_core.taylor.objective import Objective


def record(
    objective: Objective, x: Array, *, saves_calls: bool, rebound_first: bool = False
) -> tuple[Tape, Node]:
    """The tape of fun at x, and the node that it returns. Tries fun as it is, and then its rebound copy."""
    belongings = Belongings(objective.fun, objective.args)
    for rebound in (True,) if rebound_first else (False, True):
        tape = Tape(x, allow_objects=rebound, saves_calls=saves_calls)
        try:
            output = _run(objective, x, tape, Rebinder(tape) if rebound else lambda value: value)
            if not tape.refusal:
                return tape, output
            reason = tape.refusal
        # The real function has run here, so whatever is raised is about the stand-in.
        except Exception as error:
            reason = tape.refusal or f"fun failed on a traced array ({summary(error)})"
            reason += "" if tape.is_over_budget else _culprit(error.__traceback__)
        finally:
            tape.close()
            belongings.restore()
        if tape.is_final:
            break
    raise UnsupportedObjectiveError(f"{reason}.")


def _run(objective: Objective, x: Array, tape: Tape, rebind: Any) -> Node:
    stand_in = Traced(tape, x.reshape(objective.shape).copy(), reshape(tape.input, objective.shape))
    returned = rebind(objective.fun)(stand_in, *map(rebind, objective.args))
    output = lift(tape, returned[0] if objective.jac is True else returned)
    if tape.abandoned and np.isnan(output.value).any():
        tape.refuse(STALE_ARRAY)
    return output.node


def _culprit(traceback: TracebackType | None) -> str:
    """The user's call into a library in which the trace ended, or else the user's last line."""
    place = None
    while traceback is not None:
        package = str(traceback.tb_frame.f_globals.get("__name__")).partition(".")[0]
        code = traceback.tb_frame.f_code
        if package not in LIBRARIES:
            place = code.co_filename, traceback.tb_lineno
        elif place is not None and package != "almton_core":
            return f", in its call of {package}'s {code.co_qualname}"
        traceback = traceback.tb_next
    line = linecache.getline(*place).strip() if place else ""
    return f", at `{line:.100}`" if line else ""
