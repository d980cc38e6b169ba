"""Running the user's function on a traced x."""

from typing import Any

from almton_core.errors import UnsupportedObjectiveError
from almton_core.oracles.base import summary

# Importing these fills the tables of what can be traced.
from almton_core.oracles.tracing import functions, linear_algebra, operators, reductions, special, ufuncs  # noqa: F401
from almton_core.oracles.tracing.rebinding import Rebinder
from almton_core.oracles.tracing.tape import Pick, Tape
from almton_core.oracles.tracing.traced import Traced, lift
from almton_core.taylor.objective import Objective


def record(objective: Objective) -> tuple[Tape, Pick]:
    """The tape of fun and the entry that is its value. Tries fun as it is, and then its rebound copy."""
    for rebound in (False, True):
        tape = Tape(objective.x0, allow_objects=rebound)
        try:
            output = _run(objective, tape, Rebinder(tape) if rebound else lambda value: value)
            if not tape.refusal:
                return tape, output
            reason = tape.refusal
        # The real function has run at x0, so whatever is raised here is about the stand-in.
        except Exception as error:
            reason = tape.refusal or f"fun failed on a traced array ({summary(error)})"
        finally:
            tape.closed = True
    raise UnsupportedObjectiveError(f"{reason}.")


def _run(objective: Objective, tape: Tape, rebind: Any) -> Pick:
    returned = rebind(objective.fun)(Traced(tape, tape.input, objective.shape), *map(rebind, objective.args))
    output = lift(tape, returned[0] if objective.jac is True else returned).content()
    if not isinstance(output, Pick) or output.size != 1:
        tape.refuse("the trace of fun is not one number that depends on x")
    return output
