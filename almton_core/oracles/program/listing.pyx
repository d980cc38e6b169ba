"""A program's values, and their order: each in the first stage that needs it, in a register that is free."""

cimport cython

from ...linalg.strips cimport BLOCK

# What a value varies with: the data alone, the point too, or also a direction.
cdef enum:
    DATA
    POINT
    DIRECTION

WITH_DATA = DATA
WITH_POINT = POINT
WITH_DIRECTION = DIRECTION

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

cdef long long values_made = 0
# Stands for the last user of a value that must last.
cdef object NOBODY = object()


@cython.final
@cython.no_gc
cdef class Value:
    """A flat array: an input, a constant in `data`, or the result of the machine's operation of this name.

    A wide one has a block of numbers for each of its entries, so that it serves that many directions at once.
    `length` counts all its numbers. It belongs to one listing, which gives it a `register`.
    """


cdef Value new_value(str name, tuple inputs, Py_ssize_t size, data, int varies):
    global values_made
    cdef Value value = Value.__new__(Value)
    value.name = name
    value.inputs = inputs
    value.size = size
    value.data = data
    value.varies = varies
    value.is_wide = varies == DIRECTION or name == "widen"
    value.length = size * BLOCK if value.is_wide else size
    value.number = values_made
    values_made += 1
    return value


cdef class Listing:
    """Stage 0 has what depends on the data alone, and each further stage leads to one list of `outputs`.

    A stage's outputs last until the next stage runs, and those of stage 0 for good. Outputs that vary with a
    direction take two stages, of which the second can be run again and again for other directions.
    """

    cdef readonly list constants, stages, sizes

    def __init__(self, inputs, outputs):
        cdef Value value
        self.constants = []
        self.stages = [[]]
        self.sizes = []
        results = []
        for value in inputs:
            value.stage = -1
        for own in outputs:
            at_point = len(self.stages)
            if any([value.is_wide for value in own]):
                self.stages.append([])
                results.append(())
            self.stages.append([])
            results.append(own)
            self._add(own, at_point)
        self._fuse()
        for value in (*inputs, *self.constants, *self.stages[0]):
            self._give_new_register(value)
        self._share_registers(results)

    @property
    def work(self):
        """That of the values and the first derivatives."""
        return sum([work_of(value) for stage in self.stages[1:3] for value in stage])

    cdef int _add(self, outputs, Py_ssize_t at_point) except -1:
        """List what the outputs still need, depth first, so that few registers are in use."""
        cdef Value value, source
        cdef list waiting = list(outputs)[::-1]
        for value in outputs:
            value.uses += 1
        while waiting:
            value = waiting.pop()
            if value.stage:
                continue
            if not value.is_opened:
                value.is_opened = True
                waiting.append(value)
                waiting.extend(reversed(value.inputs))
                continue
            for source in value.inputs:
                source.uses += 1
            # A stage of 0 would read as not listed.
            value.stage = -1 if value.varies == DATA else at_point if value.varies == POINT else at_point + 1
            (self.stages[max(value.stage, 0)] if value.inputs else self.constants).append(value)
        return 0

    cdef int _give_new_register(self, Value value) except -1:
        value.register = len(self.sizes)
        self.sizes.append(value.length)
        return 0

    cdef int _fuse(self) except -1:
        cdef Value value, source
        cdef Py_ssize_t position
        for stage in self.stages[1:]:
            for value in stage:
                for position in range(len(value.inputs)):
                    source = value.inputs[position]
                    if source.uses != 1 or source.stage != value.stage or source.size != value.size:
                        continue
                    if (name := FUSED.get((value.name, source.name, position))) is not None:
                        value.name = name
                        value.inputs = source.inputs + value.inputs[:position] + value.inputs[position + 1 :]
                        source.uses = 0
                        break
            stage[:] = [value for value in stage if value.uses]
        return 0

    cdef int _share_registers(self, results) except -1:
        cdef Value value, source
        cdef dict last_user = {}
        cdef dict free = {}
        for stage, own in zip(self.stages[1:], results):
            for value in stage:
                for source in value.inputs:
                    # What a repeated stage reads of the point must outlast it.
                    if last_user.get(source) is not NOBODY:
                        last_user[source] = value if source.varies == value.varies else NOBODY
            for value in own:
                if last_user.get(value) is not NOBODY:
                    last_user[value] = stage
        for stage, own in zip(self.stages[1:], results):
            for value in stage:
                # What a repeated stage writes must never hold anything of the point.
                spare = free.get((value.varies, value.length))
                if spare:
                    value.register = spare.pop()
                else:
                    self._give_new_register(value)
                release(value.inputs, value, last_user, free)
            release(tuple(own), stage, last_user, free)
        return 0


cdef int release(tuple values, user, dict last_user, dict free) except -1:
    cdef Value value
    for value in values:
        if value.varies and value.inputs and last_user[value] is user:
            free.setdefault((value.varies, value.length), []).append(value.register)
            last_user[value] = NOBODY
    return 0


cdef double work_of(Value value) except -1.0:
    if value.name in ("convolve", "combination"):
        return value.size * min([source.size for source in value.inputs])
    return value.size * (1.0 if value.is_elementwise else STRUCTURED_WORK)
