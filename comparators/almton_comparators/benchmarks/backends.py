"""The installed backends on the same cubics: time per subproblem, and agreement with `direct`."""

from functools import partial

from almton_comparators.benchmarks.command import parser_for
from almton_comparators.benchmarks.timing import median_times
from almton_comparators.markdown import table
from almton_core import CubicSolution, cubic_local_min
from almton_core.arrays import Array
from almton_core.linalg.vectors import norm
from almton_core.plugins.registry import registry
from almton_core.testing import planted_cubic, random_cubic

REFERENCE, BASELINE = "direct", "cvxpy"
LARGEST_RANDOM = 8
# Sizes to time, each with its number of cubics and of rounds.
TIMINGS = {2: (10, 15), 30: (2, 3)}
QUICK_TIMINGS = {2: (2, 3), 6: (1, 1)}
RANDOM_CUBICS, QUICK_RANDOM_CUBICS = 200, 8


def _solve_all(backend: str, cubics: list[tuple[Array, Array, Array]]) -> list[CubicSolution]:
    return [cubic_local_min(*cubic, backend=backend) for cubic in cubics]


def _time_cells(backends: list[str], n: int, count: int, rounds: int) -> dict[str, list[str]]:
    """Time per cubic and speed relative to the baseline. A backend that misses a minimizer is marked."""
    cubics = [(case.g, case.Q, case.T) for case in (planted_cubic(n, seed) for seed in range(count))]
    solutions: dict[str, list[CubicSolution]] = {}

    def contend(name: str) -> None:
        solutions[name] = _solve_all(name, cubics)

    seconds = median_times({name: partial(contend, name) for name in backends}, rounds)
    cells = {}
    for name in backends:
        found = sum(solution.outcome == "found" for solution in solutions[name])
        note = "" if found == count else f" (found {found}/{count})"
        ratio = f"{seconds[BASELINE] / seconds[name]:,.2f}" if BASELINE in seconds else "-"
        cells[name] = [f"{1e3 * seconds[name] / count:,.3f}{note}", ratio]
    return cells


def _agreement_cells(backends: list[str], count: int) -> dict[str, list[str]]:
    cubics = [random_cubic(1 + seed % LARGEST_RANDOM, seed) for seed in range(count)]
    expected = _solve_all(REFERENCE, cubics)
    cells = {}
    for name in backends:
        pairs = list(zip(_solve_all(name, cubics), expected, strict=True))
        same = sum(ours.outcome == theirs.outcome != "undecided" for ours, theirs in pairs)
        undecided = sum(ours.outcome == "undecided" for ours, _ in pairs)
        gaps = [
            norm(ours.step - theirs.step) / norm(theirs.step)
            for ours, theirs in pairs
            if ours.step is not None and theirs.step is not None
        ]
        cells[name] = [f"{same}/{count}", str(undecided), f"{max(gaps):.0e}" if gaps else "-"]
    return cells


def main(argv: list[str]) -> int:
    quick = parser_for("backends").parse_args(argv).quick

    reasons = {
        name: entry.plugin.unavailable_reason() for name, entry in registry().plugins["backend"].items()
    }
    backends = [name for name, reason in reasons.items() if reason is None]
    header, groups = ["backend"], []
    for n, (count, rounds) in (QUICK_TIMINGS if quick else TIMINGS).items():
        header += [f"ms, n = {n}", f"times as fast as `{BASELINE}`"]
        groups.append(_time_cells(backends, n, count, rounds))
    header += [f"agrees with `{REFERENCE}`", "undecided", "largest relative gap in steps"]
    groups.append(_agreement_cells(backends, QUICK_RANDOM_CUBICS if quick else RANDOM_CUBICS))

    rows = [[f"`{name}`", *(cell for group in groups for cell in group[name])] for name in backends]
    print(table([header, *rows]))
    print("\nTimes are medians over whole calls of cubic_local_min, with its checks and certificate.")
    print(f"Agreement is on random cubics in 1 to {LARGEST_RANDOM} variables.")
    for name, reason in reasons.items():
        if reason is not None:
            print(f"Not run: `{name}`. {reason}")
    return 0
