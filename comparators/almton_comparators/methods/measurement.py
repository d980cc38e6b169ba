"""Running a method, and the one audit by which all are judged."""

import math
import time
from dataclasses import dataclass

import numpy as np

from almton_comparators.methods.interface import Counted, Limits, Method, Outcome
from almton_comparators.problems import Problem
from almton_core.arrays import Array
from almton_core.errors import DOMAIN_ERRORS
from almton_core.linalg.vectors import all_finite, norm


@dataclass(frozen=True)
class Audit:
    """Fresh facts about a point. What is not finite there is NaN, which passes no test."""

    fun: float = math.nan
    gradient_norm: float = math.nan
    min_eigenvalue: float = math.nan
    hessian_norm: float = math.nan

    def is_stationary(self, gtol: float) -> bool:
        return self.gradient_norm <= gtol


@dataclass(frozen=True)
class Measurement:
    """One run. Neither the time nor the counts include the audit. `error`: the method raised one."""

    outcome: Outcome
    audit: Audit
    seconds: float
    nfev: int
    njev: int
    nhev: int
    ntev: int
    error: bool = False


def audit(problem: Problem, x: Array) -> Audit:
    """Evaluate f, its gradient and the spectrum of its Hessian anew."""
    try:
        with np.errstate(all="ignore"):
            if not (all_finite(x) and math.isfinite(value := float(problem.fun(x.copy())))):
                return Audit()
            gradient, hessian = problem.jac(x.copy()), problem.hess(x.copy())
    except DOMAIN_ERRORS:
        return Audit()
    size = norm(gradient) if all_finite(gradient) else math.nan
    if not all_finite(hessian):
        return Audit(value, size)
    spectrum = np.linalg.eigvalsh(hessian)
    return Audit(value, size, float(spectrum[0]), float(np.abs(spectrum).max()))


def measure(method: Method, problem: Problem, x0: Array, limits: Limits) -> Measurement:
    """Run a method and audit its last point. One that raises an error has failed, and ends nowhere."""
    counted, start, error = Counted(problem), np.array(x0, dtype=np.float64), False
    with np.errstate(all="ignore"):
        began = time.perf_counter()
        try:
            outcome = method(counted, start, limits)
        except Exception as raised:
            outcome = Outcome(np.full(start.size, math.nan), 0, False, f"{type(raised).__name__}: {raised}")
            error = True
        seconds = time.perf_counter() - began
    counts = counted.nfev, counted.njev, counted.nhev, counted.ntev
    return Measurement(outcome, audit(problem, outcome.x), seconds, *counts, error)
