"""Which entries of a Hessian can be nonzero, and how a few products give them all."""

import math
from collections import Counter
from typing import Any

import numpy as np
from scipy import sparse

from almton_core.arrays import Array, Indices
from almton_core.linalg.colouring import colours
from almton_core.oracles.graph.linear import (
    ASSEMBLE,
    BY_SPARSE,
    MATMUL,
    MOVES,
    RESHAPE,
    SUM,
    VIEW,
    Index,
    sources,
    targets,
)
from almton_core.oracles.graph.nodes import CONSTANT, Node, ancestry
from almton_core.oracles.graph.operations import SMOOTH
from almton_core.problem.scope import check_deadline

# A variable that meets more others than this many times the median gets a product of its own.
HUB = 16


class _DenseError(Exception):
    """The pattern is too full to be worth knowing."""


def pattern(gradient: Node, x: Node, most: float) -> Any:
    """The pattern of the Jacobian of a gradient, or None if that of some node has over `most` entries.

    A node's pattern has a row of variables for each entry. That of a node with one entry is kept as a set, so
    a loop over scalars costs no more than its own length.
    """
    nodes = [node for node in ancestry([gradient], [x]) if node.depends & SMOOTH]
    uses, n = Counter(source for node in nodes for source in node.inputs), x.size
    found: dict[Node, Any] = {x: sparse.eye_array(n, format="csr", dtype=bool)}
    try:
        for node in nodes:
            check_deadline()
            parts = {i: found[source] for i, source in enumerate(node.inputs) if source.depends & SMOOTH}
            found[node] = _of_scalar(node, parts) if node.size == 1 else _of_array(node, parts, n, most)
            for source in (node.inputs[i] for i in parts):
                uses[source] -= 1
                if not uses[source] and source is not x:
                    del found[source]
    except _DenseError:
        return None
    own = _as_rows(found.get(gradient, found[x]), n)
    return sparse.csr_array(own + own.T + found[x])


def _of_scalar(node: Node, parts: dict[int, Any]) -> frozenset[int]:
    if node.op is VIEW and type(rows := parts[0]) is not frozenset:
        shape = node.inputs[0].shape
        places = [range(length)[i] for length, i in zip(shape, _axes(node.data), strict=True)]
        row = np.ravel_multi_index([each if type(each) is int else each[0] for each in places], shape)
        return frozenset(rows.indices[rows.indptr[row] : rows.indptr[row + 1]].tolist())
    if node.op not in (SUM, ASSEMBLE) and not node.op.partials:
        parts = {
            i: rows if type(rows) is frozenset else _through(node, i, rows, math.inf)
            for i, rows in parts.items()
        }
    first, *others = [
        rows if type(rows) is frozenset else frozenset(rows.indices.tolist()) for rows in parts.values()
    ]
    return first.union(*others) if others else first


def _axes(index: Index) -> list[Any]:
    return [each for each in index if each is not None]


def _of_array(node: Node, parts: dict[int, Any], n: int, most: float) -> Any:
    if node.op is ASSEMBLE:
        return _assembled(node, parts, n, most)
    own = (_through(node, position, _as_rows(rows, n), most) for position, rows in parts.items())
    first, *others = {id(each): each for each in own}.values()
    return sum(others, first)


def _as_rows(rows: Any, n: int) -> Any:
    if type(rows) is not frozenset:
        return rows
    return sparse.csr_array((np.ones(len(rows), bool), sorted(rows), [0, len(rows)]), (1, n))


def _assembled(node: Node, parts: dict[int, Any], n: int, most: float) -> Any:
    """All parts in one pass: the gradient of a loop has as many as there are variables."""
    places, entries, variables, count = targets(node), [], [], 0
    for position, rows in parts.items():
        is_set = type(rows) is frozenset
        variables.append(np.fromiter(rows, np.intp) if is_set else rows.indices)
        entries.append(places[position].repeat(len(rows) if is_set else np.diff(rows.indptr)))
        if (count := count + variables[-1].size) > most:
            raise _DenseError
    listed = np.concatenate(entries), np.concatenate(variables)
    return sparse.csr_array((np.ones(count, bool), listed), (node.size, n))


def _through(node: Node, position: int, rows: Any, most: float) -> Any:
    """The variables on which each entry of the node depends through this input."""
    op, source = node.op, node.inputs[position]
    if op is RESHAPE or (op.partials and source.shape == node.shape):
        return rows
    if op.partials or op in MOVES:
        picked = sources(node, position)
        if np.diff(rows.indptr)[picked].sum() > most:
            raise _DenseError
        return rows[picked]
    if op is SUM or op.name == "extreme":
        places = targets(node)[position]
        links = sparse.csc_array(
            (np.ones(source.size, bool), places, np.arange(source.size + 1)), (node.size, source.size)
        )
    elif op is BY_SPARSE:
        links = sparse.kron(node.data.astype(bool), sparse.eye_array(node.shape[1], dtype=bool), "csr")
    elif op is MATMUL:
        links = _product_links(node, position, most)
    elif node.size * source.size <= most:
        links = sparse.csr_array(np.ones((node.size, source.size), bool))
    else:
        raise _DenseError
    links = sparse.csr_array(links, dtype=bool)
    if min(np.diff(rows.indptr)[links.indices].sum(), node.size * rows.shape[1]) > most:
        raise _DenseError
    return links @ rows


def _product_links(node: Node, position: int, most: float) -> Any:
    source, other = node.inputs[position], node.inputs[1 - position]
    shape = (*node.shape, node.inputs[0].shape[-1])
    is_known = other.op is CONSTANT
    if (np.count_nonzero(other.data) / other.size if is_known else 1.0) * node.size * shape[-1] > most:
        raise _DenseError

    def spread(array: Any, side: int) -> Any:
        """Over the axes (..., row, column, inner)."""
        return np.broadcast_to(
            array.swapaxes(-1, -2)[..., None, :, :] if side else array[..., None, :], shape
        )

    used = spread(other.data != 0.0 if is_known else np.ones(other.shape, bool), 1 - position)
    entries = np.broadcast_to(np.arange(node.size).reshape(*node.shape, 1), shape)[used]
    reads = spread(np.arange(source.size).reshape(source.shape), position)[used]
    return sparse.csr_array((np.ones(reads.size, bool), (entries, reads)), (node.size, source.size))


class Colouring:
    """Groups of variables, such that the product with each group's sum shows its columns apart.

    `rows` and `columns` list one triangle. Each entry is read in its row, from its column's group. The row of
    a hub is never read but for other hubs, as its column holds the same.
    """

    def __init__(self, starts: Indices, columns: Indices) -> None:
        """From the pattern's compressed rows."""
        degrees, neighbours = np.diff(starts), columns.astype(np.intp)
        is_hub = degrees > HUB * np.median(degrees)
        self.colours = colours(starts, neighbours, is_hub)
        self.count, self.has_hubs = int(self.colours.max()) + 1, bool(is_hub.any())
        rows = np.repeat(np.arange(degrees.size), degrees)
        kept = np.where(is_hub[rows] == is_hub[neighbours], rows >= neighbours, is_hub[neighbours])
        self.rows, self.columns = rows[kept], neighbours[kept]
        self._places = self.colours[self.columns] * degrees.size + self.rows

    def directions(self, groups: slice) -> Array:
        return np.asarray(self.colours == np.arange(self.count)[groups, None], np.float64)

    def entries(self, products: Array) -> Array:
        """The listed entries, from the products with all the directions."""
        return np.asarray(products.take(self._places))

    def triples(self) -> Indices:
        """Every i >= j >= k in which j and k both meet i. Only without hubs."""
        starts = np.searchsorted(self.rows, np.arange(self.colours.size + 1))
        counts = np.diff(starts)[self.rows]
        entry = np.repeat(np.arange(self.rows.size), counts)
        other = (
            starts[self.rows[entry]] + np.arange(entry.size) - np.repeat(np.cumsum(counts) - counts, counts)
        )
        triples: Indices = np.column_stack([self.rows[entry], self.columns[entry], self.columns[other]])
        return triples[triples[:, 1] >= triples[:, 2]]
