"""NIST's regression datasets from both starts. ALMTON gets only the sum of squares and no settings."""

import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.optimize import least_squares

from almton_comparators.benchmarks import nist_fits
from almton_comparators.benchmarks.command import chosen, parser_for
from almton_comparators.benchmarks.comparison import COST_HEADINGS, Runs, costs, listing, problem_of
from almton_comparators.benchmarks.nist_problems import DIGITS, SCIPY_LIMITS, Regression, read_regressions
from almton_comparators.benchmarks.peers import OURS, field
from almton_comparators.markdown import table
from almton_comparators.methods import Limits, Measurement, Outcome, audit, measure
from almton_comparators.problems import Problem
from almton_core import minimize, taylor_oracle
from almton_core.arrays import Array

QUICK_COUNT = 3
# No gradient tolerance suits all these scales, so the peers run until they can do no more.
LIMITS = Limits(gtol=1e-300, maxiter=1000, maxtime=60.0)
# A complex step this short gives the Jacobian to rounding.
COMPLEX_STEP = 1e-100


def _ours(regression: Regression, problem: Problem, x0: Array) -> Measurement:
    began = time.perf_counter()
    result = minimize(regression.sum_of_squares, x0)
    seconds = time.perf_counter() - began
    outcome = Outcome(result.x, result.nit, result.success, result.message)
    counts = result.nfev, result.njev, result.nhev, result.ntev
    return Measurement(outcome, audit(problem, result.x), seconds, *counts)


def _minpack(regression: Regression, problem: Problem, x0: Array) -> Measurement:
    def jacobian(b: Array) -> Array:
        columns = [regression.residuals(b + 1j * COMPLEX_STEP * unit).imag for unit in np.eye(b.size)]
        return np.asarray(np.transpose(columns) / COMPLEX_STEP)

    began = time.perf_counter()
    with np.errstate(all="ignore"):
        result = least_squares(regression.residuals, x0, jacobian, method="lm", x_scale="jac", **SCIPY_LIMITS)
    seconds = time.perf_counter() - began
    outcome = Outcome(result.x, result.njev, result.success, result.message)
    return Measurement(outcome, audit(problem, result.x), seconds, result.nfev, result.njev, 0, 0)


def report(runs: Runs, regressions: dict[str, Regression]) -> Iterator[str]:
    digits = {
        method: {name: regressions[name].digits(run.outcome.x) for name, run in own.items()}
        for method, own in runs.items()
    }
    rows = [["Method", f"{DIGITS} digits", "median digits", "claims with fewer", *COST_HEADINGS]]
    for method, own in runs.items():
        missed = [name for name, count in digits[method].items() if count < DIGITS]
        claims = sum(own[name].outcome.claimed for name in missed)
        median = np.median(list(digits[method].values()))
        rows.append(
            [
                method,
                f"{len(own) - len(missed)}/{len(own)}",
                f"{median:.1f}",
                str(claims),
                *costs(own.values()),
            ]
        )
    yield table(rows)
    lines = []
    for name, run in runs[OURS].items():
        if digits[OURS][name] < DIGITS or not run.outcome.claimed:
            better = ", ".join(method for method in runs if digits[method][name] >= DIGITS) or "no peer"
            lines.append(
                f"{name}: {digits[OURS][name]:.1f} digits; solved by {better}. {run.outcome.message}"
            )
    yield listing("Runs that ALMTON misses or does not claim", lines)


def main(argv: list[str]) -> int:
    parser = parser_for("nist", only=True)
    parser.add_argument("folder", type=Path, help="a folder with NIST's files, Bennett5.dat to Thurber.dat")
    arguments = parser.parse_args(argv)
    try:
        datasets = read_regressions(arguments.folder)
    except (OSError, ValueError) as error:
        parser.error(str(error))
    found = {each.name: each for each in datasets}
    datasets = [found[name] for name in chosen(parser, arguments, found, list(found)[:QUICK_COUNT])]
    peers = {name: method for name, method in field().items() if name != OURS}
    runs: dict[str, dict[str, Measurement]] = {method: {} for method in (OURS, "MINPACK", *peers)}
    regressions = {}
    # Loading the libraries is not part of a run.
    minimize(datasets[0].sum_of_squares, datasets[0].certified)
    for regression in datasets:
        for number, x0 in enumerate(regression.starts, 1):
            name = f"{regression.name}, start {number}"
            regressions[name], problem = (
                regression,
                problem_of(name, taylor_oracle(regression.sum_of_squares, x0)),
            )
            runs[OURS][name] = _ours(regression, problem, x0)
            runs["MINPACK"][name] = _minpack(regression, problem, x0)
            for method, peer in peers.items():
                runs[method][name] = measure(peer, problem, x0, LIMITS)
    print(*report(runs, regressions), sep="\n")
    print("\nFrom the residuals alone\n", *nist_fits.report(datasets, arguments.quick), sep="\n")
    return 0
