"""Batches on public data, beside a loop of SciPy's `curve_fit`, with an audit of a sample of their rows."""

import statistics
import time
import warnings
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
from scipy import optimize

import almton_core as almton
from almton_comparators.benchmarks.command import chosen, parser_for
from almton_comparators.benchmarks.timing import median_times
from almton_comparators.markdown import table
from almton_comparators.problems.real_fits import FILES, REAL_JOBS, RealJob
from almton_core import Array
from almton_core.fit_result import FitResult

AUDITED, QUICK_AUDITED = 200, 10
ROUNDS = 3
# A gap in chi-square that matters to the error bars, and the most by which a reported cost may be off.
MATTERS, MISREPORTED = 0.1, 0.01
# A cost below this share of the data's is zero to rounding, and has no chi-square.
EXACT = 1e-20
# SciPy's calls in search of a point below a success.
CHALLENGE = 30
FINDINGS = {
    "higher": "χ² higher than SciPy's",
    "lower": "lower",
    "false": "false successes",
    "differ": "status unlike a single fit's",
}


def _audit(job: RealJob, row: int, start: Array, fit: FitResult) -> tuple[list[str], float]:
    """Which of the findings hold for this row, and SciPy's seconds."""
    kept = np.isfinite(job.y[row])
    x = job.x[row][kept] if job.has_own_x else job.x
    y = job.y[row][kept]

    def residuals(p: Array) -> Any:
        return job.f(x, *p) - y

    def excess(other: float) -> float:
        return float((cost - other) / max(min(cost, other), np.finfo(float).tiny) * (y.size - start.size))

    began = time.perf_counter()
    try:
        theirs = optimize.curve_fit(job.f, x, y, start, bounds=job.bounds)[0]
    except RuntimeError:
        theirs = start
    seconds = time.perf_counter() - began
    cost = 0.5 * np.sum(residuals(fit.x) ** 2)
    gap = excess(0.5 * np.sum(residuals(theirs) ** 2))
    holds = {"higher": gap > MATTERS, "lower": gap < -MATTERS}
    if fit.success and cost > EXACT * (y @ y):
        again = optimize.least_squares(residuals, fit.x, bounds=job.bounds, x_scale="jac", max_nfev=CHALLENGE)
        holds["false"] = excess(again.cost) > MATTERS or abs(excess(fit.cost)) > MISREPORTED
    holds["differ"] = almton.least_squares(residuals, start, bounds=job.bounds).status != fit.status
    return [name for name, is_true in holds.items() if is_true], seconds


def compare(job: RealJob, most: int) -> tuple[float, Counter[str]]:
    """Our time over that of SciPy's loop, and the audit's counts."""
    starts = np.broadcast_to(np.array(job.p0, float), (len(job.y), np.shape(job.p0)[-1]))
    options: dict[str, Any] = {"shared_xdata": False, "nan_policy": "omit"} if job.has_own_x else {}

    def ours() -> Any:
        return almton.curve_fit_many(job.f, job.x, job.y, starts, bounds=job.bounds, **options)

    seconds = median_times({"ours": ours}, ROUNDS)["ours"]
    fits = ours()
    rows = np.random.default_rng(0).permutation(len(job.y))[:most].tolist()
    counts = Counter(audited=len(rows))
    peer_seconds = []
    for row in rows:
        findings, spent = _audit(job, row, starts[row], fits[row])
        counts.update(findings)
        peer_seconds.append(spent)
    return seconds / len(job.y) / statistics.fmean(peer_seconds), counts


def main(argv: list[str]) -> int:
    parser = parser_for("real-fits", only=True)
    parser.add_argument("folder", type=Path, help=f"a folder with {', '.join(FILES)}")
    arguments = parser.parse_args(argv)
    try:
        jobs = {
            name: REAL_JOBS[name](arguments.folder)
            for name in chosen(parser, arguments, REAL_JOBS, ["dose_response", "spots"])
        }
    except (OSError, ImportError) as error:
        parser.error(f"{error}. It needs pandas, and a folder with {', '.join(FILES)}.")
    rows = [["Job", "fits", "time / SciPy's loop", "audited", *FINDINGS.values()]]
    columns = "audited", *FINDINGS
    ratios = []
    total = Counter[str]()
    for name, job in jobs.items():
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            ratio, counts = compare(job, QUICK_AUDITED if arguments.quick else AUDITED)
        ratios.append(ratio)
        total += counts
        rows.append([name, f"{len(job.y):,}", f"{ratio:.2g}", *(str(counts[each]) for each in columns)])
    mean = f"{statistics.geometric_mean(ratios):.2g}"
    rows.append(["geometric mean, and sums", "", mean, *(str(total[each]) for each in columns)])
    print(table(rows))
    return 0
