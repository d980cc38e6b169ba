"""A fit's model as a program: its values, and its first and second derivatives in each parameter."""

from collections.abc import Callable
from typing import Any, NamedTuple

from almton_core.arrays import Array, Mask
from almton_core.errors import UnsupportedObjectiveError
from almton_core.oracles.graph.differentiation import Differentiator
from almton_core.oracles.graph.linear import broadcast, reshape
from almton_core.oracles.graph.nodes import Node, ancestry, constant, variable
from almton_core.oracles.graph.operations import AT_X, SMOOTH
from almton_core.oracles.graph.program_operations import NoDerivativeError
from almton_core.oracles.program.columns import Column, column
from almton_core.oracles.program.listing import WITH_DATA, WITH_POINT, Listing, Value
from almton_core.oracles.program.lowering import Lowering, is_plain_condition
from almton_core.oracles.tracing.recording import record, require_true_values
from almton_core.oracles.tracing.tape import Tape
from almton_core.oracles.tracing.traced import Traced
from almton_core.problem.objective import Objective
from almton_core.problem.scope import Scope

# Building a derivative visits each node once for each parameter. Beyond this many visits, which take some
# tenths of a second, differences of the order below take its place.
MOST_VISITS = 100_000

# From the traced parameters, the problem's traced data or None, and a function for any other argument, to the
# arguments of the user's function.
Arrange = Callable[[list[Any], Any, Callable[[Any], Any]], tuple[Any, ...]]


class Term(NamedTuple):
    """The derivative by the parameters j and k, or by j alone: one number times one array."""

    j: int
    k: int
    number: Value
    array: Value


class ModelProgram(NamedTuple):
    """Its stages find what depends on the `data` alone, the `values`, the `columns` and the `pairs`.

    The last two are None if they cannot be had. `is_off_branch` is not zero where the trace does not hold.
    Tracing has taken so many `calls` of the function.
    """

    listing: Listing
    parameters: list[Value]
    data: Value | None
    points: int
    values: Value
    is_off_branch: Value
    columns: list[Term] | None
    pairs: list[Term] | None
    calls: int

    @property
    def mixes_points(self) -> bool:
        """Whether a value may depend on what the parameters give at other points."""
        for value in self.listing.stages[1]:
            if value.is_elementwise or value.name in ("ufunc", "polygamma", "voigt"):
                continue
            # A table is looked up at each point by itself, and the parts of a Voigt profile are taken whole.
            sources = value.inputs[:1] if value.name in ("search", "take") else value.inputs
            if any(each.varies and each.size >= self.points > 1 and each.name != "voigt" for each in sources):
                return True
        return False


def model_program(
    fun: Any,
    args: tuple[Any, ...],
    arrange: Arrange,
    x: Array,
    data: Array | None,
    points: int,
    fixed: Mask | None = None,
) -> ModelProgram:
    """Trace `fun` at x. It has so many values, or one for all. Slopes in `fixed` parameters are zero."""
    parameters = [variable((), AT_X | SMOOTH) for _ in x]
    own = None if data is None else variable(data.shape, AT_X)

    def arguments(tape: Tape, rebind: Callable[[Any], Any]) -> tuple[Any, ...]:
        traced = [Traced(tape, value, node) for value, node in zip(x, parameters, strict=True)]
        return arrange(traced, None if data is None else Traced(tape, data.copy(), own), rebind)

    scope = Scope()
    with scope:
        objective = Objective(fun, x.copy(), x.shape, args)
        tape, output = record(objective, x, saves_calls=False, arguments=arguments, is_for_program=True)
    require_true_values(tape, output)
    if output.size not in (1, points):
        raise UnsupportedObjectiveError(f"fun returns {output.size} values in place of {points}.")
    if not all(map(is_plain_condition, tape.guards)):
        raise UnsupportedObjectiveError("fun sorts, searches or indexes by values that vary.")
    lower = Lowering()
    inputs = [lower.input(each, WITH_POINT) for each in parameters]
    data_input = None if own is None else lower.input(own, WITH_DATA)

    def spread(node: Any) -> Value:
        whole = broadcast(constant(node), output.shape)
        return lower(broadcast(reshape(whole, (whole.size,)), (points,)))

    def terms(found: dict[tuple[int, int], Column] | None) -> list[Term] | None:
        if found is None:
            return None
        lower.prepare([constant(factor) for each in found.values() for factor in each])
        return [Term(j, k, lower(each.number), spread(each.array)) for (j, k), each in found.items()]

    values, is_off_branch = spread(output), lower.off_branch(tape.guards)
    varied = [None if fixed is not None and fixed[j] else each for j, each in enumerate(parameters)]
    columns, pairs = map(terms, _derivatives(output, varied, Differentiator(parameters[0])))
    stages = [[each for term in found or () for each in term[2:]] for found in (columns, pairs)]
    listing = Listing([*inputs, *filter(None, [data_input])], [[values, is_off_branch], *stages])
    return ModelProgram(
        listing, inputs, data_input, points, values, is_off_branch, columns, pairs, scope.calls
    )


def _derivatives(
    output: Node, parameters: list[Node | None], rules: Differentiator
) -> list[dict[tuple[int, int], Column] | None]:
    """The first, with an entry for each parameter, and those of the second that are not zero."""
    nodes, n = ancestry([output]), len(parameters)
    if n * len(nodes) > MOST_VISITS:
        return [None, None]
    try:
        found = [{} if each is None else column(nodes, each, rules) for each in parameters]
    except NoDerivativeError:
        return [None, None]
    first = [each.get(output, Column(0.0, 1.0)) for each in found]
    columns = {(j, j): each for j, each in enumerate(first)}
    products = [each.product() for each in first]
    if n * len(ancestry(products)) > MOST_VISITS:
        return [columns, None]
    pairs: dict[tuple[int, int], Any] = {}
    try:
        for k, parameter in enumerate(parameters):
            second = {} if parameter is None else column(ancestry(products[k:]), parameter, rules)
            pairs |= {(j, k): second[products[j]] for j in range(k, n) if products[j] in second}
    except NoDerivativeError:
        return [columns, None]
    return [columns, pairs]
