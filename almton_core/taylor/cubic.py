"""The subproblem: a cubic polynomial, and what a backend says of its strict local minimizer."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from almton_core.arrays import Array
from almton_core.linalg.matrices import SymmetricMatrix
from almton_core.linalg.third import ThirdDerivative


@dataclass(slots=True, eq=False)
class Cubic:
    """psi(s) = g.s + s.Qs / 2 + T[s, s, s] / 6. Backends must leave its data unchanged."""

    g: Array
    Q: SymmetricMatrix
    T: ThirdDerivative

    @property
    def n(self) -> int:
        return self.g.size

    def value(self, s: Array) -> float:
        return float(s.dot(self.g + (self.Q @ s) / 2 + self.T.vector(s, s) / 6))

    def gradient(self, s: Array) -> Array:
        return self.g + self.Q @ s + self.T.vector(s, s) / 2

    def hessian(self, s: Array) -> SymmetricMatrix:
        """M(s) = Q + T[s]."""
        data = self.T.packed(s, self.Q.layout)
        data += self.Q.data
        return SymmetricMatrix(self.Q.layout, data)

    def toarrays(self) -> tuple[Array, Array, Array]:
        """g, Q and T as dense arrays."""
        return self.g, self.Q.toarray(), self.T.toarray()


@dataclass(slots=True, eq=False)
class CubicSolution:
    """A backend's answer.

    `outcome` is "found" (with the minimizer in `step`), "none" (shown not to exist) or "undecided"
    (numerical trouble). `info` holds whatever the backend records of its work.
    """

    outcome: Literal["found", "none", "undecided"]
    step: Array | None = None
    info: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.outcome not in ("found", "none", "undecided"):
            raise ValueError(f'outcome must be "found", "none" or "undecided", not {self.outcome!r}.')
