"""`curve_fit` beside SciPy's on common models: who reaches the best chi-square, and with what errors."""

import time
import warnings
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

import almton_core
from almton_comparators.benchmarks.command import chosen, parser_for
from almton_comparators.benchmarks.comparison import mean_ratio
from almton_comparators.markdown import table
from almton_comparators.problems.curves import CURVES, Curve
from almton_core import Array

DRAWS, QUICK_DRAWS, QUICK_COUNT = 10, 1, 3
# The noise as a share of the range of the curve, and the factor by which a rough start may be off.
NOISE, ROUGH = 0.02, 2.0
# A fit is at the best point within this much chi-square, and its errors are right within this share.
MATTERS, RIGHT = 0.1, 0.1
# SciPy's limit is raised, so that it never stops for want of calls.
FITTERS = {"ALMTON": almton_core.curve_fit, "SciPy": partial(optimize.curve_fit, maxfev=20_000)}
TIGHT = {"ftol": 1e-14, "xtol": 1e-14, "gtol": 1e-14, "x_scale": "jac", "jac": "3-point", "diff_step": 1e-6}


class Fit(NamedTuple):
    """A fit is `quiet` if it returned with no warning."""

    x: Array
    errors: Array
    raised: bool
    quiet: bool
    calls: int
    seconds: float


class Score(NamedTuple):
    best: bool
    raised_at_best: bool
    false_claim: bool
    right_errors: bool
    calls: int
    seconds: float


def _fit(fitter: Any, curve: Curve, y: Array, p0: Any, bounds: Any) -> Fit:
    calls, unknown = 0, np.full(len(curve.truth), np.nan)

    def counted(*given: Any) -> Any:
        nonlocal calls
        calls += 1
        return curve.f(*given)

    counted.__wrapped__ = curve.f  # type: ignore[attr-defined]
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            x, covariance = fitter(counted, curve.x, y, p0, **bounds)
        except (RuntimeError, ValueError) as error:
            return Fit(
                error.result.x if hasattr(error, "result") else unknown, unknown, True, False, calls, 0.0
            )
        began = time.perf_counter()
        fitter(curve.f, curve.x, y, p0, **bounds)
        seconds = time.perf_counter() - began
    quiet = not any(each.category is optimize.OptimizeWarning for each in caught or ())
    return Fit(x, np.sqrt(covariance.diagonal()), False, quiet, calls, seconds)


def _polished(curve: Curve, y: Array, x: Array, bounds: Any) -> Any:
    """SciPy's tightest fit from x, with the data scaled to 1. None if it cannot start there."""
    with suppress(ValueError):
        return optimize.least_squares(lambda p: (curve.f(curve.x, *p) - y) / np.ptp(y), x, **bounds, **TIGHT)
    return None


def _errors(found: Any) -> Array:
    if not (sizes := np.linalg.norm(found.jac, axis=0)).min() > 0.0:
        return np.full(sizes.size, np.inf)
    _, roots, right = np.linalg.svd(found.jac / sizes, full_matrices=False)
    variance = 2.0 * found.cost / (found.fun.size - sizes.size)
    return np.asarray(np.linalg.norm(right.T / roots, axis=1) / sizes * np.sqrt(variance))


@np.errstate(all="ignore")
def scores(curve: Curve, seed: int, *, is_rough: bool, is_bounded: bool) -> dict[str, Score]:
    """A false claim is a quiet return from which a tight local fit still lowers chi-square by 1."""
    random, clean = np.random.default_rng(seed), curve.f(curve.x, *curve.truth)
    y = clean + random.normal(0.0, NOISE * np.ptp(clean), clean.size)
    truth, bounds = np.array(curve.truth, float), {"bounds": (curve.lows, np.inf)} if is_bounded else {}
    # A position is guessed to within a tenth of the range of x, and all else to within a factor.
    shifts, is_place = random.uniform(-1.0, 1.0, truth.size), (curve.x[0] < truth) & (truth < curve.x[-1])
    is_place &= np.abs(truth) > np.ptp(curve.x)
    p0 = (
        np.where(is_place, truth + 0.1 * np.ptp(curve.x) * shifts, truth * ROUGH**shifts)
        if is_rough
        else None
    )
    fits = {name: _fit(fitter, curve, y, p0, bounds) for name, fitter in FITTERS.items()}

    def squares(x: Array) -> float:
        return float(np.nan_to_num(np.sum((curve.f(curve.x, *x) - y) ** 2), nan=np.inf))

    least = min(squares(x) for x in (_polished(curve, y, truth, bounds).x, *(fit.x for fit in fits.values())))
    freedom, found = y.size - truth.size, {}
    for name, fit in fits.items():
        at_best, local = (
            (squares(fit.x) / least - 1.0) * freedom < MATTERS,
            _polished(curve, y, fit.x, bounds),
        )
        is_false = (
            fit.quiet and local is not None and (squares(fit.x) / squares(local.x) - 1.0) * freedom > 1.0
        )
        best = at_best and not fit.raised
        is_right = (
            best and local is not None and np.allclose(fit.errors, _errors(local), rtol=RIGHT, atol=0.0)
        )
        found[name] = Score(best, at_best and fit.raised, is_false, is_right, fit.calls, fit.seconds)
    return found


def _row(label: str, runs: list[dict[str, Score]]) -> list[str]:
    def both(field: str) -> str:
        return " / ".join(str(sum(getattr(run[name], field) for run in runs)) for name in FITTERS)

    pairs = [(run["ALMTON"], run["SciPy"]) for run in runs if all(each.best for each in run.values())]
    return [
        label, str(len(runs)), both("best"), both("false_claim"), both("right_errors"),
        str(sum(run["ALMTON"].raised_at_best for run in runs)),
        mean_ratio((ours.calls, theirs.calls) for ours, theirs in pairs),
        mean_ratio((ours.seconds, theirs.seconds) for ours, theirs in pairs),
    ]  # fmt: skip


def report(names: list[str], seeds: range) -> Iterator[str]:
    settings = {
        f"{start} start, {'bounds' if is_bounded else 'no bounds'}": (start == "rough", is_bounded)
        for start in ("rough", "default")
        for is_bounded in (False, True)
    }
    runs = {
        (name, label): [scores(CURVES[name], seed, is_rough=rough, is_bounded=bounded) for seed in seeds]
        for name in names
        for label, (rough, bounded) in settings.items()
    }
    headings = ["fits", "best", "false claims", "right errors", "raised at best", "calls / its", "time / its"]
    for title, labels in (("Model", names), ("Setting", [*settings])):
        rows = [
            _row(each, [run for key, own in runs.items() if each in key for run in own]) for each in labels
        ]
        yield table([[title, *headings], *rows]) + "\n"
    yield "Counts are ALMTON's / SciPy's. Ratios are geometric means over the fits in which both are best."


def main(argv: list[str]) -> int:
    parser = parser_for("fits", only=True)
    parser.add_argument("--first-seed", type=int, default=0, help="for other draws than the published ones")
    arguments = parser.parse_args(argv)
    names = chosen(parser, arguments, CURVES, [*CURVES][:QUICK_COUNT])
    count = QUICK_DRAWS if arguments.quick else DRAWS
    print(*report(names, range(arguments.first_seed, arguments.first_seed + count)), sep="\n")
    return 0
