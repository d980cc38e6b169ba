"""What is concluded about a point."""

from collections.abc import Sequence
from dataclasses import dataclass

from almton_core.arrays import Array
from almton_core.result import Status
from almton_core.taylor.model import TaylorModel


@dataclass(frozen=True)
class Verdict:
    """A status, and a lower point to go on from if one was found. `strict`: the Hessian is definite.

    `outposts` are points some way along a level valley, from which it may be possible to get lower.
    """

    status: Status
    lower: TaylorModel | None = None
    strict: bool = False
    noise: float = 0.0
    outposts: Sequence[Array] = ()
