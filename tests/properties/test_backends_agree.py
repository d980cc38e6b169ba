"""Every usable backend gives the one right answer, whatever the axes."""

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import almton_core as almton
from almton_core import testing
from almton_core.plugins.registry import registry
from almton_core.testing.cubics import rotation, symmetrized

usable = [
    name for name, entry in registry().plugins["backend"].items() if not entry.plugin.unavailable_reason()
]
backends = pytest.mark.parametrize("backend", usable)


def decided(g, Q, T, backend):
    """An SDP solver stalls on a rare cubic. Hypothesis fails a test that discards many."""
    solution = almton.cubic_local_min(g, Q, T, backend=backend)
    assume(backend == "direct" or solution.outcome != "undecided")
    return solution


@backends
@given(testing.planted_cubics(max_n=5) | testing.badly_scaled_cubics(max_n=5))
@settings(max_examples=25)
def test_a_planted_minimizer_is_found(backend, case):
    solution = decided(case.g, case.Q, case.T, backend)
    assert solution.outcome == "found"
    assert np.linalg.norm((solution.step - case.minimizer) / case.units) <= 1e-7


@backends
@given(testing.cubics_without_minimizer(max_n=4) | testing.degenerate_cubics(max_n=4))
@settings(max_examples=25)
def test_no_answer_is_false(backend, case):
    outcome = almton.cubic_local_min(case.g, case.Q, case.T, backend=backend).outcome
    assert outcome in (("none", "undecided") if case.minimizer is None else ("found",))


@backends
@given(st.integers(2, 4), st.integers(0, 10**6))
@settings(max_examples=20)
def test_the_answer_turns_with_the_cubic(backend, n, seed):
    (g, Q, T), R = testing.random_cubic(n, seed), rotation(n, np.random.default_rng(seed))
    expected = almton.cubic_local_min(g, Q, T)
    turned = symmetrized(np.einsum("ai,bj,ck,ijk->abc", R, R, R, T))
    solution = decided(R @ g, R @ Q @ R.T, turned, backend)
    assert solution.outcome == expected.outcome != "undecided"
    if expected.outcome == "found":
        assert np.linalg.norm(solution.step - R @ expected.step) <= 1e-7 * np.linalg.norm(expected.step)
