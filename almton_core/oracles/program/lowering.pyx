# cython: boundscheck=True, wraparound=True, cdivision=False
"""From the nodes of a graph to the machine's operations on flat arrays. Equal values are computed once."""

import math
from functools import partial

import numpy as np
from scipy import fft, special

from almton_core.linalg.vectors import EPS
from almton_core.oracles.graph import linear, operations, program_operations
from almton_core.oracles.graph.nodes import CONSTANT
from almton_core.oracles.program.machine import BLOCK_SIZE, VOIGT_PARTS, has_loop

from ..graph.nodes cimport Node, ancestry, constant
from .listing cimport Value, new_value

cdef int DIRECTIONS = operations.DIRECTIONS

# The graph's elementwise operations that have a loop of the same name. In those of the second kind the order
# of the inputs is free.
SAME_NAME = frozenset({
    "negative", "absolute", "square", "reciprocal", "sqrt", "subtract", "divide", "where", "less",
    "less_equal", "greater", "greater_equal", "exp", "log", "sin", "cos", "maximum", "minimum",
})  # fmt: skip
COMMUTING = frozenset({"add", "multiply", "times", "equal", "not_equal"})
# Beyond this length of both vectors, a convolution is quicker by the FFT.
LONG_CONVOLUTION = 1500
# The ends of a measured response are left out where they are below this share of its peak.
NEGLIGIBLE = EPS**2
# A product of matrices with more multiplications than this is left to BLAS.
LARGEST_WRITTEN_OUT = 50_000


cdef class Lowering:
    """With `strong_zeros`, zero times anything is zero in the chain rule."""

    cdef str _product
    cdef dict _values, _known, _by_fft

    def __init__(self, *, strong_zeros=True):
        self._product = "times" if strong_zeros else "multiply"
        self._values = {}
        self._known = {}
        self._by_fft = {}

    def input(self, Node node, varies):
        self._values[node] = new_value("input", (), node.size, None, varies)
        return self._values[node]

    def __call__(self, node):
        node = constant(node)
        if node not in self._values:
            self.prepare([node])
        return self._values[node]

    def prepare(self, nodes):
        """Lower these nodes in one pass."""
        cdef Node each
        for each in ancestry(nodes, self._values):
            self._values[each] = self._lowered(each, [self._values[source] for source in each.inputs])

    cpdef Value literal(self, numbers):
        key = float(numbers).hex() if isinstance(numbers, float) else np.asarray(numbers, float).tobytes()
        if key not in self._known:
            flat = np.array(numbers, float).ravel()
            self._known[key] = new_value("constant", (), flat.size, flat, 0)
        return self._known[key]

    cpdef Value operation(self, name, inputs, size, data=None):
        cdef Value source
        cdef int varies = 0
        inputs = tuple(inputs)
        key = name, inputs, size, data.tobytes() if isinstance(data, np.ndarray) else data
        value = self._known.get(key)
        if value is None:
            for source in <tuple>inputs:
                varies = max(varies, source.varies)
            value = self._known[key] = new_value(name, inputs, size, data, varies)
        return value

    def elementwise(self, name, *operands):
        """The operands have one size, or are single numbers."""
        inputs = [each if type(each) is Value else self.literal(each) for each in operands]
        return self._elementwise(name, inputs)

    cdef Value _elementwise(self, name, list inputs):
        cdef Value value
        cdef Py_ssize_t size = 1
        cdef bint is_wide = False
        for value in inputs:
            size = max(size, value.size)
            is_wide = is_wide or value.is_wide
        if size > 1 and is_wide:
            inputs = [each if each.is_wide or each.size == 1 else self._widened(each) for each in inputs]
        if name in COMMUTING and (<Value>inputs[0]).number > (<Value>inputs[1]).number:
            inputs = inputs[::-1]
        value = self.operation(name, inputs, size)
        value.is_elementwise = True
        return value

    def _widened(self, Value value):
        if value.name == "gather":
            return self.operation("widen", value.inputs, value.size, value.data)
        return self.operation("widen", [value], value.size, np.arange(value.size))

    def gather(self, Value source, positions):
        positions = np.ascontiguousarray(positions, np.intp).ravel()
        if source.name == "constant":
            return self.literal(source.data[positions])
        if source.name == "gather":
            return self.gather(source.inputs[0], source.data[positions])
        is_range = positions.size == 1 or bool((positions[1:] - positions[:-1] == 1).all())
        if is_range and positions.size == source.size:
            return source
        if is_range and source.name == "convolve":
            return self.operation("convolve", source.inputs, positions.size, source.data + int(positions[0]))
        if source.name == "assemble" and positions.size == 1:
            (entries,) = np.nonzero(source.data == positions[0])
            if entries.size == 1 and source.data.size == len(source.inputs):
                return source.inputs[int(entries[0])]
        return self.operation("gather", [source], positions.size, positions)

    def _assemble(self, parts, targets, size):
        if size == len(parts) == 1 and not parts[0].is_wide:
            return self.operation("total", parts, 1)
        return self.operation("assemble", parts, size, np.concatenate(targets).astype(np.intp))

    cdef Value _lowered(self, Node node, list inputs):
        op = node.op
        if not node.size:
            raise ValueError("an array is empty")
        if op is CONSTANT:
            return self.literal(node.data)
        if op.partials:
            return self._entry_by_entry(node, inputs)
        if op is linear.RESHAPE:
            return inputs[0]
        if op in linear.MOVES:
            return self.gather(inputs[0], linear.sources(node))
        if op is linear.SUM or op is linear.ASSEMBLE:
            targets = linear.targets(node)
            parts = [self._spread(part, own.size) for part, own in zip(inputs, targets, strict=True)]
            return self._assemble(parts, targets, node.size)
        if op is linear.RUNNING_SUM:
            return self.operation("running_sum", inputs, node.size, node.shape[-1])
        if op is program_operations.SEARCH:
            return self.operation(op.name, inputs, node.size)
        if op.tangent is None:
            return self._entry_by_entry(node, inputs)
        if node.depends & DIRECTIONS:
            return self._written_out(node, inputs) or self._by_numpy(node, inputs)
        if op is program_operations.CONVOLUTION:
            return self._convolution(node, *inputs)
        if op in (program_operations.RECURSION, program_operations.TAKE):
            return self.operation(op.name, inputs, node.size)
        found = self._product_or_extreme(node, inputs) or self._written_out(node, inputs)
        return found or self._by_numpy(node, inputs)

    def off_branch(self, guards):
        """Not zero where the function would decide otherwise than it did when it was traced."""
        found = self.literal(0.0)
        for guard in guards:
            (source,) = guard.inputs
            if is_plain_condition(guard):
                taken = 0.0 if guard.data(np.ones(source.shape, bool)) else 1.0
                differs = self.elementwise("not_equal", self(source), taken)
            else:
                differs = self._by_numpy(guard, [self(source)])
            found = self.elementwise("maximum", found, differs)
        return found

    def _spread(self, Value value, size):
        return value if value.size == size else self.gather(value, np.arange(size) % value.size)

    def _product_or_extreme(self, Node node, inputs):
        if node.op is linear.MATMUL and all(len(each.shape) == 2 for each in node.inputs):
            (rows, inner), (_, columns) = (each.shape for each in node.inputs)
            if columns == 1:
                return self._combination(inputs[0], np.arange(rows * inner).reshape(rows, inner).T, inputs[1])
            if rows == 1:
                return self._combination(
                    inputs[1], np.arange(inner * columns).reshape(inner, columns), inputs[0]
                )
        if node.op.name == "extreme" and node.size == 1:
            if node.data is np.maximum:
                return self.operation("largest", inputs, 1)
            lowest = self.operation("largest", [self.elementwise("negative", inputs[0])], 1)
            return self.elementwise("negative", lowest)
        return None

    def _written_out(self, Node node, inputs):
        """A product of matrices, as a sum of products of entries."""
        if node.op is linear.BY_SPARSE and node.data.nnz:
            entries, across = node.data.tocoo(), np.arange(node.shape[1])
            taken = self.gather(inputs[0], entries.col[:, None] * across.size + across)
            terms = self.elementwise("multiply", taken, self.literal(entries.data.repeat(across.size)))
            return self._assemble([terms], [(entries.row[:, None] * across.size + across).ravel()], node.size)
        if node.op is not linear.MATMUL or node.size * node.inputs[0].shape[-1] > LARGEST_WRITTEN_OUT:
            return None
        a, b = (np.arange(each.size).reshape(each.shape) for each in node.inputs)
        left, right = np.broadcast_arrays(a[..., None, :], b.swapaxes(-1, -2)[..., None, :, :])
        terms = self.elementwise("multiply", self.gather(inputs[0], left), self.gather(inputs[1], right))
        if left.shape[-1] == 1:
            return terms
        return self._assemble([terms], [np.arange(left.size) // left.shape[-1]], node.size)

    def _combination(self, Value matrix, positions, Value vector):
        """The sum of the rows that `positions` picks from the matrix, each times an entry of the vector."""
        size = positions.shape[1]
        strips = self.gather(matrix, np.pad(positions, [(0, 0), (0, -size % BLOCK_SIZE)], "edge"))
        return self.operation("combination", [strips, vector], size)

    def _convolution(self, Node node, Value a, Value b):
        taps, signal = sorted((a, b), key=lambda each: (each.name != "constant", each.size))
        first = node.data
        if taps.name == "constant":
            kept = np.flatnonzero(~(np.abs(taps.data) < NEGLIGIBLE * np.abs(taps.data).max()))
            taps = self.literal(taps.data[kept[0] : kept[-1] + 1])
            first -= int(kept[0])
        if min(taps.size, signal.size) <= LONG_CONVOLUTION:
            return self.operation("convolve", [taps, signal], node.size, first)
        by_fft = self._by_fft.setdefault((first, node.size), partial(_convolved, first, node.size))
        return self.operation("function", [taps, signal], node.size, by_fft)

    cdef Value _entry_by_entry(self, Node node, list given):
        cdef Node source
        cdef list inputs = []
        name = node.op.name
        size = node.size
        if node.op.expansion is not None and (expanded := node.op.expansion(*node.inputs)) is not None:
            return self._spread(self(expanded), size)
        for position, source in enumerate(node.inputs):
            if not _broadcasts(source.shape, node.shape):
                return self._by_numpy(node, given)
            if source.size == 1 or source.size == node.size:
                inputs.append(given[position])
            else:
                inputs.append(self.gather(given[position], linear.sources(node, position)))
        if name == "times":
            # Beside an ordinary number, a zero wins in a plain product too.
            is_plain = is_ordinary_number(inputs[0]) or is_ordinary_number(inputs[1])
            return self._elementwise("multiply" if is_plain else self._product, inputs)
        if name in SAME_NAME or name in COMMUTING:
            return self._elementwise(name, inputs)
        if name in _FORMULAS:
            return _FORMULAS[name](self.elementwise, *inputs)
        if name == "polygamma" and node.data:
            return self.operation(name, inputs, size, node.data)
        if name == "voigt":
            parts = self.operation("voigt", inputs, VOIGT_PARTS * size, special.wofz)
            return self.gather(parts, node.data * size + np.arange(size))
        if name == "winners" and given[1].size == 1:
            wins = self.elementwise("equal", *inputs)
            return self.elementwise("divide", wins, self.operation("total", [wins], 1))
        if not node.depends & DIRECTIONS and has_loop(kernel := node.op.kernel(node)):
            return self.operation("ufunc", inputs, size, kernel)
        return self._by_numpy(node, given)

    def _by_numpy(self, Node node, inputs):
        kernel, shapes = node.op.kernel(node), [each.shape for each in node.inputs]

        def function(*arrays):
            # The kernels take directions along a leading axis.
            shaped = [
                array.reshape(-1, BLOCK_SIZE).T.reshape(-1, *shape) if each.is_wide else array.reshape(shape)
                for array, shape, each in zip(arrays, shapes, inputs, strict=True)
            ]
            if not node.depends & DIRECTIONS:
                return np.broadcast_to(kernel(*shaped), node.shape)
            return np.broadcast_to(kernel(*shaped), (BLOCK_SIZE, *node.shape)).reshape(BLOCK_SIZE, -1).T

        return self._known.setdefault(
            (node.op, id(node.data), node.shape, *inputs),
            self.operation("function", inputs, node.size, function),
        )


def is_plain_condition(Node guard):
    """Whether the guard is that of a Python `if`."""
    (source,) = guard.inputs
    return source.op.name == "as_number" and source.size == 1


cdef bint is_ordinary_number(Value value) except -1:
    return value.size == 1 and value.name == "constant" and 0.0 < abs(value.data.item()) < math.inf


cdef bint _broadcasts(tuple shape, tuple whole) except -1:
    if not shape or shape == whole:
        return True
    for length, wanted in zip(shape[::-1], whole[::-1]):
        if length != 1 and length != wanted:
            return False
    return len(shape) <= len(whole)


def _convolved(first, count, a, b):
    length = a.size + b.size - 1
    padded = fft.next_fast_len(length, real=True)
    full = fft.irfft(fft.rfft(a, padded) * fft.rfft(b, padded), padded)[:length]
    before = max(-first, 0)
    return np.pad(full, (before, max(first + count - length, 0)))[first + before :][:count]


def _truth(apply, Value a):
    return apply("not_equal", a, 0.0)


# Other operations in terms of the loops. What is true or false is 1 or 0.
_FORMULAS = {
    "as_number": lambda apply, a: a,
    "frozen": lambda apply, a: a,
    "vanishing": lambda apply, a, b: apply("times", a, b),
    "power": lambda apply, a, b: apply("power", a, b, apply("log", a)),
    "expit": lambda apply, a: apply("reciprocal", apply("add", apply("exp", apply("negative", a)), 1.0)),
    "logical_not": lambda apply, a: apply("equal", a, 0.0),
    "logical_and": lambda apply, a, b: apply("multiply", _truth(apply, a), _truth(apply, b)),
    "logical_or": lambda apply, a, b: apply("maximum", _truth(apply, a), _truth(apply, b)),
    "logical_xor": lambda apply, a, b: apply("not_equal", _truth(apply, a), _truth(apply, b)),
    "isnan": lambda apply, a: apply("not_equal", a, a),
    "isinf": lambda apply, a: apply("equal", apply("absolute", a), math.inf),
    "isfinite": lambda apply, a: apply("less", apply("absolute", a), math.inf),
}
