"""Ufuncs and Python's operators, on traced arrays and on the entries of arrays of objects."""

import operator
from typing import Any

import numpy as np

# Importing this adds the special functions to the builders.
from almton_core.oracles.graph import special  # noqa: F401
from almton_core.oracles.graph.elementwise import BUILDERS, around_zeros
from almton_core.oracles.graph.nodes import CONSTANT, Node, constant
from almton_core.oracles.tracing.tape import Tape, UntraceableError
from almton_core.oracles.tracing.traced import UFUNCS, Scalar, Traced, apply, data, derived, lift

# What these mean for booleans.
LOGICAL = {
    "add": "logical_or", "bitwise_or": "logical_or", "bitwise_and": "logical_and",
    "bitwise_xor": "logical_xor", "invert": "logical_not",
}  # fmt: skip
_ROOTS = frozenset({"sqrt", "cbrt", "power", "float_power"})
_NUMBERS = frozenset({float, int, np.float64})


def _elementwise(ufunc: Any, tape: Tape, *inputs: Any) -> Any:
    nodes = [each.node if type(each) is Traced else data(each) for each in inputs]
    numbers = [
        each.value if type(each) is Traced else each if type(each) in _NUMBERS else np.asarray(each)
        for each in inputs
    ]
    try:
        value = ufunc(*numbers)
    except (FloatingPointError, RuntimeWarning):
        tape.fallible.append(BUILDERS[ufunc.__name__](*nodes))
        raise
    name = LOGICAL.get(ufunc.__name__, ufunc.__name__) if value.dtype == bool else ufunc.__name__
    if name not in BUILDERS:
        raise UntraceableError(f"fun calls {name} on integers that depend on x")
    if name in _ROOTS and value.ndim and _is_root(nodes) and not value.all():
        return derived(tape, around_zeros(BUILDERS[name], *nodes), value)
    return derived(tape, BUILDERS[name](*nodes), value)


def _is_root(nodes: list[Node]) -> bool:
    return all(
        each.op is CONSTANT and not each.shape and each.data > 0.0 and each.data % 1.0 for each in nodes[1:]
    )


UFUNCS.update(dict.fromkeys([*BUILDERS, *LOGICAL], _elementwise))


def _arithmetic(name: str, ufunc: Any, reflected: bool) -> Any:
    """A shorter way for the operations of a loop over scalars, which is most of the time of its trace."""
    compute, build = getattr(operator, name), BUILDERS[ufunc.__name__]

    def method(self: Traced, other: Any) -> Any:
        tape, kind = self.tape, type(other)
        # After a refusal, the rest of a long loop runs through here.
        if tape.has_ended:
            other = other.value if kind is Traced and other.tape is tape else other
            return compute(other, self.value) if reflected else compute(self.value, other)
        if type(self.value) is np.float64 and not tape.closed:
            if kind in _NUMBERS:
                values, nodes = (self.value, other), (self.node, constant(other))
            elif kind is Traced and other.tape is tape and type(other.value) is np.float64:
                values, nodes = (self.value, other.value), (self.node, other.node)
            else:
                return apply(ufunc, other, self) if reflected else apply(ufunc, self, other)
            node = build(*nodes[::-1]) if reflected else build(*nodes)
            tape.charge(node, 1)
            return Traced(tape, compute(*values[::-1]) if reflected else compute(*values), node)
        return apply(ufunc, other, self) if reflected else apply(ufunc, self, other)

    return method


def _define_operator(name: str, ufunc: Any, *, arithmetic: bool) -> None:
    def in_place(self: Traced, other: Any) -> Any:
        result = getattr(self, f"__{name}__")(other)
        if type(self.value) is not np.ndarray:
            return result if isinstance(result, Traced) or self.tape.closed else lift(self.tape, result)
        self[...] = result
        return self

    def on_scalar(reflected: bool) -> Any:
        def method(self: Scalar, *others: Any) -> Any:
            result = apply(ufunc, *((*others, self) if reflected else (self, *others)))
            # Even after a refusal, np.exp will look for the method of each entry.
            is_entry = type(result) is np.float64 or (type(result) is Traced and not result.shape)
            return Scalar(lift(self.source.tape, result)) if is_entry else result

        return method

    is_common = name in ("add", "sub", "mul", "truediv", "pow")
    setattr(
        Traced,
        f"__{name}__",
        _arithmetic(name, ufunc, False) if is_common else lambda *inputs: apply(ufunc, *inputs),
    )
    setattr(Scalar, f"__{name}__", on_scalar(False))
    if arithmetic:
        reflected = (
            _arithmetic(name, ufunc, True) if is_common else lambda self, other: apply(ufunc, other, self)
        )
        setattr(Traced, f"__r{name}__", reflected)
        setattr(Traced, f"__i{name}__", in_place)
        setattr(Scalar, f"__r{name}__", on_scalar(True))


for _name, _ufunc in {
    "add": np.add, "sub": np.subtract, "mul": np.multiply, "truediv": np.divide, "pow": np.power,
    "floordiv": np.floor_divide, "mod": np.remainder, "matmul": np.matmul,
    "and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor,
}.items():  # fmt: skip
    _define_operator(_name, _ufunc, arithmetic=True)
for _name, _ufunc in {
    "neg": np.negative, "pos": np.positive, "abs": np.absolute, "invert": np.invert, "lt": np.less,
    "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal, "eq": np.equal, "ne": np.not_equal,
}.items():  # fmt: skip
    _define_operator(_name, _ufunc, arithmetic=False)
