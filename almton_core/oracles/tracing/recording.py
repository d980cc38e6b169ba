"""Running the user's function on a traced x. It is a call like any other: counted, and never undone."""

from collections.abc import Callable
from typing import Any

from almton_core.arrays import Array
from almton_core.errors import UnsupportedObjectiveError
from almton_core.oracles.base import summary
from almton_core.oracles.graph.linear import reshape
from almton_core.oracles.graph.nodes import Node, ancestry

# Importing these fills the tables of what can be traced.
from almton_core.oracles.tracing import arrangements, functions, matrices, operators, products, reductions  # noqa: F401
from almton_core.oracles.tracing.callers import culprit, may_be_mended
from almton_core.oracles.tracing.rebinding import Rebinder
from almton_core.oracles.tracing.survivors import replace_survivors
from almton_core.oracles.tracing.tape import Tape
from almton_core.oracles.tracing.traced import Traced, lift
from almton_core.problem.objective import Objective
from almton_core.problem.scope import check_deadline, current_scope

# Makes the arguments of fun from the tape, and from the function that rebinds those that are not traced.
Arguments = Callable[[Tape, Callable[[Any], Any]], tuple[Any, ...]]


def record(
    objective: Objective,
    x: Array,
    *,
    saves_calls: bool,
    rebound_first: bool = False,
    arguments: Arguments | None = None,
    is_for_program: bool = False,
) -> tuple[Tape, Node]:
    """The tape of fun at x, and the node that it returns. Tries fun as it is, and then its rebound copy.

    With `arguments`, the trace will stand in for the function's values too.
    """
    for rebound in (rebound_first, not rebound_first):
        tape = Tape(x, rebound=rebound, saves_calls=saves_calls, is_for_program=is_for_program)
        tape.gives_values = arguments is not None
        scope = current_scope()
        scope.spend(1)
        scope.count(1, tape.x)
        try:
            output = _call(objective, tape, arguments)
        finally:
            replace_survivors(tape, (objective.fun, *objective.args))
        if output is not None:
            return tape, output
        check_deadline()
        if tape.is_final:
            break
    raise UnsupportedObjectiveError(f"{tape.refusal}.")


def require_true_values(tape: Tape, output: Node) -> None:
    """Refuse a trace that cannot stand in for the function's values."""
    if tape.fallible:
        raise UnsupportedObjectiveError("fun catches the errors of its own arithmetic.")
    if any(node in tape.roundings for node in ancestry([output])):
        raise UnsupportedObjectiveError("fun computes in less than double precision.")


def _call(objective: Objective, tape: Tape, arguments: Arguments | None) -> Node | None:
    try:
        with tape.scope, Rebinder(tape) as rebind:
            x = Traced(tape, tape.x.reshape(objective.shape).copy(), reshape(tape.input, objective.shape))
            given = (x, *map(rebind, objective.args)) if arguments is None else arguments(tape, rebind)
            returned = rebind(objective.fun)(*given)
            output = None if tape.closed else lift(tape, returned[0] if objective.jac is True else returned)
            return None if output is None or tape.refusal else output.node
    # The real function has run here, so whatever is raised is about the stand-in.
    except Exception as error:
        place = culprit(error.__traceback__)
        tape.refusal = tape.refusal or f"fun failed on a traced array ({summary(error)}){place}"
        tape.is_final |= not (tape.rebound or may_be_mended(error))
        return None
