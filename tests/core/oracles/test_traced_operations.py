"""What scientists write must trace, by either route, to the derivatives of the real function."""

import functools

import numpy as np
import pytest
import scipy.linalg
from numpy import asarray
from scipy import optimize, sparse, special, stats
from scipy.special import logsumexp
from scipy.stats import norm

from almton_core import taylor_oracle
from almton_core.oracles.tracing import trace

RANDOM = np.random.default_rng(0)
X0 = np.array([0.7, 1.3, 0.4, 1.9])
A = RANDOM.standard_normal((9, 4))
S = A.T @ A + np.eye(4)
t = np.linspace(0.0, 2.0, 9)
y = RANDOM.uniform(0.5, 2.0, 9)
counts = np.array([0, 1, 4, 2, 0, 3, 1, 1, 5])
group = counts % 4
B = sparse.random_array((9, 4), density=0.5, rng=0, format="csr")


def unpacking(x):
    a, b, c, d = x
    return (1 - a) ** 2 + 100 * (b - a**2) ** 2 + c * d**3


def loop(x):
    total = 0
    for i in range(len(x) - 1):
        total += (x[i + 1] - x[i] ** 2) ** 2
    return total


def zeros_and_assignment(x):
    r = np.zeros(5)
    r[0] = x[0] * x[1]
    r[1:3] = np.sin(x[2:])
    r[4] += x[3] ** 3
    return r @ r


def zeros_like_and_views(x):
    r = np.zeros_like(x)
    view = r[1:]
    view += x[:-1] ** 2
    r[::2] *= x[0]
    return np.sum(r**3)


def overwrites_x(x):
    x -= 0.1
    x[0] = x[1] * x[2]
    x[x < 0.6] = 0.6
    return np.sum(x**4)


def accumulates_into_data(x):
    r = y.copy()
    r -= x[0] * np.exp(-x[1] * t)
    return r.dot(r)


def scratch_array_of_numbers(x):
    weights = np.ones(4)
    weights[0] = 3.0
    return np.sum(np.sort(weights) * x**3) if weights.max() > 2 else 0.0


def scatter(x):
    totals = np.zeros(3)
    np.add.at(totals, [0, 2, 0, 1], x**2)
    return np.sum(totals**3) + np.sum(np.bincount([1, 1, 0, 0], weights=x) ** 3)


def imports_inside(x):
    import numpy

    return numpy.sum(numpy.asarray(x, dtype=float) ** 3)


def helper(p):
    return np.array([p[0] * p[1], 2.0, p[3] ** 2])


def closure():
    def recursive(p, depth):
        return np.asarray(p, float) if depth == 0 else np.sin(recursive(p, depth - 1))

    return lambda x: recursive(x, 2).sum()


class Base:
    def predict(self, p):
        return np.asarray(p, dtype=np.float64)[0] * np.exp(-p[1] * self.t)


class Model(Base):
    t = t

    def predict(self, p):
        return super().predict(p) + p[2]

    def __call__(self, p):
        return float(np.sum((self.predict(p) - y) ** 2))


BASE = Base()
BASE.t = t


def gaussian_process(x):
    K = x[0] * np.exp(-((t[:4, None] - t[:4]) ** 2) / x[1]) + x[2] * np.eye(4)
    factor = scipy.linalg.cho_factor(K)
    return y[:4] @ scipy.linalg.cho_solve(factor, y[:4]) + np.log(np.diag(np.linalg.cholesky(K))).sum()


def pair_potential(x):
    points = np.vstack([x.reshape(2, 2), [[3.0, 0.0]]])
    i, j = np.triu_indices(3, 1)
    return np.sum(1.0 / np.linalg.norm(points[i] - points[j], axis=1) ** 3)


def matrix(x):
    return x.reshape(2, 2)


CASES = {
    **{
        f.__name__: f
        for f in (
            unpacking, loop, zeros_and_assignment, zeros_like_and_views, overwrites_x, accumulates_into_data,
            scratch_array_of_numbers, scatter, imports_inside, gaussian_process, pair_potential,
        )
    },
    "closure": closure(),
    "callable object": Model(),
    "method": Model().__call__,
    "object in a global": lambda x: np.sum(BASE.predict(x) ** 2),
    "partial": functools.partial(lambda k, x: np.sum(asarray(x, dtype=float) ** k), 5),
    "rosen": optimize.rosen,
    "rosen inside": lambda x: optimize.rosen(2 * x) + x[0],
    "helper": lambda x: np.sum(helper(x) ** 3),
    "builtin sum": lambda x: sum(v**3 * k for k, v in enumerate(x)) + sum(x) ** 2,
    "lists": lambda x: np.sum([x[0] ** 3, x[1] * x[2]]) + np.exp([x[0], x[3]]).sum(),
    "item": lambda x: np.sum(x**3).item() + x.tolist()[1] ** 2,
    "fancy": lambda x: np.sum(x[group] ** 2 * x[[0] * 9] * y) + x[[True, False, True, False]].prod(),
    "repeated leaves": lambda x: np.sum(x[group] * x[group[::-1]] ** 2 * np.exp(x[counts % 2])),
    "broadcast": lambda x: np.sum(np.sin(x[:, None] * t) * y) + np.sum((x[:, None] - x) ** 4),
    "logistic": lambda x: np.mean(np.logaddexp(0, -y * (A @ x))) + 0.1 * x @ x,
    "intercept": lambda x: np.sum(np.exp(A[:, :3] @ x[:3] + x[3]) * x[group]) + np.sum(x**4),
    "scale parameter": lambda x: 9 * np.log(x[3]) + np.sum((A[:, :3] @ x[:3] - y) ** 2) / (2 * x[3] ** 2),
    "quadratic": lambda x: 0.5 * x @ S @ x - y[:4] @ x + x.dot(S.dot(x)) + 3,
    "classes": lambda x: np.sum(logsumexp(A[:, :2] @ matrix(x), axis=1)),
    "sparse matrix": lambda x: np.sum((B @ x) ** 3) + np.sum((x @ B.T) ** 4) + B.dot(x)[0],
    "matrix products": lambda x: np.trace(matrix(x) @ matrix(x).T @ matrix(x)) + np.outer(x, x).sum(),
    "einsum": lambda x: np.einsum("i,ij,j->", x, S, x**2) + np.einsum("ii", matrix(x)) ** 3,
    "einsum batch": lambda x: np.sum(np.einsum("...j,...j->...", A * x, A * x) ** 2),
    "tensordot": lambda x: np.tensordot(matrix(x), matrix(x**2)) + np.inner(x, x) + np.vdot(x, x**3),
    "kron cross": lambda x: np.sum(np.kron(matrix(x), x) ** 2) + np.sum(np.cross(x[:3], x[1:]) ** 2),
    "norms": lambda x: sum(np.linalg.norm(x - 1, order) ** 3 for order in (None, 1, 3, np.inf)),
    "statistics": lambda x: x.mean() * x.std(ddof=1) + np.var(A * x, axis=0)[1] + np.average(x**3, weights=x),
    "products": lambda x: np.prod(x) + np.sum(np.cumprod(x) * np.cumsum(x)) + x.max() ** 3 * x.min(),
    "differences": lambda x: np.sum(np.diff(x, 2) ** 4) + np.sum(np.diff(x, prepend=0, append=1) ** 3),
    "integral": lambda x: np.trapezoid(np.exp(x[0] * t), t) + np.sum(np.interp(t, [0, 1, 1.5, 2], x) ** 3),
    "convolve": lambda x: sum(np.sum(np.convolve(y, x, m) ** 3) for m in ("full", "same", "valid")),
    "roll": lambda x: np.sum(np.roll(x, 1) * np.flip(x) * np.tile(x[:2], 2) * np.repeat(x[2:], 2)),
    "padding": lambda x: np.sum(np.diff(np.concatenate([[0.0], x, [1.0]])) ** 4) + np.sum(np.pad(x, 1) ** 3),
    "stacking": lambda x: np.sum(np.stack([x, x**2]).prod(axis=0)) + np.sum(np.r_[1.0, x, x[0] ** 2] ** 3),
    "append": lambda x: np.prod(np.append(np.insert(x, 1, 2.0), x[0])) + np.prod(np.split(x, 2)[1]),
    "triangles": lambda x: np.sum((np.diag(x) + np.tril(np.outer(x, x))) ** 3),
    "where": lambda x: np.sum(np.where(x > 1, x**3, np.sin(x)) + np.maximum(x, 1) ** 3 + abs(x - 1) ** 3),
    "dead branch": lambda x: np.sum(np.where(x > 1, np.sqrt(x - 1) * np.log(x - 1), x**3)),
    "dead data": lambda x: np.sum(np.where(t > 0, np.log(x[0] * t) * x[1] / t, 0.0)),
    "missing data": lambda x: np.nansum((np.where(t > 1, np.nan, y) - x[0] * x[1]) ** 2),
    "clip select": lambda x: np.sum(np.clip(x, 0.5, 1.5) ** 3 * np.select([(x > 1) & ~(x > 1.5)], [x], 2.0)),
    "polynomials": lambda x: np.sum(np.polyval(x, t) ** 3 + np.polynomial.polynomial.polyval(x[0], y)),
    "powers": lambda x: np.sum(x**x + 2**x + x**-1.5 + x**7 + x**0 + x**1),
    "zero bases": lambda x: np.sum(t ** x[0] + (t / x[1]) ** x[3]),
    "zero to data powers": lambda x: np.sum((x - X0) ** np.arange(4)),
    "solve": lambda x: np.sum(np.linalg.solve(S + np.diag(x), x) ** 2) + np.sum(np.linalg.solve(S, x) ** 3),
    "zero pivot": lambda x: np.linalg.inv(matrix(x) - np.diag([0.7, 0]))[0].sum(),
    "determinants": lambda x: np.linalg.det(S * np.outer(x, x)) + np.linalg.slogdet(S - np.diag(9 * x))[1],
    "matrix power": lambda x: np.linalg.matrix_power(matrix(x), 3).sum(),
    "softmax": lambda x: special.softmax(x) @ x + special.log_softmax(900 * x)[0] / 900 + logsumexp(x, b=x),
    "overflow": lambda x: np.sum(special.expit(A @ x + 900 * A[:, 0]) + special.log_expit(x[0] - 900)),
    "sigmoid": lambda x: np.sum(x[0] / (1 + np.exp(x[1] + 900 * t))),
    "at a tie": lambda x: np.sum(np.logaddexp(0, x - X0) + special.expit(x - X0) + np.sinc(x - X0)),
    "normal tails": lambda x: np.sum(special.log_ndtr(x - 50) + np.log(special.ndtr(-5 * x))),
    "xlogy": lambda x: np.sum(special.xlogy(t, x[0] * t) + special.xlog1py(x[1], x[2])),
    "two arguments": lambda x: sum(
        f(x[0], x[1])
        for f in (np.arctan2, np.hypot, np.logaddexp2, special.betaln, special.boxcox, special.pseudo_huber)
    ),
    "normal": lambda x: -np.sum(norm.logpdf(y, loc=x[0], scale=x[1])) + norm(x[2], 2).cdf(y).sum(),
    "continuous": lambda x: sum(
        np.sum(getattr(stats, name).logpdf(y / 3, *x[:shapes], scale=x[3]))
        for name, shapes in {
            "t": 1, "gamma": 1, "beta": 2, "lognorm": 1, "weibull_min": 1, "expon": 0, "cauchy": 0,
            "logistic": 0, "chi2": 1, "laplace": 0, "gumbel_r": 0,
        }.items()
    ),
    "discrete": lambda x: np.sum(
        stats.poisson.logpmf(counts, x[1])
        + stats.binom.logpmf(counts, 6, x[0])
        + stats.nbinom.logpmf(counts, x[3], x[2])
        + stats.bernoulli.logpmf(counts % 2, x[2])
    ),
}  # fmt: skip

IN_NUMPY = """sin cos tan arcsin arccos arctan sinh cosh tanh arcsinh arctanh exp exp2 expm1 log log2 log10
    log1p sqrt cbrt square reciprocal deg2rad sinc"""
IN_SCIPY = "expit log_expit logit erf erfc erfcx erfinv ndtr log_ndtr ndtri gammaln gamma digamma entr exprel"
UNARY = [getattr(np, name) for name in IN_NUMPY.split()]
UNARY += [getattr(special, name) for name in IN_SCIPY.split()]


@pytest.fixture(params=["as chosen", "arrays"])
def route(request, monkeypatch):
    if request.param != "as chosen":
        monkeypatch.setattr(trace, "program_derivatives", lambda *_: None)


@pytest.mark.filterwarnings("error")
@pytest.mark.usefixtures("route")
@pytest.mark.parametrize("name", CASES)
def test_traces_exactly(name, assert_exact):
    with np.errstate(all="ignore"):
        assert_exact(taylor_oracle(CASES[name], X0, derivatives="traced"), X0)


@pytest.mark.parametrize("function", UNARY, ids=lambda function: function.__name__)
def test_elementwise_function(function, assert_exact):
    assert_exact(taylor_oracle(lambda x: np.sum(function(x)), [0.3, 0.6], derivatives="traced"), [0.35, 0.7])


@pytest.mark.parametrize(
    ("function", "derivative", "points"),
    [
        (special.gammaln, special.digamma, [-2.5, 1e-8, 0.5, 3.0, 9.0, 1e3, 1e40]),
        (special.digamma, lambda x: special.polygamma(1, x), [1e-5, 0.5, 3.0, 1e6]),
        (special.erfc, lambda x: -2 / np.sqrt(np.pi) * np.exp(-(x**2)), [-9.0, 0.0, 1.99, 2.01, 5.0, 25.0]),
        (
            special.log_ndtr,
            lambda x: np.sqrt(2 / np.pi) / special.erfcx(-x / 2**0.5),
            [-1e6, -2.8, -2.9, 0, 9],
        ),
        (special.expit, lambda x: special.expit(x) * special.expit(-x), [-800.0, -40.0, 0.0, 40.0, 800.0]),
    ],
)
def test_special_functions_keep_their_digits_in_the_tails(function, derivative, points):
    x = np.array(points, dtype=float)
    oracle = taylor_oracle(lambda x: np.sum(function(x)), np.ones(x.size), derivatives="traced")
    np.testing.assert_allclose(oracle.gradient(x), derivative(x), rtol=1e-12)
    assert oracle.third(x).is_finite()


def test_matrix_shaped_x_and_args(assert_exact):
    def f(W, data, target):
        return np.sum((np.tanh(data @ W).sum(axis=1) - target) ** 2)

    W = X0.reshape(2, 2)
    assert_exact(taylor_oracle(f, W, (A[:, :2], y), derivatives="traced"), W)


def test_pandas_data(assert_exact):
    frame = pytest.importorskip("pandas").DataFrame({"t": t, "y": y})

    def f(x):
        return ((frame.y - x[0] * np.exp(x[1] * frame["t"])) ** 2).sum() + np.sum((frame @ x[2:]) ** 3)

    assert_exact(taylor_oracle(f, X0, derivatives="traced"), X0)


def test_code_that_cannot_be_rebound_traces_through_arrays_of_objects(assert_exact):
    hidden = {"f": lambda x: np.sum(np.exp(np.asarray(x)) * np.array([x[1], x[0], 1.0, -x[2]]) ** 2)}
    assert_exact(taylor_oracle(lambda x: hidden["f"](x), X0, derivatives="traced"), X0)
