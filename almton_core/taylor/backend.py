"""The interface of a solver of the subproblem."""

from abc import ABC, abstractmethod

from almton_core.taylor.cubic import Cubic, CubicSolution
from almton_core.taylor.plugin import Plugin


class CubicLocalMinOracle(Plugin, ABC):
    """A backend: finds the strict local minimizer of a cubic. It may serve many runs and threads."""

    @abstractmethod
    def solve(self, cubic: Cubic, *, decide: bool = True) -> CubicSolution:
        """The strict local minimizer of `cubic`. The core certifies every step before it is used.

        With `decide=False` the caller is content with "undecided" wherever settling the question
        would be costly.
        """

    def check_size(self, n: int) -> None:
        """Raise MemoryError if cubics in n variables are too large for this backend."""
