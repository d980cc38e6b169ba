"""Checks and generators for plugin authors. See docs/plugins.md.

Only the generators with plural names need Hypothesis, and nothing here needs pytest.
"""

from almton_core.testing.backend import backend_checks, check_backend
from almton_core.testing.checks import ConformanceError
from almton_core.testing.cubics import CubicCase, planted_cubic, random_cubic
from almton_core.testing.generators import (
    badly_scaled_cubics,
    cubics_without_minimizer,
    degenerate_cubics,
    planted_cubics,
    symmetric_tensors,
)
from almton_core.testing.oracle import check_oracle, oracle_checks
from almton_core.testing.problems import KnownFunction
from almton_core.testing.strategy import check_strategy, strategy_checks

__all__ = [
    "ConformanceError",
    "CubicCase",
    "KnownFunction",
    "backend_checks",
    "badly_scaled_cubics",
    "check_backend",
    "check_oracle",
    "check_strategy",
    "cubics_without_minimizer",
    "degenerate_cubics",
    "oracle_checks",
    "planted_cubic",
    "planted_cubics",
    "random_cubic",
    "strategy_checks",
    "symmetric_tensors",
]
