"""Every bundled backend and strategy passes the kit."""

import pytest

from almton_core.testing import backend_checks, strategy_checks

STRATEGIES = ("valley", "simple", "heuristic", "simple-s2", "heuristic-s2")


@pytest.mark.parametrize("check", [check.__name__ for check in backend_checks("direct")])
def test_backend(any_backend, check):
    {check.__name__: check for check in backend_checks(any_backend)}[check]()


@pytest.mark.parametrize(
    "check",
    [
        pytest.param(check, id=f"{name}-{check.__name__}")
        for name in STRATEGIES
        for check in strategy_checks(name)
    ],
)
def test_strategy(check):
    check()
