from typing import Any

from almton_core.oracles.graph.nodes import Node

class Differentiator:
    def __init__(self, x: Node) -> None: ...
    def partial(self, node: Node, position: int) -> Any: ...
    def gradient(self, output: Node, weights: Any = 1.0) -> Node: ...
    def tangent(self, output: Node, direction: Node) -> Node: ...

class TaylorGraphs:
    x: Node
    output: Node
    u: Node
    v: Node
    gradient: Node
    product: Node
    third: Node

    def __init__(self, x: Node, output: Node) -> None: ...
