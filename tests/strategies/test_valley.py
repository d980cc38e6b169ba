from itertools import islice

import numpy as np
import pytest

import almton_core as almton
from almton_comparators.problems import alternating_start, rosenbrock
from almton_comparators.problems.verdict_families import draw
from almton_strategies import Valley
from almton_strategies.heading import LEG, Heading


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


def test_only_two_legs_in_line_give_leaps():
    def leaps(turn):
        heading, x = Heading(np.zeros(2)), np.zeros(2)
        for step in np.repeat([[1.0, 0.0], [1.0, turn]], LEG, axis=0):
            found, x = heading.leaps(x, step, np.ones(2)), x + step
        return found

    assert leaps(1.0) is None
    assert [step[0] for step in islice(leaps(0.0), 3)] == [1 + LEG, 1 + 2 * LEG, 1 + 4 * LEG]


def test_a_refused_step_far_beyond_the_radius_is_not_repeated():
    case = draw("redundant models", 5200)
    result = almton.minimize(case.fun, case.x0)
    assert result.success
    assert result.nit < 50
