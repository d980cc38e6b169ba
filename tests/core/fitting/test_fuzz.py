"""Random models on awkward arrays. `.ci/sanitize` runs more of them, under the sanitizers."""

import os
import warnings

import numpy as np
import pytest
from scipy import signal, special

import almton_core as almton
from almton_core.errors import BadStartError
from almton_core.linalg.strips import limit_lanes

SEEDS = int(os.environ.get("FUZZ_SEEDS", "150"))
# Redundant parameters that rounding could lead to 1e13, and a sum over omitted points that the start hides.
TRICKY = 338, 1313, 1782, 1793
LENGTHS = 1, 2, 3, 7, 8, 9, 15, 17, 31, 33, 70
UNARY = (
    np.exp, np.log, np.sqrt, np.sin, np.cos, np.abs, np.tanh, np.square, np.negative, np.cumsum, special.erf,
    special.expit, special.ellipk, lambda u: u[::-1], lambda u: u / u.sum(), lambda u: u - u.max(),
    lambda u: u * u[0], lambda u: np.clip(u, 0.3, 1.5),
    lambda u: np.interp(u, [0.0, 1.0, 3.0], [1.0, 0.0, 2.0]),
    lambda u: np.tri(len(u)) @ u, lambda u: signal.lfilter([0.5, 0.2], [1.0, -0.4], u),
    lambda u: np.convolve(u, [0.2, 0.5, 0.3])[1:-1],
)  # fmt: skip
BINARY = (
    np.add, np.add, np.subtract, np.multiply, np.multiply, np.divide, np.power, np.maximum, np.hypot,
    lambda u, v: np.where(u > v, u, 0.5 * v), lambda u, v: np.convolve(u, v)[: len(u)],
    lambda u, v: special.voigt_profile(u, 0.5, np.abs(v)),
)  # fmt: skip


def random_model(random, n, depth):
    if depth == 0:
        j, k = random.integers(n, size=2)
        return (lambda x, *p: p[j] * x) if j == k else (lambda x, *p: p[j] + p[k] * x)
    first, second = (random_model(random, n, random.integers(depth)) for _ in range(2))
    if random.random() < 0.4:
        unary = UNARY[random.integers(len(UNARY))]
        return lambda x, *p: unary(first(x, *p))
    binary = BINARY[random.integers(len(BINARY))]
    return lambda x, *p: binary(first(x, *p), second(x, *p))


def awkward(random, array):
    """The same numbers, read-only, and strided, reversed in memory, transposed or unaligned."""
    layouts = (
        np.repeat(array, 2, axis=-1)[..., ::2],
        array[..., ::-1].copy()[..., ::-1],
        np.array(array, order="F"),
        np.frombuffer(b"\0" + array.tobytes(), offset=1).reshape(array.shape),
    )
    chosen = layouts[random.integers(len(layouts))]
    chosen.flags.writeable = False
    return chosen


@pytest.fixture(autouse=True)
def quiet():
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        yield
    limit_lanes(8)


@pytest.mark.parametrize("seed", sorted({*range(SEEDS), *TRICKY}))
def test_a_random_model_reports_the_cost_of_its_answer(seed):
    random = np.random.default_rng(seed)
    limit_lanes(random.choice([2, 4, 8]))
    n = random.choice([1, 2, 3, 5, 9, 18])
    m = random.choice(LENGTHS)
    f = random_model(random, n, random.integers(1, 6))
    x = awkward(random, np.sort(random.uniform(0.1, 2.0, (4, m))))
    start = awkward(random, random.uniform(0.5, 1.5, n))
    is_shared = random.random() < 0.6
    own_x = np.broadcast_to(x[0], x.shape) if is_shared else x
    y = np.array([np.nan_to_num(f(each, *1.1 * start), posinf=1.0, neginf=1.0) for each in own_x])
    y += random.normal(size=y.shape) * [[0.0], [0.01], [0.3], [30.0]]
    if random.random() < 0.3:
        y[random.random(y.shape) < 0.3] = np.nan
    y = awkward(random, y)
    sigma = awkward(random, random.uniform(0.5, 2.0, y.shape))
    options = {"nan_policy": "omit", "maxiter": 200}
    if random.random() < 0.4:
        options["bounds"] = (
            start - random.choice([0.0, 0.1, np.inf], n),
            start + random.choice([0.0, 0.05, 9.0], n),
        )
    if is_robust := random.random() < 0.2:
        options["loss"] = "cauchy"
    fits = almton.curve_fit_many(
        f, x[0] if is_shared else x, y, start, sigma, shared_xdata=is_shared, **options
    )
    for row, fit in enumerate(fits):
        kept = ~np.isnan(y[row])
        if not (kept.any() and np.isfinite(f(own_x[row][kept], *start)).all()):
            assert not fit.success or "bounds" in options or not kept.all()
            continue
        results = [fit]
        try:
            details = almton.curve_fit(f, own_x[row], y[row], start, sigma[row], full_output=True, **options)[
                2
            ]
            results.append(details["result"])
        except RuntimeError as error:
            results.append(error.result)
        except BadStartError:
            pass
        for each in (each for each in results if each.success):
            squares = ((f(own_x[row][kept], *each.x) - y[row][kept]) / sigma[row][kept]) ** 2
            cost = 0.5 * np.sum(np.log1p(squares) if is_robust else squares)
            assert each.cost == pytest.approx(cost, rel=1e-6, abs=1e-12 * np.sum(y[row][kept] ** 2) + 1e-20)


def test_no_points():
    with pytest.raises(ValueError, match="ydata"):
        almton.curve_fit(lambda x, a: a * x, [], [])
    with pytest.raises(ValueError, match="ydata"):
        almton.curve_fit_many(lambda x, a: a * x, [], np.zeros((3, 0)))
    with pytest.raises(ValueError, match="fun"):
        almton.least_squares(lambda p: p[:0], [1.0])
    fits = almton.curve_fit_many(lambda x, a: a * x, [1.0, 2.0], [[np.nan] * 2, [2, 4]], nan_policy="omit")
    assert fits.status.tolist() == [almton.Status.ERROR, almton.Status.CONVERGED]
