"""Calls that are easy to misread are traced exactly or refused, and a refusal names the user's call."""

import mpmath
import numpy as np
import pytest
import scipy.linalg
from scipy import integrate, signal, special, stats
from scipy.spatial import distance
from scipy.spatial.transform import Rotation

from almton_core import UnsupportedObjectiveError, minimize, taylor_oracle
from almton_core.oracles.graph.polygamma import polygamma

X0 = np.array([0.7, 1.3, 0.4])
y = np.array([-1.0, 0.2, 0.9, 1.5, 4.0])


def add_to(total, x):
    total += x**3


def second_name(x):
    total = np.zeros(3)
    add_to(total, x)
    return total @ total + x @ x


def out_keyword(x):
    total = np.ones(3)
    np.add(total, x**3, out=total)
    return total @ total + x @ x


def written_by_numpy(x):
    weights = np.array([3.0, 1.0, 2.0])
    weights.sort()
    np.put(weights, [0], 5.0)
    np.multiply(weights, 2.0, out=weights, where=[True, False, True])
    return weights @ np.asarray(x, float) ** 3


MENDED = {
    "second name": second_name,
    "out": out_keyword,
    "written by numpy": written_by_numpy,
    "ppf": lambda x: stats.norm.ppf(0.3, loc=x[0] ** 2, scale=x[1]) * stats.norm(x[0], x[1]).isf(x[2]),
    "ppf with a shape": lambda x: stats.weibull_min.ppf(x[2], x[1], 2.0, x[0]),
    "outside the support": lambda x: sum(
        np.sum(getattr(family, name)(y, loc=x[2], scale=x[1]) ** 2)
        for family in (stats.expon, stats.uniform, stats.rayleigh)
        for name in ("pdf", "cdf", "sf")
    ),
    "outside with a shape": lambda x: stats.gamma.pdf(y, x[1]).sum() + stats.beta.pdf(y, x[0], x[1]).sum(),
    "between whole numbers": lambda x: stats.poisson.pmf([-1, 0, 0.5, 3], x[0]).sum(),
}


@pytest.mark.parametrize("name", MENDED)
@np.errstate(all="ignore")
def test_is_traced_exactly(name, assert_exact):
    assert_exact(taylor_oracle(MENDED[name], X0, derivatives="traced"), X0)


def test_a_second_name_is_noticed_even_where_it_adds_nothing():
    def f(x):
        total = y[:2].copy()
        other = total
        other += np.maximum(x - 1, 0) ** 3
        return total @ total + x @ x

    with pytest.raises(UnsupportedObjectiveError, match="another name"):
        taylor_oracle(f, [0.0, 0.0], derivatives="traced")


@pytest.mark.parametrize(
    ("function", "reference", "points"),
    [
        (special.gammaln, lambda a: mpmath.log(abs(mpmath.gamma(a))), [-0.5, -3.3, -170.7, -12345.25]),
        (special.digamma, mpmath.digamma, [-0.2, -7.6, -300.1]),
        (lambda a: special.beta(a, 2.2), lambda a: mpmath.beta(a, 2.2), [-0.5, -4.7]),
        (lambda a: special.poch(a, 1.3), lambda a: mpmath.rf(a, 1.3), [-0.5, -4.7]),
        (special.log_ndtr, lambda a: mpmath.log(mpmath.ncdf(a)), [-40.0, -5.1, -4.9, 7.0]),
    ],
)
def test_negative_arguments(function, reference, points):
    for a in points:
        oracle, x = taylor_oracle(lambda x: function(x[0]), [a], derivatives="traced"), np.array([a])
        ours = oracle.gradient(x)[0], oracle.hessian(x)[0, 0], oracle.third(x).toarray().item()
        with mpmath.workdps(40):
            expected = [float(mpmath.diff(reference, a, order)) for order in (1, 2, 3)]
        np.testing.assert_allclose(ours, expected, rtol=1e-8)


@pytest.mark.parametrize("p", [1e-10, 1e-20, 1e-100])
def test_ndtri_in_the_tail(p):
    oracle, z = taylor_oracle(lambda x: special.ndtri(x[0]), [p], derivatives="traced"), special.ndtri(p)
    assert oracle.gradient(np.array([p]))[0] == pytest.approx(1 / stats.norm.pdf(z), rel=1e-11)
    assert oracle.hessian(np.array([p]))[0, 0] == pytest.approx(z / stats.norm.pdf(z) ** 2, rel=1e-11)


def test_the_objective_of_fit():
    data = stats.gumbel_r.ppf(np.linspace(0.02, 0.98, 40), 1.0, 2.0)
    found = stats.rv_continuous.fit(
        stats.gumbel_r, data, optimizer=lambda func, x0, args, disp: minimize(func, x0, args).x
    )
    np.testing.assert_allclose(found, stats.gumbel_r.fit(data), rtol=1e-6)


def spd(x):
    return np.diag(x) + 0.1


@pytest.mark.parametrize(
    ("f", "word"),
    [
        (lambda x: np.sum(x, where=[True, True, True]), "where"),
        (lambda x: np.max(x, initial=0.0), "initial"),
        (lambda x: np.add.reduce(x, initial=0.0), "initial"),
        (lambda x: np.exp(x, where=[True] * 3, out=np.zeros(3)).sum(), "exp"),
        (lambda x: np.interp(x[0], [0, 1, 2], [0, 1, 0], period=9), "period"),
        (lambda x: np.pad(x, 1, "reflect", reflect_type="odd")[1], "reflect_type"),
        (lambda x: np.take(x, [0], None, np.zeros(1))[0], "out"),
        (lambda x: np.outer(x, x).T.reshape(-1, order="A")[0], "order"),
        (lambda x: np.cross(x, x**2, axis=0)[0], "axis"),
        (lambda x: special.logsumexp(x, return_sign=True)[0], "return_sign"),
        (lambda x: scipy.linalg.solve(spd(x), x, assume_a="diagonal")[0], "assume_a"),
        (lambda x: scipy.linalg.eigh(spd(x), np.eye(3))[0][0], "eigh"),
        (lambda x: scipy.linalg.eigvalsh(spd(x), subset_by_index=[0, 0])[0], "subset_by_index"),
        (lambda x: distance.pdist(spd(x), w=[1, 1, 1])[0], "'w'"),
        (lambda x: distance.cdist(spd(x), spd(x), "cosine")[0, 1], "cosine"),
    ],
)
def test_an_unknown_argument_is_never_ignored(f, word):
    with pytest.raises(UnsupportedObjectiveError, match=word):
        taylor_oracle(f, X0, derivatives="traced")


@pytest.mark.parametrize(
    ("name", "f"),
    [
        ("odeint", lambda x: integrate.odeint(lambda z, t: -x[0] * z, [1.0], [0.0, 1.0])[-1, 0]),
        ("odeint", lambda x: integrate.odeint(lambda z, t: -z, x, [0.0, 1.0])[-1, 0]),
        ("quad", lambda x: integrate.quad(lambda t: np.exp(x[0] * t), 0, 1)[0]),
        ("quad", lambda x: integrate.quad(np.cos, 0, x[0])[0]),
        ("solve_ivp", lambda x: integrate.solve_ivp(lambda t, z: -x[0] * z, (0, 1), [1.0]).y[0, -1]),
        ("lfilter", lambda x: signal.lfilter([1.0], [1.0, x[0]], y).sum()),
        ("Rotation", lambda x: Rotation.from_rotvec(x).apply([1.0, 0.0, 0.0])[0]),
        ("fft", lambda x: np.fft.fft(x).real[1]),
    ],
)
def test_the_note_names_the_call(name, f, capfd):
    oracle = taylor_oracle(f, X0)
    assert oracle.name == "finite-differences"
    assert name in oracle.note
    assert "math" not in oracle.note
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_polygamma_is_scipys(order):
    a = np.r_[np.geomspace(1e-8, 1e12, 200), -np.linspace(0.013, 30.213, 40)]
    wanted = (-1.0) ** (order + 1) * special.factorial(order) * special.zeta(order + 1, a)
    np.testing.assert_allclose(polygamma(order, a[:200]), wanted[:200], rtol=1e-14)
    np.testing.assert_allclose(polygamma(order, a[200:]), wanted[200:], rtol=1e-9)
    assert np.isinf(polygamma(order, [0.0, -3.0])).all()
