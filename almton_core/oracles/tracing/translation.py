"""A whole tape as one CasADi expression: the route for any function that is not a sum of elements."""

from typing import Any

import casadi
import numpy as np
from scipy import sparse

from almton_core.arrays import Array, Indices
from almton_core.oracles.casadi_graph import GraphDerivatives
from almton_core.oracles.tracing.primitives import GATE
from almton_core.oracles.tracing.tape import Node, Operand, Pick, Tape, ancestry

# A graph of scalars (SX) runs faster than one of vectors (MX), but costs more to build for each entry.
# It is chosen if it has at most this many entries over n sweeps, or this many for each node.
FEW_ENTRIES, SHORT_VECTORS = 4000, 4
# Longer constants are passed at each call, by address: copying them into CasADi is slow.
LONG_CONSTANT = 64


def operation(kind: Any, op: str, operands: list[Any]) -> Any:
    """One elementwise operation. This skips CasADi's Python operators, which take four times as long."""
    code = getattr(casadi, f"OP_{op}")
    return kind.unary(code, *operands) if len(operands) == 1 else kind.binary(code, *operands)


def graph_derivatives(tape: Tape, output: Pick) -> GraphDerivatives:
    nodes = ancestry(output.node)
    work = sum(map(_work, nodes))
    kind = casadi.SX if work <= FEW_ENTRIES / tape.input.size + SHORT_VECTORS * len(nodes) else casadi.MX
    translation = _Translation(kind, tape)
    for node in nodes[1:]:
        translation.add(node)
    x, f = translation.vectors[tape.input], translation.operand(output)
    return GraphDerivatives(x, f, tape.x0, translation.fixed, work)


def _work(node: Node) -> int:
    return node.size if node.op != "matmul" else int(node.data.size) * node.size // int(node.data.shape[0])


class _Translation:
    def __init__(self, kind: Any, tape: Tape) -> None:
        self._kind = kind
        self.vectors = {tape.input: kind.sym("x", tape.input.size)}
        self.fixed: list[tuple[Any, Array]] = []
        self._picked: dict[Any, Any] = {}

    def add(self, node: Node) -> None:
        operands = [self.operand(each) for each in node.operands]
        if node.op == "join":
            result = self._entries(casadi.vertcat(*operands), np.argsort(np.concatenate(node.data)))
        elif node.op == "sum":
            result = casadi.sum1(casadi.reshape(operands[0], node.data, node.size)).T
        elif node.op == "matmul":
            # CasADi stores by columns, so it sees the transposes of NumPy's arrays.
            transposed = casadi.reshape(operands[0], -1, node.data.shape[1])
            result = casadi.vec(casadi.mtimes(transposed, self._transposed(node.data)))
        else:
            if node.op == GATE and operands[1].size1() < node.size:
                # CasADi would sum a scalar's adjoints as a product with the mask, which lets NaN through.
                operands[1] = casadi.repmat(operands[1], node.size, 1)
            result = operation(self._kind, node.op, operands)
        result = casadi.densify(result) if node.op == "matmul" else result
        self.vectors[node] = result if result.size1() == node.size else casadi.repmat(result, node.size, 1)

    def operand(self, source: Operand) -> Any:
        if isinstance(source, float):
            return self._kind(source)
        if not isinstance(source, Pick):
            return self._constant(source, casadi.Sparsity.dense(source.size, 1))
        if source.rows is None:
            return self.vectors[source.node]
        if (key := source.key()) not in self._picked:
            self._picked[key] = self._entries(self.vectors[source.node], source.rows)
        return self._picked[key]

    def _entries(self, vector: Any, rows: Indices) -> Any:
        if rows.size == 1:
            return vector.nz[int(rows[0])]
        return casadi.vec(vector.nz[rows.tolist()])

    def _transposed(self, matrix: Any) -> Any:
        if not sparse.issparse(matrix):
            if np.count_nonzero(matrix) == matrix.size:
                return self._constant(matrix.ravel(), casadi.Sparsity.dense(*matrix.shape[::-1]))
            matrix = sparse.csr_array(matrix)
        rows = sparse.csr_array(matrix)
        rows.sort_indices()
        pattern = casadi.Sparsity(*rows.shape[::-1], rows.indptr.tolist(), rows.indices.tolist())
        return self._constant(rows.data, pattern)

    def _constant(self, values: Array, pattern: Any) -> Any:
        if self._kind is casadi.SX or values.size <= LONG_CONSTANT:
            return self._kind(casadi.DM(pattern, casadi.DM(values.tolist())))
        self.fixed.append((casadi.MX.sym("data", pattern), np.ascontiguousarray(values)))
        return self.fixed[-1][0]
