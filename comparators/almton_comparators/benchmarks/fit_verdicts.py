"""The verdicts of hard fits whose truth is known, each by calls of the model and on its program."""

import warnings
from collections import Counter

import numpy as np

import almton_core as almton
from almton_comparators.problems.hard_fits import HardFit, draw_fit
from almton_core import Status
from almton_core.fit_result import FitResult

# A fit this far below the limit in chi-square has found a minimizer that the family did not foresee.
BELOW = 0.01
# A success must be within this much chi-square of the limit.
ABOVE = 0.1


def fits_of(case: HardFit) -> dict[str, FitResult]:
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        called = almton.least_squares(lambda p: case.f(case.x, *p) - case.y, case.p0, bounds=case.bounds)
        traced = almton.curve_fit_many(case.f, case.x, case.y, case.p0, bounds=case.bounds)[()]
    return {"called": called, "traced": traced}


def judged(case: HardFit, fit: FitResult) -> list[str]:
    """Any of "success", a false "claim" of it, a false "failure", and wrong "errors".

    A fit that runs away has failed falsely unless it ends as FLAT.
    """
    gap = (fit.cost / case.limit - 1.0) * (case.y.size - case.p0.size)
    if gap < -BELOW:
        return ["success"] if fit.success else []
    is_reached = gap <= ABOVE
    are_errors_right = (
        np.isinf(fit.errors[list(case.open)]).all() and np.isfinite(fit.errors[list(case.firm)]).all()
    )
    holds = {
        "success": fit.success,
        "claim": fit.success and not (case.is_attained and is_reached),
        "failure": not fit.success and (case.is_attained or fit.status != Status.FLAT or not is_reached),
        "errors": not are_errors_right,
    }
    return [name for name, is_true in holds.items() if is_true]


def family_row(family: str, seeds: range, wrong: list[str]) -> list[str]:
    counts = Counter[str]()
    for seed in seeds:
        case = draw_fit(family, seed)
        for way, fit in fits_of(case).items():
            marks = judged(case, fit)
            counts.update(["runs", *marks])
            if faults := [each for each in marks if each != "success"]:
                wrong.append(f"{family} fit, seed {seed}, {way} ({', '.join(faults)}): {fit.message[:60]}")
    return [family, *(str(counts[each]) for each in ("runs", "success", "claim", "failure", "errors"))]
