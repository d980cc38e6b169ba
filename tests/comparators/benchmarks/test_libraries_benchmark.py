"""The benchmark on other libraries' calls, without the libraries."""

import json

import numpy as np
import pytest
from scipy import optimize

from almton_comparators.benchmarks.libraries import report
from almton_comparators.shadowing.calls import Row
from almton_comparators.shadowing.plugin import Shadow

T = np.linspace(0, 2, 9)


def test_each_kind_of_call_is_repeated_and_the_caller_gets_scipys_answer(tmp_path):
    shadow = Shadow("a library", 5, 5, str(output := tmp_path / "calls.jsonl"))
    minimize, fmin, curve_fit = (
        shadow.wrap(name, getattr(optimize, name)) for name in ("minimize", "fmin", "curve_fit")
    )
    assert type(minimize(optimize.rosen, [0.0, 0.0], method="BFGS")) is optimize.OptimizeResult
    assert fmin(optimize.rosen, [0.0, 0.0], disp=False) == pytest.approx([1, 1], abs=1e-3)
    assert curve_fit(lambda t, k: np.exp(-k * t), T, np.exp(-2 * T) + 0.01, sigma=1 + T)[0][0] > 1.8
    minimize(
        optimize.rosen, [0.0, 0.0], method=lambda fun, x0, **_: optimize.OptimizeResult(x=x0, success=True)
    )
    rows = [Row(*json.loads(line)) for line in output.read_text().splitlines()]
    assert [(row.function, bool(row.error)) for row in rows] == [
        ("minimize", False), ("fmin", False), ("curve_fit", False), ("minimize", True),
    ]  # fmt: skip
    assert all(row.values[1] <= row.values[0] * (1 + 1e-9) and min(row.calls) > 0 for row in rows[:3])
    assert "method must be one of" in "".join(report(rows))


def test_each_calling_line_has_the_same_weight():
    def row(site, seconds, value):
        return Row("a library", site, "minimize", 9.0, (1.0, value), (1.0, seconds), (5, 5), (True, True), "")

    [*_, line] = next(report([row("a", 16.0, 2.0), *[row("b", 1.0, 1.0)] * 7])).splitlines()
    assert [cell.strip() for cell in line.split("|")[1:-1]] == [
        "all",
        "8",
        "0",
        "0/7/1",
        "4.0",
        "16.0",
        "1.0",
    ]
