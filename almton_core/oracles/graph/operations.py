"""What an operation must say of itself. Its `kernel`, and each like field, is a function of the node."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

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
    kernel: Callable[[Any], Kernel]
    partials: tuple[Kernel, ...] = ()
    tangent: Kernel | None = None
    adjoint: Kernel | None = None
    tied: Callable[[Any], Kernel] | None = None
    with_strong_zeros: Callable[[Any], Kernel] | None = None
    weight: float = 1.0
    flops: Callable[[Any], float] | None = None
    is_bilinear: bool = False
    expansion: Kernel | None = None


# Filled by the module that defines them, so that rules can be written with operators.
ARITHMETIC: dict[str, Kernel] = {}


def fixed(kernel: Kernel) -> Callable[[Any], Kernel]:
    """For an operation whose kernel is the same at every node."""
    return lambda node: kernel
