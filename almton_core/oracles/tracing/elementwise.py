"""Recording one elementwise operation, with NumPy's broadcasting."""

import math
from functools import partial
from typing import Any

import numpy as np

from almton_core.oracles.tracing.primitives import LOGICAL, PRIMITIVES
from almton_core.oracles.tracing.tape import Operand, Pick, Tape
from almton_core.oracles.tracing.traced import UFUNCS, Traced, constant


def shape_of(value: Any) -> tuple[int, ...]:
    """The shape of a settled value."""
    return value.shape if isinstance(value, Traced) else np.shape(value)


def elementwise(op: str, *inputs: Any) -> Any:
    """Record one of CasADi's operations on settled inputs, of which at least one is traced."""
    tape = next(value.tape for value in inputs if isinstance(value, Traced))
    shapes = {shape_of(value) for value in inputs if not isinstance(value, float | int)}
    shapes.discard(())
    shape = np.broadcast_shapes(*shapes) if len(shapes) > 1 else next(iter(shapes), ())
    if (size := math.prod(shape)) == 0:
        return np.empty(shape)
    operands = tuple([operand(tape, value, shape) for value in inputs])
    return Traced(tape, tape.add(op, operands, size), shape, op in LOGICAL)


def operand(tape: Tape, value: Any, shape: tuple[int, ...]) -> Operand:
    """A value as the operand of a node of this shape."""
    if isinstance(value, float | int):
        return float(value)
    if isinstance(value, Traced):
        found = value.content()
        if isinstance(found, Pick):
            if value.shape == shape or found.size == 1:
                return found
            tape.reserve(math.prod(shape))
            return Pick(found.node, np.broadcast_to(found.positions().reshape(value.shape), shape).ravel())
        value = found.reshape(value.shape)
    data = constant(tape, value)
    if data.size == 1:
        return float(data.item())
    tape.reserve(math.prod(shape))
    return (data if data.shape == shape else np.broadcast_to(data, shape)).ravel()


UFUNCS.update({name: partial(elementwise, op) for name, op in PRIMITIVES.items()})
