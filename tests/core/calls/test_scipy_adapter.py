import math
import queue

import numpy as np
import pytest
from scipy import optimize

import almton_core as almton

START = np.array([-1.2, 1.0])


def rosenbrock(x, a=1.0):
    return (a - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2


def run(fun=rosenbrock, x0=START, **keywords):
    return optimize.minimize(fun, x0, method=almton.scipy_method, **keywords)


def test_gives_the_same_run_as_minimize():
    result = run()
    assert isinstance(result, optimize.OptimizeResult)
    assert result.success
    assert result.x == pytest.approx([1, 1], abs=1e-10)
    assert result.nit == almton.minimize(rosenbrock, START).nit


@pytest.mark.parametrize("args", [(2.0,), 2.0])
def test_applies_args(args):
    assert run(args=args).x == pytest.approx([2, 4])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_x0_is_promoted_and_left_alone(dtype):
    x0 = START.astype(dtype)
    result = run(x0=x0)
    assert result.x == pytest.approx([1, 1], abs=1e-10)
    np.testing.assert_array_equal(x0, START.astype(dtype))


def test_tol_is_the_gradient_tolerance_unless_gtol_is_given():
    def quartic(x):
        return np.sum(x**4)

    loose = run(quartic, tol=1e-2)
    tight = run(quartic, tol=1e-2, options={"gtol": 1e-9})
    assert np.linalg.norm(tight.jac) <= 1e-9 < np.linalg.norm(loose.jac) <= 1e-2
    with pytest.raises(ValueError, match=r"^tol must"):
        run(tol=-1)


def test_jac_true_gives_the_run_that_minimize_does():
    def both(x, scale):
        return scale * optimize.rosen(x), scale * optimize.rosen_der(x)

    result, direct = run(both, args=(2.0,), jac=True), almton.minimize(both, START, (2.0,), jac=True)
    assert result.success
    assert result.x == pytest.approx([1, 1], abs=1e-8)
    assert (result.derivatives, result.nit) == (direct.derivatives, direct.nit)


@pytest.mark.parametrize(
    "keywords",
    [
        {"jac": "3-point"},
        {"jac": optimize.rosen_der, "hess": optimize.rosen_hess},
        {"jac": optimize.rosen_der, "hessp": optimize.rosen_hess_prod},
        {"jac": optimize.rosen_der, "hess": "2-point"},
        {"jac": optimize.rosen_der, "hess": optimize.BFGS()},
    ],
)
def test_accepts_scipys_forms_of_derivative(keywords):
    result = run(optimize.rosen, **keywords)
    assert result.success
    assert result.hess == pytest.approx(optimize.rosen_hess(np.ones(2)), rel=1e-5)


def test_both_callback_forms():
    points, results = [], []
    result = run(callback=points.append)
    run(callback=lambda intermediate_result: results.append(intermediate_result))
    assert len(points) == result.nit
    np.testing.assert_array_equal(points, [partial.x for partial in results])
    assert [partial.fun for partial in results] == pytest.approx([rosenbrock(x) for x in points])


def test_stop_iteration_ends_the_run_with_its_best_point():
    def stop(intermediate_result):
        if intermediate_result.fun < rosenbrock(START):
            raise StopIteration

    result = run(callback=stop)
    assert (result.success, result.status) == (False, almton.Status.STOPPED)
    assert result.fun < rosenbrock(START)


def test_options_carry_our_keywords_and_scipys_common_ones():
    result = run(options={"strategy": "heuristic", "maxiter": 2, "gtol": None, "return_all": True})
    assert (result.strategy, result.status) == ("heuristic", almton.Status.MAX_ITERATIONS)
    assert len(result.allvecs) == 3
    np.testing.assert_array_equal(result.allvecs[0], START)


def test_unknown_options_warn_at_the_callers_line():
    with pytest.warns(optimize.OptimizeWarning, match="Unknown solver options: fotl, esp") as caught:
        assert run(options={"fotl": 1e-3, "esp": 1e-8, "ftol": 1e-3}).success
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    "keywords",
    [
        {"constraints": {"type": "eq", "fun": sum}},
        {"constraints": [optimize.LinearConstraint([1, 1], 0, 1)]},
    ],
)
def test_refuses_constraints(keywords):
    with pytest.raises(ValueError, match=f"cannot honour {next(iter(keywords))}"):
        run(**keywords)


@pytest.mark.parametrize("bounds", [[(None, 0.5), (None, None)], optimize.Bounds([-2, -2], [0.5, 2])])
def test_takes_bounds(bounds):
    result = run(bounds=bounds)
    assert result.success
    assert result.x == pytest.approx([0.5, 0.25])
    assert result.active_mask.tolist() == [1, 0]


@pytest.mark.parametrize(
    ("fun", "keywords", "value"),
    [
        (lambda x: x[0] - np.log(x[0]), {}, math.inf),
        (lambda x: x[0] - np.log(x[0]), {"options": {"derivatives": "traced"}}, math.inf),
        (lambda x: x[0] - math.log(x[0]), {}, math.inf),
        (lambda x: 1 / float(x[0] + 2), {"bounds": [(None, -2)]}, math.inf),
        (lambda x: x[0] ** 2, {"jac": np.sqrt}, 1.0),
        (lambda x: x[0] ** 2, {"jac": lambda x: math.sqrt(x[0])}, 1.0),
    ],
)
def test_a_start_outside_the_domain_gives_a_failed_result(fun, keywords, value):
    result = run(fun, [-1.0], **keywords)
    assert (result.success, result.status, result.fun) == (False, almton.Status.ERROR, value)
    assert "x0" in result.message


@pytest.mark.parametrize("keywords", [{"options": {"maxiter": -1}}, {"bounds": [(1, 0)]}])
def test_a_mistake_is_raised_even_at_such_a_start(keywords):
    with pytest.raises(ValueError, match=r"maxiter|bounds"):
        run(lambda x: math.log(x[0]), [-1.0], **keywords)


def wells(x):
    return np.sum(x**2 / 10 - np.cos(3 * x))


def hop(fun):
    keywords = {"method": almton.scipy_method}
    return optimize.basinhopping(fun, [4.0], niter=25, stepsize=2.5, minimizer_kwargs=keywords, rng=0)


def test_basinhopping_finds_the_global_minimum_and_prints_briefly():
    assert almton.minimize(wells, [4.0]).fun > 0
    result = hop(wells)
    assert (result.success, result.minimization_failures) == (True, 0)
    assert result.fun == pytest.approx(-1.0, abs=1e-14)
    assert "Iteration(" not in repr(result)


def test_basinhopping_on_an_oracle_traces_once():
    # A trace puts back the lists that a function changes.
    traces = queue.SimpleQueue()

    def counted(x):
        if not (isinstance(x, np.ndarray) and x.dtype == float):
            traces.put(None)
        return wells(x)

    oracle = almton.taylor_oracle(counted, [4.0])
    built = traces.qsize()
    assert hop(oracle).fun == pytest.approx(-1.0, abs=1e-14)
    assert traces.qsize() == built > 0


def test_a_function_whose_data_changed_is_not_answered_from_an_old_trace():
    target = np.array([1.0])

    def distance(x):
        return np.sum((x - target) ** 2)

    assert run(distance, [0.0]).x == pytest.approx([1.0])
    target[0] = -1.0
    assert run(distance, [0.0]).x == pytest.approx([-1.0])


def test_standard_errors_of_a_normal_sample_match_their_closed_form():
    data = np.random.default_rng(0).normal(3.0, 2.0, 200)

    def negative_log_likelihood(p, data):
        return data.size * np.log(p[1]) + np.sum((data - p[0]) ** 2) / (2 * p[1] ** 2)

    result = run(negative_log_likelihood, [0.0, 1.0], args=(data,))
    assert result.x == pytest.approx([data.mean(), data.std()], rel=1e-12)
    errors = np.sqrt(np.diag(np.linalg.inv(result.hess)))
    assert errors == pytest.approx(data.std() / np.sqrt([200, 400]), rel=1e-10)


def test_a_logistic_regression_matches_statsmodels_and_runs_inside_it():
    models = pytest.importorskip("statsmodels.discrete.discrete_model")
    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(300), rng.normal(size=(300, 2))])
    outcome = (rng.logistic(size=300) < design @ [0.5, 1.0, -2.0]).astype(float)
    reference = models.Logit(outcome, design).fit(disp=False)

    result = run(lambda b: np.sum(np.log1p(np.exp(design @ b)) - outcome * (design @ b)), np.zeros(3))
    assert result.x == pytest.approx(reference.params, rel=1e-9)
    assert np.sqrt(np.diag(np.linalg.inv(result.hess))) == pytest.approx(reference.bse, rel=1e-9)

    inside = models.Logit(outcome, design).fit(method="minimize", min_method=almton.scipy_method, disp=False)
    assert inside.mle_retvals["converged"]
    assert inside.params == pytest.approx(reference.params, rel=1e-9)
