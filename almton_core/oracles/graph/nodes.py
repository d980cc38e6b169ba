"""The nodes of a graph, and what an operation must say of itself."""

import itertools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

Shape: TypeAlias = tuple[int, ...]
Kernel: TypeAlias = Callable[..., Any]

# What a node can depend on: x at all; x smoothly; and each of two directions. At run time, a node that
# depends on a direction may have leading axes that list many of them.
AT_X, SMOOTH, FIRST, SECOND = 1, 2, 4, 8
DIRECTIONS = FIRST | SECOND


@dataclass(frozen=True, eq=False)
class Op:
    """An operation. Its rules build further nodes, so higher orders come from applying them again.

    An elementwise one has `partials`, each of (result, *inputs). Any other has `tangent(node, *tangents)`
    and `adjoint(node, position, adjoint)`. One with neither has no derivative, and if it has `tied` it is a
    decision: that kernel tells where it could fall either way. `with_strong_zeros` is a kernel in which zero
    times anything is zero. `weight` is its work for each entry, in multiplications. `flops` is for BLAS.
    `expansion` builds the same value from operations that a program has loops for, if its kernel is no ufunc.

    A partial that is tiny where its input is huge is a pair of factors. The second, a node, meets the input's
    tangent before any other factor does, so that no product such as 1 / a^2 is formed to underflow.
    """

    name: str
    kernel: "Callable[[Node], Kernel]"
    partials: tuple[Kernel, ...] = ()
    tangent: Kernel | None = None
    adjoint: Kernel | None = None
    tied: "Callable[[Node], Kernel] | None" = None
    with_strong_zeros: "Callable[[Node], Kernel] | None" = None
    weight: float = 1.0
    flops: "Callable[[Node], float] | None" = None
    is_bilinear: bool = False
    expansion: "Callable[..., Node | None] | None" = None


# Filled by the module that defines them, so that rules can be written with operators.
ARITHMETIC: dict[str, Kernel] = {}
_numbers = itertools.count()


class Node:
    """The result of `op` on `inputs`. `data` holds a constant's value, or the operation's parameters."""

    __slots__ = ("data", "depends", "inputs", "memo", "number", "op", "shape")
    __array_ufunc__ = None

    def __init__(self, op: Op, inputs: "tuple[Node, ...]", shape: Shape, data: Any = None) -> None:
        depends = 0
        for each in inputs:
            depends |= each.depends
        self.depends: int = depends if op.partials or op.tangent else depends & ~SMOOTH
        self.op, self.inputs, self.shape, self.data = op, inputs, shape, data
        self.number = next(_numbers)
        # Nodes that several rules derive from this one.
        self.memo: dict[Any, Node] | None = None

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def shared(self, key: Any, build: "Callable[[], Node]") -> "Node":
        """What `build` gives, built once for this node and key."""
        if self.memo is None:
            self.memo = {}
        if key not in self.memo:
            self.memo[key] = build()
        return self.memo[key]

    def __add__(self, other: Any) -> Any:
        return ARITHMETIC["add"](self, other)

    def __sub__(self, other: Any) -> Any:
        return ARITHMETIC["subtract"](self, other)

    def __rsub__(self, other: Any) -> Any:
        return ARITHMETIC["subtract"](other, self)

    def __mul__(self, other: Any) -> Any:
        return ARITHMETIC["times"](self, other)

    def __truediv__(self, other: Any) -> Any:
        return ARITHMETIC["divide"](self, other)

    def __rtruediv__(self, other: Any) -> Any:
        return ARITHMETIC["divide"](other, self)

    def __neg__(self) -> Any:
        return ARITHMETIC["times"](-1.0, self)

    def __matmul__(self, other: Any) -> Any:
        return ARITHMETIC["matmul"](self, other)

    __radd__, __rmul__ = __add__, __mul__


def fixed(kernel: Kernel) -> Callable[[Node], Kernel]:
    """For an operation whose kernel is the same at every node."""
    return lambda node: kernel


INPUT, CONSTANT = Op("input", fixed(np.asarray)), Op("constant", fixed(np.asarray))


def variable(shape: Shape, depends: int) -> Node:
    node = Node(INPUT, (), shape)
    node.depends = depends
    return node


def constant(value: Any) -> Node:
    """A node for numbers, which it does not copy. A node is left as it is."""
    if type(value) is Node:
        return value
    if not (shape := getattr(value, "shape", ())):
        return Node(CONSTANT, (), (), np.float64(value))
    return Node(CONSTANT, (), shape, value)


def folded(node: Node) -> Node:
    """The node, or its value if that depends on nothing."""
    if node.depends:
        return node
    return constant((node.op.with_strong_zeros or node.op.kernel)(node)(*[each.data for each in node.inputs]))


def ancestry(outputs: Iterable[Node], known: Iterable[Node] = ()) -> list[Node]:
    """The nodes that the outputs need beyond the known ones, each after its inputs."""
    seen, found, waiting = set(known), [], list(outputs)
    while waiting:
        if (node := waiting.pop()) not in seen:
            seen.add(node)
            found.append(node)
            waiting += node.inputs
    found.sort(key=lambda node: node.number)
    return found
