"""How often 95% intervals cover the truth, beside linear errors; and their time and ends beside lmfit's."""

import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

import almton_core as almton
from almton_comparators.benchmarks.command import parser_for
from almton_comparators.benchmarks.timing import median_times
from almton_comparators.markdown import table
from almton_core import Array

LEVEL = 0.95
DRAWS, QUICK_DRAWS = 2_000, 200
PEER_CURVES, QUICK_PEER_CURVES = 30, 2
ROUNDS = 3
# Two ends agree within this share of the interval's width.
AGREEMENT = 0.01


class Case(NamedTuple):
    """Without a `noise`, the data are counts. Each fit starts at the truth."""

    f: Callable[..., Any]
    x: Array
    truth: list[float]
    noise: float | None
    bounds: dict[str, tuple[float | None, float | None]]


def decay(x: Any, height: Any, lifetime: Any, offset: Any) -> Any:
    return height * np.exp(-x / lifetime) + offset


def saturation(x: Any, top: Any, half: Any) -> Any:
    return top * x / (half + x)


def dose(x: Any, low: Any, top: Any, half: Any, hill: Any) -> Any:
    return low + (top - low) / (1 + (x / half) ** hill)


POSITIVE = 0.0, None
CASES = {
    "decay": Case(decay, np.linspace(0, 4, 16), [5, 1.5, 0.5], 0.3, {"lifetime": POSITIVE}),
    "saturation": Case(saturation, np.linspace(0.25, 3, 12), [10, 4], 0.4, {"half": POSITIVE}),
    "dose curve": Case(dose, np.geomspace(0.01, 100, 9).repeat(2), [0.1, 1, 2, 1], 0.05, {"half": POSITIVE}),
    "counts, 1 to 9 in a bin": Case(decay, np.linspace(0, 6, 48), [8, 1, 1], None, {"offset": POSITIVE}),
}


def fitted(case: Case, draws: int, seed: int) -> tuple[Array, almton.BatchFitResult]:
    random, means = np.random.default_rng(seed), case.f(case.x, *case.truth)
    shape = draws, case.x.size
    y = random.poisson(means, shape) if case.noise is None else random.normal(means, case.noise, shape)
    noise = "poisson" if case.noise is None else "normal"
    return y.astype(float), almton.curve_fit_many(
        case.f, case.x, y, case.truth, bounds=case.bounds, noise=noise
    )


def coverage(case: Case, fits: almton.BatchFitResult) -> tuple[Array, Array]:
    """For each parameter, by profile and by its linear error. A draw without an interval is a miss."""
    ends = fits.intervals(LEVEL)
    upper = 0.5 + 0.5 * LEVEL
    reach = stats.norm.ppf(upper) if case.noise is None else stats.t.ppf(upper, fits.dof)[:, None]
    is_covered = (ends[..., 0] <= case.truth) & (case.truth <= ends[..., 1])
    return is_covered.mean(axis=0), (np.abs(fits.x - case.truth) <= reach * fits.errors).mean(axis=0)


def by_lmfit(case: Case, y: Array, names: list[str], x: Array) -> tuple[Array, float]:
    """Its ends from our answer, which are NaN where it fails; and the seconds of `conf_interval` alone.

    It gets no bounds, which would only slow it, and one level.
    """
    import lmfit

    start = lmfit.create_params(**dict(zip(names, x.tolist(), strict=True)))
    minimizer = lmfit.Minimizer(lambda p: case.f(case.x, *p.valuesdict().values()) - y, start)
    result = minimizer.leastsq()
    began = time.perf_counter()
    try:
        found = lmfit.conf_interval(minimizer, result, sigmas=[LEVEL])
        ends = np.array([[found[name][0][1], found[name][-1][1]] for name in names])
    except Exception:
        ends = np.full((x.size, 2), np.nan)
    return ends, time.perf_counter() - began


def against_lmfit(case: Case, y: Array, fits: almton.BatchFitResult, curves: int) -> list[str]:
    ours = median_times({"ours": fits.intervals}, ROUNDS)["ours"] / len(y)
    peer = [by_lmfit(case, y[row], fits.names, fits.x[row]) for row in range(curves)]
    theirs, ends = np.array([each for each, _ in peer]), fits.intervals(LEVEL)[:curves]
    is_found = np.isfinite(theirs)
    widths = np.minimum(np.diff(ends), 2.0 * np.abs(theirs - fits.x[:curves, :, None]))
    agreeing = np.count_nonzero(is_found & (np.abs(theirs - ends) <= AGREEMENT * widths))
    speed = np.mean([seconds for _, seconds in peer]) / ours
    return [f"{speed:,.0f}", f"{agreeing} of {np.count_nonzero(is_found)}"]


def main(argv: list[str]) -> int:
    parser = parser_for("intervals")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args(argv)
    rows = [
        ["Curve", "profile covers, %", "linear error covers, %", "times as fast as lmfit", "ends that agree"]
    ]
    for name, case in CASES.items():
        y, fits = fitted(case, QUICK_DRAWS if arguments.quick else DRAWS, arguments.seed)
        shares = [", ".join(f"{100 * share:.1f}" for share in each) for each in coverage(case, fits)]
        peer = ["", ""]
        if case.noise is not None:
            with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
                try:
                    peer = against_lmfit(case, y, fits, QUICK_PEER_CURVES if arguments.quick else PEER_CURVES)
                except ImportError:
                    peer = ["lmfit is not installed", ""]
        rows.append([f"{name}: {', '.join(fits.names)}", *shares, *peer])
    print(table(rows))
    return 0
