"""The retries, the polish and the proofs that all SDP backends share, on a scripted solver."""

import logging

import numpy as np
import pytest

import almton_core as almton
from almton_core.calls.subproblem import make_cubic
from almton_core.sdp import SdpAnswer, SdpBackend, missing_package
from almton_core.sdp.scaling import equilibrated, whitened
from almton_core.testing import planted_cubic
from almton_core.testing.cubics import badly_scaled_cubic
from almton_core.testing.problems import NONCONVEX, ExactOracle

CASE = planted_cubic(3)


class PanicException(BaseException):
    """Named and derived like the one that a panic in Rust raises."""


def off_by(error, status="optimal", value=0.0):
    def answer(g, Q, T):
        return SdpAnswer(status, "scripted", 1e-8, almton.cubic_local_min(g, Q, T).step * (1 + error), value)

    return answer


class Scripted(SdpBackend):
    """Gives the answers in turn, and the last one ever after."""

    def __init__(self, *answers, **options):
        super().__init__(**options)
        self.answers, self.tolerances = list(answers), []

    def memory_needed(self, n):
        return 0.0

    def solve_sdp(self, g, Q, T, tolerance):
        self.tolerances.append(tolerance)
        answer = self.answers.pop(0) if len(self.answers) > 1 else self.answers[0]
        if isinstance(answer, BaseException):
            raise answer
        return answer(g, Q, T) if callable(answer) else answer


def solve(backend, case=CASE, **options):
    return backend.solve(make_cubic(case.g, case.Q, case.T), **options)


def attempts(solution):
    return [(record["attempt"], record["tolerance"]) for record in solution.info["solves"]]


@pytest.mark.parametrize(
    "failure",
    [
        RuntimeError("crash"),
        PanicException("crash"),
        SdpAnswer("failed", "stall", 1e-8, np.ones(3), 5.0),
        SdpAnswer("optimal", "NaN", 1e-8, np.full(3, np.nan), 5.0),
        SdpAnswer("inaccurate", "almost", 1e-8, np.full(3, 1e9), 5.0),
    ],
)
def test_a_crash_or_stall_is_undecided_after_three_recorded_solves(failure):
    backend = Scripted(failure)
    solution = solve(backend)
    assert solution.outcome == "undecided"
    assert attempts(solution) == [("primary", 1e-8), ("refinement", 1e-9), ("rescaled", 1e-8)]
    assert backend.tolerances == [1e-8, 1e-9, 1e-8]


@pytest.mark.parametrize("error", [KeyboardInterrupt(), almton.PluginUnavailableError("licence expired")])
def test_an_interrupt_or_a_lost_licence_is_not_swallowed(error):
    with pytest.raises(type(error)):
        solve(Scripted(error))


@pytest.mark.parametrize("failures", [0, 1, 2])
def test_the_first_good_answer_ends_the_attempts(failures):
    solution = solve(Scripted(*[RuntimeError()] * failures, off_by(1e-4)))
    assert solution.step == pytest.approx(CASE.minimizer, abs=1e-12)
    assert len(attempts(solution)) == failures + 1


def test_the_attempts_can_be_changed_or_turned_off():
    crash = RuntimeError()
    assert attempts(solve(Scripted(crash, tolerance=1e-6, refinement=1e-7, rescale=False))) == [
        ("primary", 1e-6),
        ("refinement", 1e-7),
    ]
    assert attempts(solve(Scripted(crash, refinement=None))) == [("primary", 1e-8), ("rescaled", 1e-8)]
    assert attempts(solve(Scripted(crash), decide=False)) == [("primary", 1e-8)]


def test_the_polish_is_recorded():
    (record,) = solve(Scripted(off_by(1e-3))).info["solves"]
    assert record["polish"] == pytest.approx(1e-3, rel=0.01)
    assert record["point"] == pytest.approx(CASE.minimizer * 1.001)


def test_a_wrong_sdp_cannot_hide_behind_the_polish():
    solution = solve(Scripted(off_by(0.05)))
    assert solution.outcome == "undecided"
    assert all(record["polish"] > 0.01 for record in solution.info["solves"])
    assert solve(Scripted(off_by(0.05), max_polish=0.1)).outcome == "found"


def test_without_the_polish_a_rough_point_fails_the_certificate():
    assert solve(Scripted(off_by(1e-5), max_polish=0)).outcome == "undecided"


def test_a_minimizer_that_the_polish_has_seen_is_not_denied():
    backend = Scripted(off_by(0.05, value=5.0), SdpAnswer("infeasible", "", 1e-8))
    assert solve(backend).outcome == "undecided"


@pytest.mark.parametrize(
    ("answer", "outcome"),
    [
        (SdpAnswer("infeasible", "", 1e-8), "none"),
        (SdpAnswer("infeasible", "", 0.1), "undecided"),
        (SdpAnswer("optimal", "", 1e-8, np.full(3, 1e9), 0.1), "none"),
        (SdpAnswer("optimal", "", 1e-8, np.full(3, 1e9), 1e-7), "undecided"),
        (SdpAnswer("optimal", "", 1e-2, np.full(3, 1e9), 0.1), "undecided"),
    ],
)
def test_none_needs_a_proof_that_stands_above_the_solvers_error(answer, outcome):
    assert solve(Scripted(answer)).outcome == outcome


def test_a_run_goes_on_with_a_larger_sigma_after_a_crash(caplog):
    def exact(g, Q, T):
        step = almton.cubic_local_min(g, Q, T).step
        return (
            SdpAnswer("infeasible", "", 1e-8) if step is None else SdpAnswer("optimal", "", 1e-8, step, 0.0)
        )

    backend = Scripted(*[PanicException()] * 3, exact)
    with caplog.at_level(logging.DEBUG, logger="almton.sdp"):
        result = almton.minimize(ExactOracle(NONCONVEX), NONCONVEX.x0, strategy="simple-s2", backend=backend)
    assert result.success
    (failed,) = [row for row in result.history if row.outcome == "undecided"]
    assert result.history[failed.iteration + 1].sigma > failed.sigma
    assert [record.solve["tolerance"] for record in caplog.records] == backend.tolerances


@pytest.mark.parametrize(
    "sizes", [(1e300, 1e-300, 0), (1e-300, 1e300, 1), (1e-320, 1, 1e300), (1, np.nan, 1)]
)
def test_data_that_cannot_be_scaled_never_reach_the_solver_as_nan(sizes):
    seen = []
    backend = Scripted(lambda *data: seen.extend(data) or SdpAnswer("failed", ""))
    cubic = make_cubic(sizes[0] * CASE.g, CASE.Q, sizes[2] * CASE.T)
    cubic.Q.data *= sizes[1]
    assert backend.solve(cubic).outcome == "undecided"
    assert all(np.isfinite(array).all() for array in seen)


@pytest.mark.parametrize("seed", range(5))
def test_scaling_keeps_the_minimizer_within_its_reach(seed):
    case = badly_scaled_cubic(4, seed)
    first = equilibrated(case.g, case.Q, case.T)
    for scaled in (first, whitened(first, None), whitened(first, first.inverse @ case.minimizer)):
        z = almton.cubic_local_min(scaled.g, scaled.Q, scaled.T).step
        assert scaled.basis @ z / case.units == pytest.approx(case.minimizer / case.units, abs=1e-9)
        assert scaled.inverse @ case.minimizer == pytest.approx(z, abs=1e-9)
        assert 0.1 < np.linalg.norm(z) <= scaled.reach()
    assert whitened(first, None).reach() == pytest.approx(2.0)


@pytest.mark.parametrize(
    ("name", "value"),
    [("tolerance", 0), ("tolerance", "tight"), ("refinement", 2.0), ("max_polish", -1), ("options", [1])],
)
def test_a_bad_parameter_is_named(name, value):
    with pytest.raises((TypeError, ValueError), match=name):
        Scripted(**{name: value})


def test_an_instance_without_its_solver_fails_at_once():
    class Absent(Scripted):
        @classmethod
        def unavailable_reason(cls):
            return missing_package("numpy", "absent_solver")

    with pytest.raises(almton.PluginUnavailableError, match="pip install absent_solver"):
        Absent()
