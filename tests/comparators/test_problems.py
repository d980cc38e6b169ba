import numpy as np
import pytest
from scipy import optimize

from almton_comparators import problems
from almton_comparators.problems.coordinates import rotation

COORDINATES = ["identity", "block", "haar"]
SIZED = [
    *((landscape.problem, 2) for landscape in (*problems.LANDSCAPES, problems.HAIRPIN)),
    *((problems.low_rank(7, p, 14.0, name), 7) for name in COORDINATES for p in (2, 7)),
    *((problems.rosenbrock(6, 30.0, name), 6) for name in COORDINATES),
]


def dense(third):
    return third if isinstance(third, np.ndarray) else third.toarray()


def differences(function, x, h=1e-6):
    return np.array([(np.asarray(function(x + d)) - function(x - d)) / (2 * h) for d in h * np.eye(x.size)])


@pytest.mark.parametrize(("problem", "n"), SIZED, ids=[problem.name for problem, _ in SIZED])
def test_each_derivative_is_the_slope_of_the_one_before(problem, n):
    chain = [problem.fun, problem.jac, problem.hess, lambda x: dense(problem.third(x))]
    for x in np.random.default_rng(0).uniform(-1.6, 1.6, (40, n)):
        for order in range(3):
            exact = chain[order + 1](x)
            scale = 1.0 + np.abs(exact).max()
            np.testing.assert_allclose(differences(chain[order], x), exact, rtol=0, atol=1e-6 * scale)


@pytest.mark.parametrize(
    ("index", "point", "value"),
    [
        (0, (3, 0.5), 0.0),
        (0, (1, 1), 14.203125),
        (1, (3, 2), 0.0),
        (1, (0, 0), 170.0),
        (2, (-0.54719, -1.54719), -1.913223),
        (2, (2.5944, 1.5944), 1.228370),
        (3, (0, 0), 0.0),
        (3, (1, 1), 3.6),
        (4, (-2.903534, -2.903534), -78.332331),
    ],
)
def test_landscapes_have_their_known_values(index, point, value):
    assert problems.LANDSCAPES[index].problem.fun(np.array(point, float)) == pytest.approx(value, abs=1e-6)


def test_a_grid_includes_its_edges():
    grid = problems.LANDSCAPES[0].grid(30)
    assert grid.shape == (900, 2)
    assert grid[[0, 29, -1]].tolist() == [[2, 0], [3.5, 0], [3.5, 1]]


def hairpin_as_published(x, y):
    def ramp(t):
        return 35 * t**4 - 84 * t**5 + 70 * t**6 - 20 * t**7

    def wall(z, low, high):
        return min(z - low, 0) ** 4 + max(z - high, 0) ** 4

    m = np.floor(x + 0.5)
    u, q = x + 0.5 - m, 2 / (1 + np.exp(-y))
    blend = np.select(
        [abs(x) > 1, x <= -0.5, x < 0.5], [1, 1 - ramp(2 * x + 2) * (1 - q), q], q + ramp(2 * x - 1) * (1 - q)
    )
    turn = (m - 0.5 + 10 * u**3 - 15 * u**4 + 6 * u**5) * blend
    return turn + 3e-4 * x + 50 * wall(x, -0.4, 0.5) + 50 * wall(y, -5, 0)


def test_hairpin_is_the_published_function_with_the_published_minimum():
    hairpin = problems.HAIRPIN.problem
    for point in np.random.default_rng(1).uniform([-1.7, -6], [1.7, 1], (200, 2)):
        assert hairpin.fun(point) == pytest.approx(hairpin_as_published(*point), rel=1e-11, abs=1e-12)
    root = optimize.root(hairpin.jac, hairpin.minimizer, jac=hairpin.hess).x
    np.testing.assert_allclose(root, hairpin.minimizer, rtol=0, atol=1e-7)
    assert hairpin.fun(root) == pytest.approx(-0.5190288, abs=1e-7)


@pytest.mark.parametrize("coordinates", COORDINATES)
def test_low_rank_is_the_published_function(coordinates):
    full = rotation(8, coordinates)
    np.testing.assert_allclose(full.T @ full, np.eye(8), atol=1e-14)
    basis, x = full[:, :3], np.linspace(-1, 2, 8)
    y, tau = basis.T @ x, np.sqrt(14) * np.array([1, -1, 1])
    expected = np.sum((x - basis @ y) ** 2) / 2 + np.sum(y**2 / 2 + tau * y**3 / 6 + y**4 / 4)
    problem = problems.low_rank(8, 3, 14.0, coordinates)
    assert problem.fun(x) == pytest.approx(expected)
    for convex in (True, False):
        start = problems.low_rank_start(8, 3, coordinates, convex=convex)
        assert (np.linalg.eigvalsh(problem.hess(start))[0] > 0) == convex


@pytest.mark.parametrize("coordinates", COORDINATES)
def test_rosenbrock_starts_keep_their_value_under_rotation(coordinates):
    problem = problems.rosenbrock(6, 100.0, coordinates)
    assert problem.fun(problems.standard_start(6, coordinates)) == pytest.approx(24.2)
    assert problem.fun(problems.alternating_start(6, coordinates)) == pytest.approx(
        optimize.rosen([-1.2, 1] * 3)
    )
    for c in (1.0, 1e4):
        starts = [problems.gap_matched_start(6, c, 50.0, k, coordinates) for k in range(3)]
        assert [problems.rosenbrock(6, c, coordinates).fun(x) for x in starts] == pytest.approx([50.0] * 3)
        assert len({x.tobytes() for x in starts}) == 3
