"""What a strategy and a backend exchange for a block of lanes. Every array has a row for each lane."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from almton_core.arrays import Array, Indices, Mask
from almton_core.linalg.compiled.compiling import inner
from almton_core.linalg.compiled.kernels import Packed


class Cubics(NamedTuple):
    """The points and the derivatives there. H is flat, and T has a flat slice for each variable."""

    x: Array
    g: Array
    H: Array
    T: Array

    def taken(self, lanes: Any) -> "Cubics":
        return Cubics(*(each.take(lanes, 0) for each in self))


class Trials(NamedTuple):
    """As `Trial`, where `found`. `factor` is that of the model's Hessian at the step."""

    found: Mask
    sigma: Array
    step: Array
    taylor_decrease: Array
    factor: Array


# From cubics, sigmas and weights to their certified minimizers.
SolveBlock: TypeAlias = Callable[[Cubics, Array, Array], Trials]
# The same for the lanes at some places in the block, within their bounds.
SolveLanes: TypeAlias = Callable[[Indices, Cubics, Array, Array], Trials]


@inner
def no_entries() -> tuple[Any, Array]:
    return np.empty(0, np.intp), np.empty(0)


@inner
def dense(H: Array, T: Array, none: tuple[Any, Array]) -> Packed:
    """One lane's cubic. `none` is from `no_entries`, which need not be called for each lane."""
    n = T.shape[0]
    return Packed(H, n, n, n - 1, T, none[0], none[0], none[1])


@inner
def copy(target: Array, source: Array) -> None:
    for i in range(source.size):
        target[i] = source[i]
