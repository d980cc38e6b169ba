"""When a trace is made, and how its work grows."""

import sys

import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der

from almton_core import minimize, taylor_oracle
from almton_core.oracles import traced_source
from almton_core.oracles.graph import sparsity


def run_with_jac(f, jac, x0, **options):
    """The result, and what was called in turn: f, its trace or jac."""
    calls = []

    def logged(x):
        calls.append("f" if isinstance(x, np.ndarray) else "trace")
        return f(x)

    return minimize(logged, x0, jac=lambda x: calls.append("jac") or jac(x), **options), calls


def test_with_jac_a_short_run_is_not_traced():
    result, calls = run_with_jac(lambda x: np.sum(np.cosh(x - 1)), lambda x: np.sinh(x - 1), np.zeros(3))
    assert (result.success, result.derivatives) == (True, "finite-differences")
    assert "cost less" in result.derivatives_note
    assert "trace" not in calls


@pytest.mark.parametrize("options", [{"derivatives": "traced"}, {"model": "full"}, {}])
def test_with_jac_a_trace_is_made_at_once_if_asked_for_or_sure_to_pay(options):
    n = 2 if options else traced_source.TRACE_CALLS
    result, calls = run_with_jac(rosen, rosen_der, np.full(n, 1.2), **options)
    assert (result.success, result.derivatives) == (True, "traced")
    assert calls.index("trace") < calls.index("jac")


@pytest.mark.parametrize("is_traceable", [True, False])
def test_with_jac_a_trace_is_tried_once_differences_have_cost_as_much(is_traceable, monkeypatch):
    monkeypatch.setattr(traced_source, "TRACE_CALLS", 4)

    def f(x):
        return np.sum(x**4) if is_traceable else np.fft.fft(x**4).real[0]

    result, calls = run_with_jac(f, lambda x: 4 * x**3, [1.0, 2.0, 3.0])
    assert result.success
    assert calls[: calls.index("trace")].count("jac") >= 3
    assert calls.count("trace") == 1
    assert (result.derivatives == "traced") == is_traceable
    assert ("fft" in result.derivatives_note) != is_traceable
    assert result.nfev == len(calls) - calls.count("jac")


def test_the_pattern_of_a_loop_takes_work_in_proportion(monkeypatch):
    monkeypatch.setattr("almton_core.oracles.tracing.trace.program_derivatives", lambda *_: None)

    def work(n):
        def f(x):
            return sum((x[i + 1] - x[i]) ** 2 + np.logaddexp(0, x[i]) for i in range(n - 1))

        oracle, entries = taylor_oracle(f, np.zeros(n), derivatives="traced"), [0]

        def count(frame, event, returned):
            """Each call, and the length of what it returns."""
            if event == "return":
                entries[0] += 1 + (len(returned) if type(returned) in (list, np.ndarray) else 0)

        def watched(*args, real=sparsity.pattern):
            before = sys.getprofile()
            sys.setprofile(count)
            try:
                return real(*args)
            finally:
                sys.setprofile(before)

        monkeypatch.setattr("almton_core.oracles.graph.derivatives.pattern", watched)
        hessian = oracle.hessian(np.zeros(n)).toarray()
        np.testing.assert_allclose(hessian[1:3, :4], [[-2, 4.25, -2, 0], [0, -2, 4.25, -2]])
        return entries[0]

    assert 0 < work(400) <= 4.2 * work(100)
