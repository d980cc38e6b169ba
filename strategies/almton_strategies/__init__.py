"""The bundled strategies. Pass an instance as `strategy=` to set its parameters."""

from almton_core import Strategy, hookimpl
from almton_strategies.paper import Heuristic, HeuristicS2, Simple, SimpleS2
from almton_strategies.valley import Valley

__all__ = ["Heuristic", "HeuristicS2", "Simple", "SimpleS2", "Valley"]


@hookimpl
def almton_strategies() -> list[type[Strategy]]:
    return [Valley, Simple, Heuristic, SimpleS2, HeuristicS2]
