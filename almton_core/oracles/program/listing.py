"""A program's values, and their order: each in the first stage that needs it, in a register that is free."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from almton_core.oracles.program.machine import BLOCK_SIZE

# What a value varies with: the data alone, the point too, or also a direction.
WITH_DATA, WITH_POINT, WITH_DIRECTION = range(3)

# An operation on a product that nothing else uses takes it in, which saves a pass over the points. The key is
# the operation, the product's kind and its position. The product's factors are the new one's first inputs.
FUSED = {
    ("add", "multiply", 0): "multiply_add", ("add", "multiply", 1): "multiply_add",
    ("add", "times", 0): "times_add", ("add", "times", 1): "times_add",
    ("subtract", "multiply", 0): "multiply_subtract", ("subtract", "multiply", 1): "subtract_product",
    ("times", "times", 0): "times_times", ("times", "times", 1): "times_times",
    ("exp", "multiply", 0): "exp_of_product",
}  # fmt: skip
# An entry of an operation that is not plain arithmetic takes about this many operations.
STRUCTURED_WORK = 30.0


@dataclass(eq=False, slots=True)
class Value:
    """A flat array: an input, a constant in `data`, or the result of the machine's operation of this name.

    A wide one has a block of numbers for each of its entries, so that it serves that many directions at once.
    """

    name: str
    inputs: tuple["Value", ...]
    size: int
    data: Any = None
    varies: int = WITH_DATA
    is_wide: bool = False
    is_elementwise: bool = False

    @property
    def length(self) -> int:
        return self.size * BLOCK_SIZE if self.is_wide else self.size


class Listing:
    """Stage 0 has what depends on the data alone, and each further stage leads to one list of `outputs`.

    A stage's outputs last until the next stage runs, and those of stage 0 for good. Outputs that vary with a
    direction take two stages, of which the second can be run again and again for other directions.
    """

    def __init__(self, inputs: Sequence[Value], outputs: Sequence[Sequence[Value]]) -> None:
        seen = set(inputs)
        stages = [_in_order(own, seen) for own in outputs]
        self.constants = [value for value in seen if value.name == "constant"]
        lasting = [value for stage in stages for value in stage if value.inputs and not value.varies]
        self.stages = [lasting]
        results: list[Sequence[Value]] = []
        for stage, own in zip(stages, outputs, strict=True):
            self.stages.append([value for value in stage if value.varies == WITH_POINT])
            if any(value.is_wide for value in own):
                self.stages.append([value for value in stage if value.varies == WITH_DIRECTION])
                results.append(())
            results.append(own)
        self._fuse(results)
        self.sizes: list[int] = []
        self.registers: dict[Value, int] = {}
        for value in (*inputs, *self.constants, *self.stages[0]):
            self.registers[value] = self._new_register(value.length)
        self._share_registers(results)
        self.work = sum(_work(value) for stage in self.stages[1:3] for value in stage)

    def _new_register(self, size: int) -> int:
        self.sizes.append(size)
        return len(self.sizes) - 1

    def _fuse(self, outputs: Sequence[Sequence[Value]]) -> None:
        uses = Counter(source for stage in self.stages for value in stage for source in value.inputs)
        uses.update(value for own in outputs for value in own)
        for stage in self.stages[1:]:
            left = dict.fromkeys(stage)
            for value in stage:
                for position, source in enumerate(value.inputs):
                    name = FUSED.get((value.name, source.name, position))
                    if name and uses[source] == 1 and source in left and source.size == value.size:
                        value.name = name
                        value.inputs = (
                            *source.inputs,
                            *value.inputs[:position],
                            *value.inputs[position + 1 :],
                        )
                        del left[source]
                        break
            stage[:] = left

    def _share_registers(self, outputs: Sequence[Sequence[Value]]) -> None:
        last_user: dict[Value, object] = {}
        for stage, own in zip(self.stages[1:], outputs, strict=True):
            last_user.update({source: value for value in stage for source in value.inputs})
            last_user.update(dict.fromkeys(own, stage))
        # What a repeated stage reads must outlast it, and what it writes must belong to no other kind.
        repeated = (value for stage in self.stages for value in stage if value.varies == WITH_DIRECTION)
        last_user.update(
            {each: None for value in repeated for each in value.inputs if each.varies == WITH_POINT}
        )
        free: dict[tuple[int, int], list[int]] = defaultdict(list)

        def release(values: Iterable[Value], user: object) -> None:
            for value in values:
                if value.varies and value.inputs and last_user[value] is user:
                    free[value.varies, value.length].append(self.registers[value])
                    last_user[value] = None

        for stage, own in zip(self.stages[1:], outputs, strict=True):
            for value in stage:
                spare = free[value.varies, value.length]
                self.registers[value] = spare.pop() if spare else self._new_register(value.length)
                release(value.inputs, value)
            release(own, stage)


def _in_order(outputs: Sequence[Value], seen: set[Value]) -> list[Value]:
    """What the outputs need that has not been `seen`, depth first, so that few registers are in use."""
    order: list[Value] = []
    waiting = [(value, False) for value in reversed(outputs)]
    while waiting:
        value, has_inputs = waiting.pop()
        if has_inputs:
            order.append(value)
        elif value not in seen:
            seen.add(value)
            waiting.append((value, True))
            waiting += [(source, False) for source in reversed(value.inputs)]
    return order


def _work(value: Value) -> float:
    if value.name in ("convolve", "combination"):
        return value.size * min(source.size for source in value.inputs)
    return value.size * (1.0 if value.is_elementwise else STRUCTURED_WORK)
