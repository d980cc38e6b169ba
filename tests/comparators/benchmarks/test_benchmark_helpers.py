"""What the benchmarks measure and judge with."""

import math
import os
import time
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from almton_comparators.benchmarks import everyday
from almton_comparators.benchmarks.endings import Ending
from almton_comparators.benchmarks.hidden import Hidden
from almton_comparators.benchmarks.memory import in_new_process
from almton_comparators.methods.bounded import Box
from almton_comparators.problems import rosenbrock


def test_a_hidden_function_counts_only_the_calls_that_it_takes():
    hidden = Hidden(np.sum)
    for stand_in in ([1.0], np.ones(1, dtype=object), np.ma.ones(1)):
        with pytest.raises(TypeError):
            hidden(stand_in)
    assert (hidden(np.ones(2)), hidden.calls) == (2.0, 1)


def test_a_new_process_answers_or_says_why_not():
    assert in_new_process(partial(abs, -2), 60) == 2
    assert in_new_process(partial(math.sqrt, -1), 60).startswith("ValueError")
    assert in_new_process(partial(os._exit, 3), 60) == "the process ended with code 3"
    assert in_new_process(partial(time.sleep, 60), 0.1) == "no answer in 0.1 s"


def test_the_audit_in_a_box():
    box, problem = Box(np.full(2, -np.inf), np.array([0.5, np.inf])), rosenbrock(2)
    on_the_bound, inside, outside = (box.audit(problem, np.array([x, x * x])) for x in (0.5, 0.25, 1.0))
    assert on_the_bound.is_stationary(0.0)
    assert not inside.is_stationary(0.1)
    assert not outside.is_stationary(math.inf)


def test_the_everyday_report_flags_a_high_success_and_a_run_out_of_time():
    peer = Ending(np.zeros(1), 1.0, True, "success", "", 1, 0.1, 100.0)
    timed = {"ALMTON": replace(peer, fun=2.0, status="CONVERGED", seconds=1.0), "SciPy": peer}
    hidden = replace(peer, success=False, status="MAX_TIME")
    *_, losses = everyday.report({"sips": everyday.Comparison(1, timed, hidden, 60, 10)})
    for text in (
        "SUCCESS at 2, above SciPy's 1",
        "hidden: MAX_TIME",
        "10.0 times SciPy's",
        "6.0 times BFGS's",
    ):
        assert text in losses
