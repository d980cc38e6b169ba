"""A plugin's compiled side takes the same steps as the Python side, and none of its names."""

import numpy as np
import pytest

import almton_core as almton
from almton_backend_direct import DirectBackend
from almton_strategies import Valley


def chained(x):
    return np.sum(10.0 * (x[1:] - x[:-1] ** 2) ** 2 + (1.0 - x[:-1]) ** 2)


class InPython(DirectBackend):
    _lanes = _shortcut = 4


@pytest.mark.parametrize("bounds", [None, (-1.5, 0.8)])
@pytest.mark.parametrize("n", [2, 9, 30])
def test_a_subclass_of_the_backend_gives_the_same_run(n, bounds):
    x0, bounds = np.resize([-1.2, 0.5], n), bounds and [bounds] * n
    compiled, plain = (
        almton.minimize(chained, x0, bounds=bounds, backend=each) for each in ("direct", InPython())
    )
    assert compiled.success
    for ours, theirs in zip(compiled.history[:5], plain.history[:5], strict=True):
        np.testing.assert_allclose(ours.x, theirs.x, rtol=1e-9)
    np.testing.assert_allclose(compiled.x, plain.x, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("bounds", [None, [(-1.5, 0.8)] * 4])
def test_a_batch_takes_the_steps_of_a_single_run(bounds):
    starts = np.random.default_rng(0).uniform(-1.2, 0.7, (100, 4))
    for start, run in zip(starts[:10], almton.multistart(chained, starts, bounds=bounds), strict=False):
        alone = almton.minimize(chained, start, bounds=bounds)
        for ours, theirs in zip(run.history[:3], alone.history[:3], strict=True):
            np.testing.assert_allclose(ours.x, theirs.x, rtol=1e-7, atol=1e-9)


def test_subclasses_and_a_replaced_solve_see_every_call():
    class Counting(Valley):
        _lanes = 4

        def propose(self, state, model):
            calls.append("propose")
            return super().propose(state, model)

    backend, calls = DirectBackend(), []
    backend.solve = lambda cubic, decide: calls.append("solve") or DirectBackend().solve(cubic, decide=decide)
    for options in ({"strategy": Counting()}, {"backend": backend}, {"backend": InPython()}):
        runs = almton.minimize_many(lambda x, d: np.cosh(x[0] - d), [0.0], np.array([1.0, 2.0]), **options)
        np.testing.assert_allclose(runs.x[:, 0], [1.0, 2.0])
    assert set(calls) == {"propose", "solve"}
