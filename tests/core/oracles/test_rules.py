"""A property for every rule: through third order, it gives the differences of the order below.

The lowest order is the real NumPy or SciPy function, which shares no code with the rules.
"""

import math
from contextlib import ExitStack
from unittest import mock

import numpy as np
import pytest
import scipy.linalg as sl
from hypothesis import HealthCheck, Phase, assume, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import mutually_broadcastable_shapes
from numpy import linalg as la
from scipy import optimize, sparse, special
from scipy.spatial import distance

from almton_core.oracles.graph import elementwise, factorizations, linear
from almton_core.oracles.graph import special as special_rules
from almton_core.oracles.graph.elementwise import BUILDERS
from almton_core.oracles.graph.nodes import ancestry
from almton_core.oracles.graph.operations import Op
from almton_core.oracles.program.expansion import Expansion
from almton_core.oracles.program.taylor import Pairs, taylor_program
from almton_core.oracles.tracing import trace
from almton_core.oracles.tracing.recording import record
from almton_core.oracles.tracing.replacements import REPLACEMENTS
from almton_core.oracles.tracing.traced import FUNCTIONS, UFUNCS
from almton_core.problem.objective import Objective

# Differences of sixth order over this step are good to about 1e-10 of the terms, and the test allows more.
STEP, TOLERANCE = 3e-4, 2e-8
LEVELS = np.array([0.23, 0.41, 0.62, 0.84, 1.17, 1.39])
few = settings(max_examples=4, phases=[Phase.generate], suppress_health_check=[HealthCheck.filter_too_much])
seeds = st.integers(0, 2**16)


def slope(function, x, d, step=STEP):
    pairs = ((1, 45.0), (2, -9.0), (3, 1.0))
    return sum(w * (function(x + k * step * d) - function(x - k * step * d)) for k, w in pairs) / (60 * step)


def dense(matrix):
    return matrix.export() if hasattr(matrix, "export") else matrix


def point(seed):
    random = np.random.default_rng(seed)
    return random.permutation(LEVELS) + random.uniform(-0.03, 0.03, LEVELS.size)


def scalar(function):
    """A function of x in which every entry of the result has its own weight, at every order."""

    def f(x):
        y = function(x)
        return sum(
            np.sum(np.sin(0.3 * np.cos(np.arange(np.size(part)) + k).reshape(np.shape(part)) * part + x[0]))
            for k, part in enumerate(y if isinstance(y, tuple) else (y,))
        )

    return f


def traced(f, x):
    return trace.Trace(*record(Objective(f, x, x.shape), x, saves_calls=False), x)


@np.errstate(all="ignore")
def check(f, seed):
    """Every route that can take f. Returns their names."""
    x = point(seed)
    u, v = np.random.default_rng(seed).uniform(-1.0, 1.0, (2, x.size))
    along = slope(f, x, u)
    assert math.isfinite(along)
    # No kink lies within reach of the differences.
    assume(abs(along - slope(f, x, u, 2 * STEP)) < TOLERANCE * (1 + abs(along)))
    arrays, chosen = traced(f, x), traced(f, x)
    arrays.program = None
    check_trace(arrays, f(x), along, x, u, v)
    check_program(arrays, x)
    if chosen.program is None:
        return ["arrays"]
    check_trace(chosen, f(x), along, x, u, v)
    return ["arrays", "program"]


def check_program(found, x):
    """A batch's program takes every graph, and must give what the arrays do."""
    expansion, pairs = (
        Expansion(taylor_program(found.arrays.graphs, strong_zeros=True)),
        Pairs(np.eye(x.size)),
    )
    products = expansion.products(x, pairs.u, pairs.v)
    ours = *expansion.value_and_gradient(x), *map(np.take, products, pairs.dense_places())
    H, T = dense(found.derivative("hessian", x)), found.derivative("third", x).toarray()
    for own, wanted in zip(ours, (*found.derivative("value_and_gradient", x), H.ravel(), T), strict=True):
        np.testing.assert_allclose(own, wanted, rtol=0, atol=TOLERANCE * (1 + np.abs(wanted).max()))


def check_trace(found, value, along, x, u, v):
    def hessian(y):
        return dense(found.derivative("hessian", y))

    assert found.holds_at(x)
    (f, g), H, T = found.derivative("value_and_gradient", x), hessian(x), found.derivative("third", x)
    change = slope(hessian, x, u)
    close = {"rtol": 0, "atol": TOLERANCE * (1 + abs(g).max() + abs(H).max() + abs(change).max())}
    for ours, expected in (
        (f, value),
        (g @ u, along),
        (H @ u, slope(lambda y: found.derivative("gradient", y), x, u)),
        (found.derivative("hessian_product", x)(v), H @ v),
        (dense(T.matrix(u)), change),
        (T.vector(u, v), change @ v),
        (T.toarray() @ u, change),
    ):
        np.testing.assert_allclose(ours, expected, equal_nan=False, **close)
    assert not found.moved_off


ANY, POSITIVE, UNIT, PAST_POLES = (-2.0, 2.5), (0.1, 3.0), (0.0, 1.0), (-2.95, -2.05)
DOMAINS = {
    (
        ANY,
    ): """negative positive conjugate square absolute fabs sign floor ceil trunc rint exp exp2 exp10 expm1
        sin cos sinh cosh tanh arctan arcsinh cbrt deg2rad radians rad2deg degrees isnan isinf isfinite
        logical_not expit log_expit erf erfc erfcx ndtr log_ndtr exprel i0 i1 j0 j1""",
    (POSITIVE,): "reciprocal sqrt log log2 log10 log1p gamma rgamma gammaln loggamma psi entr",
    (UNIT,): "tan arcsin arccos arctanh logit erfinv erfcinv ndtri",
    ((1.1, 4.0),): "arccosh",
    (PAST_POLES,): "reciprocal gamma rgamma gammaln psi",
    ((-12.0, -4.0),): "log_ndtr exprel",
    (ANY, ANY): """add subtract multiply maximum minimum fmax fmin hypot arctan2 copysign heaviside logaddexp
        logaddexp2 less less_equal greater greater_equal equal not_equal logical_and logical_or
        logical_xor""",
    (ANY, POSITIVE): "divide floor_divide remainder fmod xlogy xlog1py",
    (POSITIVE, ANY): "power float_power boxcox boxcox1p huber pseudo_huber",
    (UNIT, (-0.9, 0.9)): "inv_boxcox inv_boxcox1p",
    (POSITIVE, POSITIVE): "beta betaln poch rel_entr kl_div",
    ((-1.6, -1.2), (0.6, 0.9)): "beta betaln poch",
}
UFUNC_CASES = [(name, domains) for domains, names in DOMAINS.items() for name in names.split()]
# These have no ufunc, and are reached through the ones named.
INNER = {"as_number": "less", "vanishing": "power", "gap": "log_ndtr", "mills": "log_ndtr"}


def on_operands(name, domains, shapes, fixed=None):
    """The ufunc on arrays of these shapes. The one at position `fixed` is data."""
    ufunc = getattr(np, name, None)
    ufunc = ufunc if isinstance(ufunc, np.ufunc) else getattr(special, name)

    def function(x):
        operands = []
        for k, ((low, high), shape) in enumerate(zip(domains, shapes, strict=False)):
            entries = (LEVELS if k == fixed else x)[3 * k + np.arange(math.prod(shape)).reshape(shape) % 3]
            operands.append(low + (high - low) * entries / 1.6)
        return ufunc(*operands)

    return function


@pytest.mark.parametrize(("name", "domains"), UFUNC_CASES, ids=[name for name, _ in UFUNC_CASES])
@few
@given(
    seeds, mutually_broadcastable_shapes(num_shapes=2, max_dims=3, max_side=3), st.sampled_from([None, 0, 1])
)
def test_ufunc(name, domains, seed, shapes, fixed):
    function = on_operands(name, domains, shapes.input_shapes, fixed if len(domains) == 2 else None)
    routes = check(scalar(function), seed)
    assert "arrays" in routes
    assert "program" in routes or name not in ("add", "divide", "exp", "power", "arctan2", "erf", "gammaln")


def M(x):
    return x.reshape(2, 3)


def cube(x):
    return x[np.arange(24).reshape(2, 3, 4) ** 2 % 7 % 6] * np.linspace(0.7, 1.2, 4)


def square(x):
    """Well conditioned, and not symmetric."""
    return 0.5 * x[np.array([[0, 1, 2], [3, 4, 5], [2, 0, 3]])] + np.diag([2.0, 3.5, 5.0])


def stack(x):
    return np.stack([square(x), square(x[::-1]).T])


def written(x):
    a = np.zeros((3, 4))
    row = a[1]
    a[:, ::2] = M(x).T
    row *= x[2:]
    a[[0, 2], [1, 3]] = x[0] * x[1], 2.0
    a.T[3] += x[:3] ** 2
    a[a > 1.0] = 0.5
    np.fill_diagonal(a, x[3:])
    np.add.at(a, ([0, 0, 1], [1, 1, 2]), x[:3])
    np.subtract.at(row, [3, 3], x[4])
    np.multiply(a[0], x[1], out=a[2])
    return a, row, np.full(2, x[2])


def alike(x):
    b = np.empty_like(x)
    b.fill(x[0])
    b[::2].ravel()[0] = 9.0
    return b, np.zeros_like(x, shape=2) + np.ones_like(x[:2]), np.full_like(x, x[1])


DATA = np.cos(np.arange(12.0)).reshape(4, 3)
SPARSE = sparse.csr_array(np.where(DATA > 0, DATA, 0.0))
KNOTS = np.array([0.3, 0.5, 1.0, 1.3])
SYMMETRIC = ("sym", "pos", "her", "gen", "lower triangular", "upper triangular")
ORDERED = (np.subtract, np.divide, np.power, np.multiply, np.maximum, np.fmin, np.logaddexp, np.hypot, np.add)

CASES = {
    "indexing": lambda x: (x[1], x[::-2], M(x)[:, None, 1:], cube(x)[..., 1], cube(x)[[1, 0], :, [2, 2]],
                           M(x)[np.array([-1, 0, 1])], x[x > 0.7], cube(x)[1, ::-1].T, x.item(2), x.flat[3]),
    "writing": written,
    "alike": alike,
    "shapes": lambda x: (np.reshape(x, (3, 2), order="F"), np.ravel(M(x).T), M(x).flatten("F"),
                         np.squeeze(x[None, :, None], axis=0), np.expand_dims(M(x), (0, 2)), np.copy(x),
                         np.atleast_1d(x[0]), np.atleast_2d(x), *np.atleast_3d(x, M(x)), np.real(x),
                         np.astype(x, np.result_type(x, 1.0)) * np.ndim(x),
                         x * np.size(M(x), 1) * np.shape(x)[0],
                         x * np.isrealobj(x) + np.iscomplexobj(x)),
    "transposes": lambda x: (np.transpose(cube(x), (1, 2, 0)), np.matrix_transpose(cube(x)), cube(x).mT,
                             np.swapaxes(cube(x), 0, -1), np.moveaxis(cube(x), [0, 1], [2, 0]),
                             np.rollaxis(cube(x), 2), cube(x).transpose(1, 0, 2).transpose(2, 0, 1)),
    "rearranging": lambda x: (np.flip(cube(x), axis=1), np.fliplr(M(x)), np.flipud(M(x)), np.rot90(M(x), k=3),
                              np.tile(M(x), (2, 1)), np.repeat(M(x), [1, 2], axis=0), np.resize(x, (2, 4)),
                              np.take(M(x), [4, 0], axis=1, mode="wrap"), np.delete(M(x), 1, axis=1),
                              np.diagonal(cube(x), offset=1, axis1=1, axis2=2), np.roll(M(x), (1, 2), (0, 1)),
                              np.roll(np.tile(x, 400), -7)[:9], np.compress([0, 1, 1], M(x), axis=1),
                              np.compress(x > 0.7, x), np.compress(x > 0.7, LEVELS)),
    "splitting": lambda x: (*np.split(x, [1, 4]), *np.array_split(M(x), 2, axis=1), *np.hsplit(M(x), 3),
                            *np.vsplit(M(x), 2)),
    "joining": lambda x: (np.concatenate([M(x), DATA], axis=0), np.concatenate([M(x), x], axis=None),
                          np.stack([x, 0 * LEVELS, x**2], axis=-1), np.hstack([x[0], x]),
                          np.hstack([M(x), M(x)]),
                          np.vstack([x, LEVELS]), np.dstack([x, x**2]), np.column_stack([x[:2], M(x)]),
                          np.block([[M(x), np.eye(2)], [x[:5]]]), np.append(M(x), DATA, axis=0),
                          np.insert(M(x), 1, x[:2], axis=1)),
    "r_ and c_": lambda x: (np.r_[M(x), DATA], np.r_[x[0], 1.0, x], np.r_[M(x)], np.c_[x], np.c_[x[:2], M(x)],
                            np.c_[cube(x), cube(x)]),
    "spreading": lambda x: (np.broadcast_to(x[:3], (2, 2, 3)), *np.broadcast_arrays(x[:2, None], x),
                            *np.meshgrid(x[:2], x[2:]), *np.meshgrid(x[:2], KNOTS, indexing="ij"),
                            np.linspace(x[0], x[1], 4, endpoint=False), np.linspace(x[:2], 2.0, num=3)),
    "zeros around": lambda x: (np.diag(x[:3], k=1), np.diag(M(x), k=1), np.diagflat(M(x)),
                               np.tril(cube(x), -1),
                               np.triu(M(x), k=1), np.pad(M(x), ((1, 0), (0, 2)), constant_values=x[0]),
                               *(np.pad(x, 2, mode=m) for m in ("edge", "wrap", "reflect", "symmetric"))),
    "sums": lambda x: (np.sum(cube(x), axis=(0, 2), keepdims=True), cube(x).sum(-2), cube(x).mean(axis=-1),
                       np.tile(x, (40, 1)).sum(1) / 9, np.mean(x), np.cumsum(cube(x), axis=1),
                       np.cumsum(M(x)),
                       np.trace(cube(x), 1, 1, 2), np.bincount([2, 0, 2], weights=x[:3], minlength=4)),
    "statistics": lambda x: (np.var(cube(x), 1, ddof=1), np.std(M(x), axis=0, keepdims=True), np.average(x),
                             np.average(M(x), axis=0, weights=x[:2]), np.prod(cube(x), axis=(0, 1)),
                             np.cumprod(M(x), 1)),
    "calculus": lambda x: (np.diff(cube(x), 2, axis=1), np.diff(M(x), prepend=x[0], append=M(x)),
                           np.trapezoid(M(x), dx=x[0], axis=0), np.trapezoid(M(x), x[:3]),
                           optimize.rosen(x) / 99,
                           np.polyval(x[:3], M(x)), np.polynomial.polynomial.polyval(M(x), x[:4])),
    "extremes": lambda x: (np.max(cube(x), axis=(0, 2)), np.min(M(x), 1, keepdims=True), np.amax(x),
                           np.amin(cube(x), axis=-2), max(x), min(x[0], 0.7, x[2])),
    "norms": lambda x: (*(la.norm(M(x) - 0.7, p, axis=1) for p in (None, 1, 2, 2.5, -1, np.inf, -np.inf)),
                        la.norm(cube(x), "fro", (1, 2), True), la.vector_norm(M(x), ord=3), sl.norm(x, 1)),
    # Along the last axis, NumPy's own power.reduce skips entries on some processors.
    "reduce": lambda x: tuple(each.reduce(cube(x), axis=1 if each is np.power else 2) for each in ORDERED),
    "accumulate": lambda x: tuple(each.accumulate(cube(x), axis=1) for each in ORDERED),
    "outer": lambda x: (np.subtract.outer(M(x), x[:2]), np.power.outer(KNOTS, x), np.outer(M(x), x[:2])),
    "powers": lambda x: (*((x - 0.7) ** k for k in (0, 1, 2, 3, 7, 13)), x**-1, x**-2, x**0.5, x**1.5, 2**x,
                         (x - 0.7) ** np.arange(6), np.arange(6) ** (1 + x), np.sinc(3 * x - 2)),
    "form": lambda x: square(x)[np.diag_indices_from(square(x))] * np.isreal(x[:3]) + np.iscomplex(x[3:]),
    "putmask": lambda x: (np.putmask(y := x**2, x > 0.7, np.sin(x)), np.putmask(y, x < 0.3, x[0]), y)[-1],
    "choosing": lambda x: (np.where(M(x) > 0.7, x[:3] ** 2, x[0]), np.where(x - 0.7, x, 1.0),
                           np.select([x < 0.5, x < 1.0], [x**2, -x], default=x[0]),
                           np.clip(x, 0.5, x[0] + 0.1),
                           x.clip(max=1.0), x * ((x > 0.5) & ~(x > 1.0) | (x < 0.3) ^ (x < 0.5)),
                           x * np.any(M(x) > 1.0, axis=0)[0] + np.all(x > 0.3), x[np.where(x > 0.7)],
                           x * np.isclose(x, 0.6, rtol=0.0, atol=0.1) + np.allclose(x, 1.0)),
    "missing": lambda x: (np.nan_to_num(x * [1, np.nan, np.inf, -np.inf, 2, 3], nan=0.5, posinf=2, neginf=-1),
                          np.nansum(M(x) * [1, np.nan, 2], axis=1), np.nanmean(M(x) * [1, np.nan, 2]),
                          np.fmax(x[:3], [np.nan, 0.7, 0.7]), np.fmin([np.nan, 0.7, 0.7], x[3:]),
                          np.fmax(np.sqrt(x - 0.7), 0.1 * x)),
    "ordering": lambda x: (np.sort(M(x), axis=0), np.sort(M(x), axis=None), x[np.argsort(-x)],
                           x[np.argmax(x)],
                           np.take_along_axis(M(x), np.argmin(M(x), axis=1, keepdims=True), 1), sorted(x)[1],
                           KNOTS[np.searchsorted(KNOTS[:3], x, side="right")] * x, x[np.nonzero(x > 0.7)],
                           x[np.flatnonzero(x > 0.7)], x[np.argwhere(x > 0.7)], x * np.count_nonzero(x > 0.7),
                           x[int(4 * x[0])], x[(4 * x).astype(int)], x * round(x[1])),
    "interp": lambda x: (np.interp(M(x), KNOTS, KNOTS**2), np.interp(x, KNOTS, KNOTS**2, left=3, right=-1),
                         np.interp(x, KNOTS, x[:4], left=x[5]), np.interp(LEVELS, np.cumsum(x[:4]), x[2:])),
    "matmul": lambda x: (DATA @ x[:3], x[:4] @ DATA, x @ x, M(x) @ M(x).T, M(x) @ cube(x), cube(x) @ DATA,
                         x[:3] @ cube(x), cube(x) @ x[:4], cube(x).mT[:, None] @ cube(x),
                         x[:, None] @ x[None]),
    "sparse": lambda x: (SPARSE @ x[:3], x[:4] @ SPARSE, SPARSE @ M(x).T, M(x) @ SPARSE.T),
    "products": lambda x: (np.dot(M(x), cube(x)), np.dot(x[0], x), np.vdot(M(x), x), np.inner(M(x), DATA),
                           np.tensordot(cube(x), M(x), axes=([1, 0], [1, 0])), np.kron(M(x), x[:2]),
                           np.cross(M(x), x[:3]), np.vecdot(M(x), x[3:]), la.multi_dot([DATA, M(x).T, x[:2]]),
                           *(np.convolve(x[:4], x, mode=m) for m in ("full", "same", "valid"))),
    "einsum": lambda x: (np.einsum("ijk,kj->ji", cube(x), DATA), np.einsum("...j,j", M(x), x[:3]),
                         np.einsum("ii->i", square(x)), np.einsum("ba", M(x)),
                         np.einsum("ij,jk,k->i", M(x), square(x), x[3:], optimize=True)),
    "solve": lambda x: (la.solve(square(x), x[:3]), la.solve(stack(x), DATA.T), la.solve(square(x), cube(x)),
                        la.solve(square(LEVELS), M(x).T), la.solve(stack(x), x[3:]), la.inv(stack(x)),
                        sl.inv(square(x).T), *(la.matrix_power(square(x) / 3, k) for k in (-2, 0, 3))),
    "assume_a": lambda x: (*(sl.solve(square(x), x[:3], assume_a=kind, lower=lower) for kind in SYMMETRIC
                             for lower in (False, True)), sl.solve(square(x), x[:3], transposed=True)),
    "triangular": lambda x: (*(sl.solve_triangular(square(x), M(x).T, trans, lower) for trans in (0, 1, "T")
                               for lower in (False, True)), sl.solve_triangular(square(LEVELS), x[:3], 1),
                             sl.solve_triangular(square(x), x[:3], unit_diagonal=True)),
    "determinants": lambda x: (la.det(stack(x) / 2), *la.slogdet(-stack(x)), sl.det(square(x) / 2)),
    "cholesky": lambda x: (la.cholesky(stack(x)), la.cholesky(square(x), upper=True), sl.cholesky(square(x)),
                           sl.cholesky(square(x), lower=True), np.diag(sl.cho_factor(square(x))[0]),
                           *(sl.cho_solve(sl.cho_factor(square(x), lower=side), M(x).T)
                             for side in (0, True))),
    "eigenvalues": lambda x: (la.eigvalsh(stack(x)), la.eigvalsh(square(x), UPLO="U"),
                              la.eigh(stack(x))[1] ** 2,
                              la.eigh(square(x), "U").eigenvalues, sl.eigh(square(x), lower=False)[1] ** 2,
                              sl.eigh(square(x), eigvals_only=True), sl.eigvalsh(square(x), lower=False)),
    "expm": lambda x: (sl.expm(square(x) / 4), sl.expm(-stack(x)), sl.expm(9 * (square(x) - square(x).T))),
    "distances": lambda x: (*(distance.pdist(M(x).T, m) for m in ("euclidean", "sqeuclidean", "cityblock")),
                            distance.cdist(M(x), DATA), distance.cdist(M(x), M(x), metric="euclidean"),
                            distance.squareform(x), distance.euclidean(x[:3], x[3:]),
                            distance.squareform(distance.cdist(M(x).T, M(x).T, "sqeuclidean"), checks=False)),
    "zero distances": lambda x: (la.norm(M(x)[:, None] - M(x), axis=-1), ((x[:, None] - x) ** 2) ** 1.25),
    "softmax": lambda x: (special.logsumexp(cube(x), axis=(0, 2)), special.logsumexp(M(x), 1, x[:3], True),
                          special.softmax(M(x), axis=0), special.log_softmax(M(x), axis=1),
                          special.softplus(x)),
    "math": lambda x: (*(getattr(math, name)(x[1] / 2) for name in ONE_ARGUMENT), math.acosh(1 + x[2]),
                       *(getattr(math, name)(x[2], x[3]) for name in ("atan2", "pow", "copysign", "fmod")),
                       math.log(x[0], 1 + x[4]), math.hypot(*x), math.dist(x[:3], [1, 2, x[5]]), math.prod(x),
                       math.fsum(each**2 for each in x)),
}  # fmt: skip
ONE_ARGUMENT = """exp expm1 exp2 log log1p log2 log10 sqrt cbrt sin cos tan sinh cosh tanh fabs
    degrees radians isnan isinf isfinite asin acos atan asinh atanh erf erfc
    gamma lgamma floor ceil trunc""".split()  # noqa: SIM905


@pytest.mark.parametrize("name", CASES)
@settings(few, max_examples=2)
@given(seeds)
def test_function(name, seed):
    assert "arrays" in check(scalar(CASES[name]), seed)


def test_every_ufunc_has_a_property():
    covered = {name for name, _ in UFUNC_CASES}
    assert set(INNER.values()) <= covered
    # Only logsumexp and softmax use `frozen`.
    assert set(BUILDERS) - covered == {*INNER, "frozen"}
    assert set(UFUNCS) - set(BUILDERS) == {
        "bitwise_and",
        "bitwise_or",
        "bitwise_xor",
        "invert",
        "matmul",
        "vecdot",
    }


@np.errstate(all="ignore")
def test_every_function_and_operation_has_a_property():
    unused = set()

    def watched(key, handler):
        unused.add(key)
        return lambda *args, **options: unused.discard(key) or handler(*args, **options)

    with ExitStack() as patches:
        for owner, table in {"numpy": FUNCTIONS, **REPLACEMENTS}.items():
            watchers = {key: watched((owner, key), handler) for key, handler in table.items()}
            patches.enter_context(mock.patch.dict(table, watchers))
        functions = [*CASES.values(), *(on_operands(*case, [(2,), (2, 1)]) for case in UFUNC_CASES)]
        traces = [traced(scalar(function), point(0)) for function in functions]
    # Those of scipy.signal are traced for programs alone, and tested with them.
    assert {owner for owner, _ in unused} <= {"scipy.signal"}
    roots = [each.output for each in traces] + [each.arrays.order(2).nodes[-1] for each in traces]
    reached = {node.op.name for node in ancestry(roots)}
    modules = (elementwise, factorizations, linear, special_rules)
    defined = {each.name for module in modules for each in vars(module).values() if isinstance(each, Op)}
    assert defined | {*INNER, "frozen", "interp", "extreme", "det", "log det"} <= reached
