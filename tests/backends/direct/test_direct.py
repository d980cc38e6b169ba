import numpy as np
import pytest
from numpy.testing import assert_allclose

import almton_core as almton
from almton_backend_direct import DirectBackend
from almton_core.calls.subproblem import make_cubic
from almton_core.testing import planted_cubic
from almton_core.testing.cubics import badly_scaled_cubic, cubic_without_minimizer, rotation, symmetrized


def solve(case):
    return almton.cubic_local_min(case.g, case.Q, case.T)


@pytest.mark.parametrize("n", range(1, 13))
@pytest.mark.parametrize("definite", [True, False])
def test_every_planted_minimizer_is_found(n, definite):
    for condition in (1.0, 30.0, 1e3):
        for seed in range(15):
            case = planted_cubic(n, seed, condition=condition, definite=definite)
            solution = solve(case)
            assert solution.outcome == "found", case
            assert_allclose(solution.step, case.minimizer, atol=1e-9)


@pytest.mark.parametrize("n", range(1, 13))
@pytest.mark.parametrize("definite", [True, False])
def test_none_is_proved_where_there_is_clearly_none(n, definite):
    assert {solve(cubic_without_minimizer(n, seed, definite=definite)).outcome for seed in range(15)} == {
        "none"
    }


@pytest.mark.parametrize("n", [1, 3, 8])
def test_bad_scaling(n):
    for seed in range(30):
        case = badly_scaled_cubic(n, seed)
        assert_allclose(solve(case).step / case.units, case.minimizer / case.units, atol=1e-9)


@pytest.mark.parametrize("n", [2, 5])
def test_bad_scaling_from_an_indefinite_start(n):
    for seed in range(30):
        case, random = planted_cubic(n, seed, definite=False), np.random.default_rng(seed)
        d, k = 10.0 ** random.uniform(-6, 6, n), 10.0 ** random.uniform(-12, 12)
        T = k * case.T * np.einsum("i,j,k", d, d, d)
        solution = almton.cubic_local_min(k * case.g * d, k * case.Q * np.outer(d, d), T)
        assert_allclose(solution.step * d, case.minimizer, atol=1e-8)


@pytest.mark.parametrize("gap", [1e-2, 1e-6, 1e-10])
def test_both_sides_of_the_fold(gap):
    # g + s + s^2 has a simple root when g < 1/4, and no root when g > 1/4.
    assert almton.cubic_local_min(0.25 - gap, 1, 2).step[0] == pytest.approx(gap**0.5 - 0.5, abs=1e-9)
    assert almton.cubic_local_min(0.25 + gap, 1, 2).outcome == "none"


def tensor(n, **entries):
    T = np.zeros((n, n, n))
    for name, value in entries.items():
        index = tuple("xyz".index(letter) for letter in name)
        T[index] = value * {1: 1, 2: 3, 3: 6}[len(set(index))]
    return symmetrized(T)


DEGENERATE = {
    "zero": ([0, 0], np.zeros((2, 2)), tensor(2)),
    "linear": ([1, 0], np.zeros((2, 2)), tensor(2)),
    "saddle": ([0, 0], np.diag([1.0, -1.0]), tensor(2)),
    "trough": ([1, 0], np.diag([1.0, 0.0]), tensor(2)),
    "slanted trough": ([-3, -6], [[1, 2], [2, 4]], tensor(2)),
    "x^3": ([0], [[0]], tensor(1, xxx=6)),
    "x^3 + y^2": ([0, 0], np.diag([0.0, 2.0]), tensor(2, xxx=6)),
    "x^3 - y^2": ([-1, 0], np.diag([0.0, -2.0]), tensor(2, xxx=6)),
    "x^2 y": ([0, 0], np.zeros((2, 2)), tensor(2, xxy=2)),
    "x^2 (1 + y)": ([0, 0], np.diag([2.0, 0.0]), tensor(2, xxy=2)),
    "monkey saddle": ([0, 0], np.zeros((2, 2)), tensor(2, xxx=6, xyy=-6)),
}


@pytest.mark.parametrize("case", DEGENERATE)
def test_degenerate_cubics_have_no_strict_minimizer(case):
    g, Q, T = DEGENERATE[case]
    assert almton.cubic_local_min(g, Q, T).outcome == "none"
    # Rotating and shifting them leaves the question to rounding, which must not be taken for an answer.
    n = len(g)
    for seed in range(10):
        random = np.random.default_rng(seed)
        R, shift = rotation(n, random), random.standard_normal(n)
        moved_g, moved_Q = g + np.dot(Q, shift) + T @ shift @ shift / 2, Q + T @ shift
        moved = R.T @ moved_g, R.T @ moved_Q @ R, symmetrized(np.einsum("abc,ai,bj,ck", T, R, R, R))
        assert almton.cubic_local_min(*moved).outcome != "found"


def test_integer_cubics_are_found_exactly_when_their_stationary_point_is_strict():
    random, outcomes = np.random.default_rng(1), set()
    for _ in range(1000):
        n = random.integers(2, 4)
        T = 6 * symmetrized(random.integers(-1, 2, (n, n, n)) * (random.random((n, n, n)) < 0.3) / 1.0)
        root, s = random.integers(-2, 3, (n, n - random.integers(2))), random.integers(-3, 4, n)
        M = root @ root.T
        Q = M - T.round() @ s
        solution = almton.cubic_local_min(-(Q + M) @ s / 2, Q, T.round())
        outcomes.add((round(np.linalg.det(M)) > 0, solution.outcome == "found"))
    assert outcomes == {(True, True), (False, False)}


def test_a_singular_q_that_passes_cholesky_by_rounding():
    Q = [[4, 2, -2], [2, 9, 3], [-2, 3, 3]]
    T = tensor(3, xxx=1, xxy=-2, xyz=-1, yyy=-1)
    assert_allclose(almton.cubic_local_min([-18.5, -5.5, 12], Q, T).step, [3, 1, -2])


@pytest.mark.parametrize("distance", [1e4, 1e7, 1e8])
def test_a_distant_minimizer_is_not_denied(distance):
    solution = almton.cubic_local_min([0, 0], np.diag([-1.0, 1.0]), tensor(2, xxx=2 / distance, yyy=1))
    assert_allclose(solution.step, [distance, 0], atol=1e-8 * distance)


def test_a_misspelt_outcome_is_refused():
    with pytest.raises(ValueError, match="outcome must be"):
        almton.CubicSolution("Found")


def test_vanishing_terms_with_a_minimizer():
    assert_allclose(almton.cubic_local_min([2, -4], np.diag([1.0, 2.0]), tensor(2)).step, [-2, 2])
    assert_allclose(almton.cubic_local_min([0, 0], np.eye(2), tensor(2, xxy=5)).step, [0, 0])
    assert_allclose(almton.cubic_local_min([0], [[-2]], [[[2]]]).step, [2])
    assert_allclose(almton.cubic_local_min([-4], [[0]], [[[2]]]).step, [2])


@pytest.mark.parametrize("condition", [1e6, 1e10, 1e13])
def test_an_ill_conditioned_quadratic_is_solved_to_its_rounding_floor(condition):
    case = planted_cubic(6, 1, condition=condition)
    solution = almton.cubic_local_min(-case.Q @ case.minimizer, case.Q, 0 * case.T)
    assert_allclose(solution.step, case.minimizer, atol=1e-14 * condition)


def test_each_stage_is_reached_and_they_agree():
    case = planted_cubic(70, 0, condition=2)
    cubic = make_cubic(0.01 * case.g, case.Q, case.T)
    free = almton.MatrixFreeThird(70, lambda d: case.T @ d, lambda u, v: case.T @ u @ v)
    newton, mapped = DirectBackend().solve(cubic), DirectBackend().solve(almton.Cubic(cubic.g, cubic.Q, free))
    assert (newton.info["stage"], mapped.info["stage"]) == ("newton", "fixed point")
    assert_allclose(mapped.step, newton.step, atol=1e-11)

    hard = [make_cubic(c.g, c.Q, c.T) for c in (planted_cubic(8, seed, condition=1e3) for seed in range(10))]
    jammed = [cubic for cubic in hard if DirectBackend().solve(cubic, decide=False).outcome == "undecided"]
    assert {DirectBackend().solve(cubic).info["stage"] for cubic in jammed} == {"barrier"}


def test_the_barrier_gives_the_same_answers_on_a_sparse_tensor():
    n, outcomes = 40, set()
    i = np.arange(n - 1)
    for seed in range(20):
        random = np.random.default_rng(seed)
        T = almton.SparseThird(
            n, np.r_[np.c_[i, i, i], np.c_[i, i, i + 1]], random.standard_normal(2 * n - 2)
        )
        g, Q = 0.15 * random.standard_normal(n), np.eye(n)
        listed, dense = almton.cubic_local_min(g, Q, T), almton.cubic_local_min(g, Q, T.toarray())
        assert listed.outcome == dense.outcome
        outcomes.add((listed.outcome, listed.info["stage"]))
    assert {("none", "barrier"), ("found", "newton")} <= outcomes


@pytest.mark.parametrize(
    ("g", "Q", "T", "named"),
    [
        ([], [], [], "g must be a vector"),
        ([1, 2], np.eye(3), np.zeros((2, 2, 2)), r"Q must be an array of shape \(2, 2\)"),
        ([1, 2], np.eye(2), np.zeros((2, 2)), r"T must be an array of shape \(2, 2, 2\)"),
        ([1, np.nan], np.eye(2), np.zeros((2, 2, 2)), "g must be finite"),
        ([1, 2], np.eye(2), np.full((2, 2, 2), np.inf), "T must be finite"),
        ([1, 2], [[1, 1], [0, 1]], np.zeros((2, 2, 2)), "Q must be symmetric"),
        ([1, 2], np.eye(2), [np.eye(2), np.zeros((2, 2))], "T must be symmetric"),
    ],
)
def test_bad_input_is_named(g, Q, T, named):
    with pytest.raises(ValueError, match=named):
        almton.cubic_local_min(g, Q, T)
