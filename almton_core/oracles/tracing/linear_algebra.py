"""Products and factorizations. None pivots, as a pivot chosen at one point may fail at the next."""

import math
import string
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from almton_core.oracles.tracing.tape import Pick
from almton_core.oracles.tracing.traced import FUNCTIONS, UFUNCS, Traced, as_array, lift, settle


def _matmul(a: Any, b: Any) -> Any:
    a, b = as_array(a), as_array(b)
    if not (a.ndim and b.ndim) or a.shape[-1] != b.shape[-min(b.ndim, 2)]:
        raise ValueError(f"matmul: shapes {a.shape} and {b.shape} do not fit")
    if not isinstance(a, Traced) and not isinstance(b, Traced):
        return a @ b
    if not isinstance(a, Traced) and a.ndim >= 2 and b.ndim <= 2:
        return _by_matrix(a, b)
    if not isinstance(b, Traced) and b.ndim == 2 and a.ndim <= 2:
        return _by_matrix(b.T, settle(a.T)).T
    if b.ndim == 1:
        return np.sum(a * b, axis=-1)
    if a.ndim == 1:
        return np.sum(b.mT * a, axis=-1)
    return np.sum(a[..., :, None, :] * b.mT[..., None, :, :], axis=-1)


def _by_matrix(matrix: Any, b: Traced) -> Traced:
    if np.iscomplexobj(matrix):
        b.tape.refuse("fun uses complex numbers")
    shape = (*matrix.shape[:-1], *b.shape[1:])
    if sparse.issparse(matrix):
        own = sparse.csc_array(matrix, dtype=np.float64, copy=True)
        own.sum_duplicates()
    else:
        own = np.array(matrix, dtype=np.float64, order="C").reshape(-1, matrix.shape[-1])
    entries = b.content()
    assert isinstance(entries, Pick)
    if math.prod(shape) == 0:
        return lift(b.tape, np.empty(shape))
    return Traced(b.tape, b.tape.add("matmul", (entries,), math.prod(shape), own), shape)


def _dot(a: Any, b: Any) -> Any:
    a, b = as_array(a), as_array(b)
    if not (a.ndim and b.ndim):
        return a * b
    return _matmul(a, b) if b.ndim <= 2 else _tensordot(a, b, (-1, -2))


def _tensordot(a: Any, b: Any, axes: Any = 2) -> Any:
    a, b = as_array(a), as_array(b)
    left, right = (range(-axes, 0), range(axes)) if isinstance(axes, int) else map(np.atleast_1d, axes)
    count = len(left)
    a, b = np.moveaxis(a, list(left), range(-count, 0)), np.moveaxis(b, list(right), range(count))
    inner = math.prod(b.shape[:count])
    product = _matmul(a.reshape(-1, inner), b.reshape(inner, -1))
    return product.reshape(a.shape[: a.ndim - count] + b.shape[count:])


def _einsum(subscripts: str, *operands: Any, optimize: Any = False) -> Any:
    arrays = [as_array(each) for each in operands]
    inputs, arrow, output = subscripts.replace(" ", "").partition("->")
    terms = inputs.split(",")
    hidden = [a.ndim - len(term) + 3 if "..." in term else 0 for a, term in zip(arrays, terms, strict=True)]
    spare = "".join(c for c in string.ascii_letters if c not in subscripts)[: max(hidden)]
    terms = [term.replace("...", spare[len(spare) - k :]) for term, k in zip(terms, hidden, strict=True)]
    once = "".join(sorted(c for c in inputs if c.isalpha() and inputs.count(c) == 1))
    output = output.replace("...", spare) if arrow else spare + once

    result, letters = _distinct(arrays[0], terms[0])
    for position in range(1, len(arrays)):
        needed = output + "".join(terms[position + 1 :])
        result, letters = _contract(result, letters, *_distinct(arrays[position], terms[position]), needed)
    result, letters = _sum_out(result, letters, output)
    return np.transpose(result, [letters.index(c) for c in output])


def _distinct(a: Any, letters: str) -> tuple[Any, str]:
    """The diagonal over each repeated letter."""
    unique = "".join(dict.fromkeys(letters))
    view = np.einsum(f"{letters}->{unique}", a.slots if isinstance(a, Traced) else a)
    return a.moved(view) if isinstance(a, Traced) else view, unique


def _sum_out(a: Any, letters: str, needed: str) -> tuple[Any, str]:
    axes = tuple(i for i, c in enumerate(letters) if c not in needed)
    return np.sum(a, axis=axes) if axes else a, "".join(c for c in letters if c in needed)


def _contract(a: Any, left: str, b: Any, right: str, needed: str) -> tuple[Any, str]:
    shared = [c for c in left if c in right]
    if shared and not any(c in needed for c in shared):
        axes = [left.index(c) for c in shared], [right.index(c) for c in shared]
        return _tensordot(a, b, axes), "".join(c for c in left + right if c not in shared)
    letters = "".join(dict.fromkeys(left + right))

    def spread(array: Any, own: str) -> Any:
        ordered = np.transpose(array, [own.index(c) for c in letters if c in own])
        return ordered[tuple(slice(None) if c in own else None for c in letters)]

    return _sum_out(spread(a, left) * spread(b, right), letters, needed)


def _square(a: Any) -> Any:
    a = as_array(a)
    if a.ndim != 2 or a.shape[0] != a.shape[1]:
        raise TypeError("linear algebra on anything but one square matrix")
    return a


def _gram_schmidt(columns: Any, n: int) -> list[Any]:
    """The rows of R in a QR factorization of the first n columns, each from its diagonal entry on.

    The modified process, carried through the other columns, solves systems backward stably.
    """
    rows = []
    for _ in range(n):
        unit = columns[:, 0] / np.sqrt(np.sum(columns[:, 0] ** 2))
        rows.append(np.sum(unit[:, None] * columns, axis=0))
        columns = columns[:, 1:] - unit[:, None] * rows[-1][1:]
    return rows


def solve(a: Any, b: Any) -> Any:
    a, b = _square(a), as_array(b)
    if not isinstance(a, Traced):
        return _matmul(np.linalg.inv(a), b)
    n = len(a)
    solved = np.empty((0, b.size // n))
    for k, row in enumerate(reversed(_gram_schmidt(np.column_stack([a, b]), n))):
        known = _matmul(row[1 : k + 1], solved) if k else 0.0
        solved = np.vstack([(row[k + 1 :] - known) / row[0], solved])
    return solved.reshape(b.shape)


def inv(a: Any) -> Any:
    return solve(a, np.eye(len(_square(a))))


def det(a: Any) -> Any:
    """Bird's algorithm, which does not divide and so is smooth at singular matrices too."""
    a = _square(a)
    n, power = len(a), a
    for _ in range(n - 1):
        below = np.triu(np.ones((n, n)), 1) @ np.diagonal(power)
        power = _matmul(np.triu(power, 1) - np.diag(below), a)
    return (-1.0) ** (n - 1) * power[0, 0]


class _LogDeterminant(NamedTuple):
    sign: Any
    logabsdet: Any


def _slogdet(a: Any) -> _LogDeterminant:
    a = _square(a)
    return _LogDeterminant(np.sign(det(a)), sum(np.log(row[0]) for row in _gram_schmidt(a, len(a))))


def cholesky(a: Any, *, upper: bool = False) -> Any:
    rest = _square(a).T if upper else _square(a)
    columns = []
    for k in range(len(rest)):
        column = rest[:, 0] / np.sqrt(rest[0, 0])
        columns.append(np.concatenate([np.zeros(k), column]))
        rest = rest[1:, 1:] - column[1:, None] * column[1:]
    return np.stack(columns, axis=0 if upper else 1)


def _matrix_power(a: Any, n: int) -> Any:
    factor = inv(a) if n < 0 else _square(a)
    return reduce(_matmul, [factor] * abs(n)) if n else np.eye(len(factor))


def _kron(a: Any, b: Any) -> Any:
    a, b = as_array(a), as_array(b)
    left = np.kron(np.arange(a.size).reshape(a.shape), np.ones(b.shape, dtype=np.intp))
    right = np.kron(np.ones(a.shape, dtype=np.intp), np.arange(b.size).reshape(b.shape))
    return np.ravel(a)[left] * np.ravel(b)[right]


def _cross(a: Any, b: Any) -> Any:
    a, b = as_array(a), as_array(b)
    if a.shape[-1] != 3 or b.shape[-1] != 3:
        raise TypeError("np.cross of vectors that do not have three entries")
    return a[..., [1, 2, 0]] * b[..., [2, 0, 1]] - a[..., [2, 0, 1]] * b[..., [1, 2, 0]]


def _convolve(a: Any, v: Any, mode: str = "full") -> Any:
    v, a = sorted((as_array(a), as_array(v)), key=len)
    padded = np.concatenate([np.zeros(len(v) - 1), a, np.zeros(len(v) - 1)])
    windows = np.arange(len(a) + len(v) - 1)[:, None] + np.arange(len(v))[::-1]
    first, count = {"full": (0, len(windows)), "same": ((len(v) - 1) // 2, len(a))}.get(
        mode, (len(v) - 1, len(a) - len(v) + 1)
    )
    return _matmul(padded[windows[first : first + count]], v)


UFUNCS.update(matmul=_matmul, vecdot=lambda a, b: np.sum(np.multiply(a, b), axis=-1))
FUNCTIONS.update(
    {
        np.dot: _dot,
        np.vdot: lambda a, b: _matmul(np.ravel(as_array(a)), np.ravel(as_array(b))),
        np.inner: lambda a, b: _tensordot(a, b, (-1, -1)) if np.ndim(a) and np.ndim(b) else _dot(a, b),
        np.outer: lambda a, b: np.ravel(as_array(a))[:, None] * np.ravel(as_array(b)),
        np.tensordot: _tensordot,
        np.einsum: _einsum,
        np.kron: _kron,
        np.cross: _cross,
        np.convolve: _convolve,
        np.trace: lambda a, *args, **options: np.sum(np.diagonal(a, *args, **options), axis=-1),
        np.linalg.solve: solve,
        np.linalg.inv: inv,
        np.linalg.det: det,
        np.linalg.slogdet: _slogdet,
        np.linalg.cholesky: cholesky,
        np.linalg.matrix_power: _matrix_power,
        np.linalg.multi_dot: lambda arrays: reduce(_matmul, arrays),
    }
)
