"""Whether `success` is true, on families of functions whose truth is known, and what saying so costs."""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from almton_comparators.benchmarks.command import parser_for
from almton_comparators.benchmarks.comparison import listing
from almton_comparators.benchmarks.fit_verdicts import family_row
from almton_comparators.benchmarks.verdict_settings import SETTINGS, solve
from almton_comparators.markdown import table
from almton_comparators.problems.hard_fits import FIT_FAMILIES
from almton_comparators.problems.verdict_case import Case
from almton_comparators.problems.verdict_families import FAMILIES, draw
from almton_core import Result, least_squares, minimize, minimize_many

SEEDS, QUICK_SEEDS = 120, 4


class Outcome(NamedTuple):
    """`verdict_calls` are those after the last iteration."""

    case: Case
    result: Result
    calls: int
    verdict_calls: int

    @property
    def false_success(self) -> bool:
        least, tolerance = self.case.least, self.case.tolerance
        return bool(self.result.success and (least is None or self.result.fun > least + tolerance))

    @property
    def false_failure(self) -> bool:
        return not (self.result.success or self.case.least is None or self.case.too_hard)

    @property
    def cost(self) -> float:
        """The verdict's calls for each variable."""
        return self.verdict_calls / self.case.x0.size


def run(family: str, seed: int, *, traced: bool) -> Outcome:
    case, marks = draw(family, seed), [0]
    calls = 0

    def fun(x: Any) -> Any:
        nonlocal calls
        if type(x) is np.ndarray:
            calls += 1
        elif not traced:
            raise TypeError("This function takes only arrays.")
        return case.fun(x)

    result = minimize(fun, case.x0, callback=lambda _: marks.append(calls))
    return Outcome(case, result, calls, calls - marks[-1])


def run_in_batch(family: str, seed: int) -> Outcome:
    case = draw(family, seed)
    result = minimize_many(lambda x, _: case.fun(x), case.x0, np.zeros(1))[0]
    return Outcome(case, result, result.nfev, 0)


def run_as_fit(case: Case) -> Outcome:
    result = least_squares(case.fun, case.x0)
    return Outcome(case, Result(result, fun=2.0 * result.cost), result.nfev, 0)


def _row(title: str, runs: dict[str, Outcome], wrong: list[str]) -> list[str]:
    marks = [(each.result.success, each.false_success, each.false_failure) for each in runs.values()]
    wrong += [
        f"{name}: {each.result.message[:60]}"
        for name, each in runs.items()
        if each.false_success or each.false_failure
    ]
    return [title, str(len(runs)), *map(str, np.sum(marks, axis=0)), "-"]


def _fits_row(seeds: range, wrong: list[str]) -> list[str]:
    cases = {seed: case for seed in seeds if (case := draw("offset", seed).as_fit)}
    return _row(
        "offset, as fits",
        {f"offset as a fit, seed {seed}": run_as_fit(case) for seed, case in cases.items()},
        wrong,
    )


def _batch_row(seeds: range, wrong: list[str]) -> list[str]:
    runs = {
        f"{family} in a batch, seed {seed}": run_in_batch(family, seed)
        for family in FAMILIES
        for seed in seeds
    }
    return _row("all, in batches", runs, wrong)


def run_in_setting(name: str, family: str, seed: int) -> Outcome | None:
    if (setting := SETTINGS[name](draw(family, seed))) is None:
        return None
    case, result = solve(setting)
    return Outcome(case, result, result.nfev, 0)


def _setting_row(name: str, seeds: range, wrong: list[str]) -> list[str]:
    runs = {(family, seed): run_in_setting(name, family, seed) for family in FAMILIES for seed in seeds}
    made = {key: each for key, each in runs.items() if each is not None}
    return _row(
        f"all, {name}",
        {f"{family} {name}, seed {seed}": each for (family, seed), each in made.items()},
        wrong,
    )


def main(argv: list[str]) -> int:
    parser = parser_for("verdicts")
    parser.add_argument("--first-seed", type=int, default=0, help="for other draws than the published ones")
    options = parser.parse_args(argv)
    seeds = range(options.first_seed, options.first_seed + (QUICK_SEEDS if options.quick else SEEDS))
    rows = [["Family", "runs", "successes", "false successes", "false failures", "verdict's calls / n"]]
    wrong: list[str] = []
    for family in tqdm(FAMILIES, disable=None, unit="family"):
        runs = {
            (seed, traced): run(family, seed, traced=traced) for seed in seeds for traced in (True, False)
        }
        counts = Counter[str]()
        for (seed, traced), each in runs.items():
            counts.update(
                success=int(each.result.success), claim=each.false_success, failure=each.false_failure
            )
            if each.false_success or each.false_failure:
                source = "traced" if traced else "untraceable"
                wrong.append(f"{family}, seed {seed}, {source}: {each.result.message[:60]}")
        cost = f"{np.median([each.cost for each in runs.values()]):.0f}"
        rows.append(
            [family, str(len(runs)), *(str(counts[k]) for k in ("success", "claim", "failure")), cost]
        )
    rows += [_fits_row(seeds, wrong), _batch_row(seeds[: len(seeds) // 4], wrong)]
    rows += [_setting_row(name, seeds[: len(seeds) // 2], wrong) for name in SETTINGS]
    fits = [["Hard fits", "runs", "successes", "false successes", "false failures", "wrong errors"]]
    fits += [family_row(family, seeds, wrong) for family in FIT_FAMILIES]
    print(table(rows), table(fits), listing("Wrong verdicts", wrong), sep="\n")
    return 0
