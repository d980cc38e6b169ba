"""Every check of the kit catches a plugin with the fault that it is there for."""

import dataclasses
import math
import pickle
import subprocess
import sys
import threading

import numpy as np
import pytest

import almton_core as almton
from almton_backend_direct import DirectBackend
from almton_core import CubicSolution, testing
from almton_core.linalg.third import DenseThird
from almton_core.testing.problems import ExactOracle
from almton_strategies import SimpleS2


def variant(base, **methods):
    return type("Wrong", (base,), methods)


def run(checks, name):
    {check.__name__: check for check in checks}[name]()


def direct(cubic):
    return DirectBackend().solve(cubic)


def backend(solve):
    return variant(almton.CubicLocalMinOracle, solve=lambda self, cubic, decide=True: solve(cubic))()


def ignores_the_cubic_term(cubic):
    return CubicSolution("found", -np.linalg.solve(cubic.Q.toarray(), cubic.g))


def only_if(condition, otherwise="undecided"):
    return backend(lambda cubic: direct(cubic) if condition(cubic) else CubicSolution(otherwise))


def divides_by_the_gradient(cubic):
    1.0 / float(np.linalg.norm(cubic.g))
    return direct(cubic)


def overwrites_g(cubic):
    solution = direct(cubic)
    cubic.g *= 2.0
    return solution


class SharesABuffer(DirectBackend):
    def __init__(self):
        self.buffer = np.zeros(100)

    def solve(self, cubic, *, decide=True):
        self.buffer[: cubic.n] = direct(cubic).step
        return CubicSolution("found", self.buffer[: cubic.n])


class KeepsTheCubic(DirectBackend):
    """Stores its argument on self, and waits so that another thread is sure to replace it."""

    def __init__(self):
        self.barrier = threading.Barrier(2, timeout=10)

    def solve(self, cubic, *, decide=True):
        self.cubic = cubic
        self.barrier.wait()
        return direct(self.cubic)


class KeepsALock(DirectBackend):
    def solve(self, cubic, *, decide=True):
        self.lock = threading.Lock()
        return direct(cubic)


def has_definite_q(cubic):
    return cubic.Q.factorize() is not None


WRONG_BACKENDS = {
    "finds_short_steps": backend(ignores_the_cubic_term),
    "solves_quadratics_and_stationary_starts": only_if(lambda cubic: cubic.g.any()),
    "is_never_wrong": only_if(has_definite_q, "none"),
    "survives_degenerate_cubics": backend(divides_by_the_gradient),
    "accepts_every_form_of_the_data": only_if(lambda cubic: isinstance(cubic.T, DenseThird)),
    "leaves_the_cubic_unchanged": backend(overwrites_g),
    "steps_outlive_later_solves": SharesABuffer(),
    "can_be_shared_between_threads": KeepsTheCubic(),
    "pickles_after_use": KeepsALock(),
    "prints_nothing": backend(lambda cubic: print("solving") or direct(cubic)),
    "serves_a_minimization": only_if(lambda cubic: np.linalg.norm(cubic.g) > 1e-3),
    "finds_planted_minimizers": only_if(lambda cubic: cubic.n < 6),
    "finds_ill_conditioned_minimizers": only_if(lambda cubic: np.linalg.cond(cubic.Q) < 100),
    "finds_minimizers_from_an_indefinite_start": only_if(has_definite_q),
    "finds_minimizers_in_any_units": only_if(lambda cubic: np.linalg.norm(cubic.g) > 1e-6),
    "shows_that_there_is_none": only_if(lambda cubic: direct(cubic).outcome == "found"),
}


def strategy(**methods):
    return variant(SimpleS2, **methods)()


def never_gives_up(self, state, model):
    while (trial := model.solve(state)).step is None:
        state += 1.0
    return trial


def shortens_the_step(self, state, model):
    trial = SimpleS2.propose(self, state, model)
    return trial if trial.step is None else dataclasses.replace(trial, step=0.9 * trial.step)


def scales_the_gradient(self, state, model):
    model.gradient[:] *= 0.5
    return SimpleS2.propose(self, state, model)


def raises_sigma_unless(stuck):
    def update(self, state, model, trial, rho):
        return math.inf if stuck(trial, rho) else SimpleS2.update(self, state, model, trial, rho)

    def propose(self, state, model):
        return almton.Trial(state) if state == math.inf else SimpleS2.propose(self, state, model)

    return strategy(update=update, propose=propose)


class SigmaOnSelf(SimpleS2):
    def start(self, model):
        self.sigma = 0.0

    def propose(self, state, model):
        return model.solve(self.sigma)

    def update(self, state, model, trial, rho):
        self.sigma = self.sigma / 2 if rho >= self.eta else 2 * self.sigma + 1


class KeepsAFunction(SimpleS2):
    def start(self, model):
        self.last = lambda: model
        return 0.0


WRONG_STRATEGIES = {
    "accepts_only_descent": strategy(expected_decrease=lambda self, trial: -trial.decrease),
    "minimizes_a_quadratic": strategy(propose=lambda self, state, model: model.solve(1e9)),
    "minimizes_nonconvex_functions": strategy(update=lambda *_: 0.0),
    "recovers_from_rejected_steps": raises_sigma_unless(
        lambda trial, rho: trial.step is not None and rho < 0
    ),
    "recovers_from_undecided_subproblems": raises_sigma_unless(
        lambda trial, rho: trial.outcome == "undecided"
    ),
    "ends_when_the_backend_always_fails": strategy(propose=never_gives_up),
    "proposes_certified_steps": strategy(propose=shortens_the_step),
    "leaves_the_model_unchanged": strategy(propose=scales_the_gradient),
    "keeps_no_state_between_runs": SigmaOnSelf(),
    "pickles_after_use": KeepsAFunction(),
}


def oracle(**methods):
    wrong = variant(ExactOracle, **methods)
    return lambda function: wrong(function)


def reuses_a_buffer(self, x):
    buffer = vars(self).setdefault("buffer", np.empty(x.size))
    buffer[:] = ExactOracle.gradient(self, x)
    return buffer


def keeps_x(self, x):
    return lambda d: ExactOracle.third(self, x) @ d


def main_thread_only(self, x):
    single = threading.current_thread() is not threading.main_thread()
    return ExactOracle.hessian(self, x).astype(np.float32 if single else np.float64)


WRONG_ORACLES = {
    "value_is_right": oracle(value=lambda self, x: float(np.float32(ExactOracle.value(self, x)))),
    "gradient_is_right": oracle(gradient=lambda self, x: ExactOracle.gradient(self, x)[::-1]),
    "hessian_is_right": oracle(hessian=lambda self, x: np.triu(ExactOracle.hessian(self, x))),
    "third_derivative_is_right": oracle(third=lambda self, x: ExactOracle.third(self, x) / 6),
    "answers_outlive_later_calls": oracle(gradient=reuses_a_buffer),
    "leaves_x_alone": oracle(third=keeps_x),
    "reports_points_outside_the_domain": oracle(value=lambda self, x: ExactOracle.value(self, abs(x))),
    "can_be_shared_between_threads": oracle(hessian=main_thread_only),
    "serves_a_minimization": oracle(gradient=lambda self, x: ExactOracle.gradient(self, x) + 1e-3),
}

KINDS = {
    "backend": (testing.backend_checks, WRONG_BACKENDS, "direct"),
    "strategy": (testing.strategy_checks, WRONG_STRATEGIES, "simple-s2"),
    "oracle": (testing.oracle_checks, WRONG_ORACLES, oracle()),
}
# The faults that show as the plugin's own exception, not as a complaint.
RAISED = {
    "survives_degenerate_cubics": ZeroDivisionError,
    "pickles_after_use": (TypeError, AttributeError, pickle.PicklingError),
}


@pytest.mark.parametrize(
    ("kind", "name"),
    [(kind, check.__name__) for kind, (checks, _, right) in KINDS.items() for check in checks(right)],
)
def test_each_check_passes_the_right_plugin_and_catches_a_wrong_one(kind, name):
    checks, wrong, right = KINDS[kind]
    run(checks(right), name)
    with pytest.raises(RAISED.get(name, testing.ConformanceError)):
        run(checks(wrong[name]), name)


def test_a_plain_run_lists_every_failure():
    with pytest.raises(testing.ConformanceError) as caught:
        testing.check_backend(backend(divides_by_the_gradient))
    assert "survives_degenerate_cubics: raised ZeroDivisionError" in str(caught.value)
    assert "solves_quadratics_and_stationary_starts: raised" in str(caught.value)
    assert "finds_short_steps" not in str(caught.value)


def test_an_inexact_oracle_passes_only_with_its_accuracy_stated():
    rough = {"hessian": lambda self, x: ExactOracle.hessian(self, x) * (1 + 1e-7)}
    with pytest.raises(testing.ConformanceError, match="1 of 9 checks failed:\n  hessian_is_right"):
        testing.check_oracle(oracle(**rough))
    assert "hessian_is_right" in testing.check_oracle(oracle(**rough, hessian_accuracy=1e-7))

    source = oracle(third=lambda self, x: ExactOracle.third(self, x) * (1 + 1e-7))
    with pytest.raises(testing.ConformanceError, match="third_derivative_is_right"):
        testing.check_oracle(source)
    assert testing.check_oracle(source, third_accuracy=1e-7)


def test_the_checks_need_neither_pytest_nor_hypothesis_nor_assert():
    code = """
import sys
sys.modules["pytest"] = sys.modules["hypothesis"] = None
from almton_core import CubicLocalMinOracle, CubicSolution, testing

class Denies(CubicLocalMinOracle):
    def solve(self, cubic, *, decide=True):
        return CubicSolution("none")

for use in (testing.backend_checks(Denies())[0], testing.planted_cubics):
    try:
        use()
    except (testing.ConformanceError, ImportError) as error:
        print(error)
"""
    printed = subprocess.check_output([sys.executable, "-O", "-c", code], text=True)
    assert "is 'none', not 'found'" in printed
    assert "pip install hypothesis" in printed
