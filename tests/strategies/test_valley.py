from itertools import islice

import numpy as np
import pytest

import almton_core as almton
from almton_comparators.problems import alternating_start, rosenbrock
from almton_comparators.problems.verdict_families import draw
from almton_strategies import Valley


class Uncorrected(Valley):
    def correction(self, state, trial, reached):
        return None


def hessians(problem, x0, strategy):
    derivatives = {"jac": problem.jac, "hess": problem.hess, "third": problem.third}
    result = almton.minimize(problem.fun, x0, strategy=strategy, gtol=1e-8, **derivatives)
    assert result.success
    return result.nhev


@pytest.mark.parametrize("n", [2, 10])
def test_following_a_narrow_valley_saves_most_hessians(n):
    case = rosenbrock(n, 1e4), alternating_start(n)
    assert 3 * hessians(*case, Valley()) < hessians(*case, Valley(follow=False))


def test_corrections_save_hessians_near_the_answer():
    case = rosenbrock(6, 1.0), np.full(6, 1.5)
    assert hessians(*case, Valley()) < hessians(*case, Uncorrected())


def test_a_correction_that_raises_f_is_not_taken():
    class Reckless(Valley):
        def correction(self, state, trial, reached):
            return reached.gradient

    case = rosenbrock(4, 100.0), alternating_start(4)
    assert hessians(*case, Reckless()) == hessians(*case, Uncorrected())


def test_a_distant_quadratic_takes_one_step():
    result = almton.minimize(lambda x: (x[0] - 1e6) ** 2 + 3 * (x[1] + 5) ** 2, [1, 1], gtol=1e-6)
    assert (result.success, result.nit) == (True, 1)


def test_a_long_straight_crawl_is_leapt():
    def tails(x):
        return np.exp(-x[0] - x[1]) + np.exp(-x[0] + 2 * x[1]) + np.exp(-3 * x[0])

    result = almton.minimize(tails, [0, 0])
    assert result.status is almton.Status.FLAT
    assert 4 * result.nit < almton.minimize(tails, [0, 0], strategy=Valley(follow=False)).nit


def test_leaps_begin_after_two_legs_in_line():
    class Watched(Valley):
        def extensions(self, state, model, trial, rho):
            steps = list(islice(super().extensions(state, model, trial, rho), 10))
            counts.append(len(steps))
            return ()

    counts = []
    almton.minimize(lambda x: np.exp(-x[0]), [0.0], strategy=Watched(), maxiter=30)
    assert [k + 1 for k, count in enumerate(counts) if count == 10] == [20, 30]


def test_a_refused_step_far_beyond_the_radius_is_not_repeated():
    case = draw("redundant models", 5200)
    result = almton.minimize(case.fun, case.x0)
    assert result.success
    assert result.nit < 50
