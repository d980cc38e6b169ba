"""Running the cases that a store lacks, through the same workers as `multistart`."""

import math
import sys
from dataclasses import dataclass, replace
from functools import cache
from importlib.metadata import version
from typing import Any

from tqdm import tqdm

from almton_comparators import problems
from almton_comparators.experiments.protocols import STRICT_CURVATURE, Case, experiment
from almton_comparators.experiments.records import Record
from almton_comparators.experiments.store import Store, StoreError
from almton_comparators.methods import Limits, Measurement, Method, find_method, measure
from almton_comparators.methods.catalogue import plugin_versions
from almton_comparators.problems import Problem
from almton_core.arrays import Array
from almton_core.batch.worker_side import PROCESS
from almton_core.batch.workers import Lost, Workers

WARM_UP = Limits(gtol=1e-8, maxiter=10)
# Seconds between updates of the progress bar, on a terminal and in a log.
TERMINAL_REFRESH, LOG_REFRESH = 0.2, 30.0


def software() -> dict[str, str]:
    """The versions on which the counts depend."""
    return {name: version(name) for name in ("almton-core", "numpy", "scipy")}


def installed(methods: list[str]) -> str:
    """The software behind these methods, to compare machines by. Raises an error if one cannot run."""
    for method in methods:
        find_method(method)
    core = (f"{name} {number}" for name, number in software().items())
    return ", ".join([*core, *sorted({plugin_versions(method) for method in methods} - {""})])


def settings(limits: Limits) -> dict[str, Any]:
    maxtime = limits.maxtime if math.isfinite(limits.maxtime) else None
    return {"gtol": limits.gtol, "maxiter": limits.maxiter, "maxtime": maxtime, **software()}


@cache
def _ready(name: str) -> tuple[Method, str]:
    """A method after a few small runs, so that no timed run pays for imports or for loading compiled code."""
    method = find_method(name)
    for coordinates in ("identity", "haar"):
        measure(
            method,
            problems.rosenbrock(3, 100.0, coordinates),
            problems.alternating_start(3, coordinates),
            WARM_UP,
        )
    return method, plugin_versions(name)


@dataclass(frozen=True)
class Task:
    """Runs one method on one case, both given by name."""

    number: int
    limits: Limits

    def __call__(self, item: tuple[str, str]) -> Record:
        case, (method, plugins) = experiment(self.number).cases[item[0]], _ready(item[1])
        problem, x0 = case.problem(), case.start()
        run = measure(method, problem, x0, replace(self.limits, keep_path=case.track == "fixed-start"))
        outcome, audit = run.outcome, run.audit
        return Record(
            *item, self._result(problem, x0, run), bool(outcome.claimed),
            audit.fun, audit.gradient_norm, audit.min_eigenvalue,
            outcome.nit, run.nfev, run.njev, run.nhev, run.ntev, outcome.nsub, run.seconds,
            outcome.message, plugins, outcome.x.tolist(), [x.tolist() for x in outcome.path],
        )  # fmt: skip

    def _result(self, problem: Problem, x0: Array, run: Measurement) -> str:
        if run.error:
            return "error"
        if run.seconds > self.limits.maxtime:
            return "timeout"
        if not run.audit.is_stationary(self.limits.gtol):
            return "failure"
        if experiment(self.number).on_target(problem, x0, run.outcome.x, run.audit):
            return "success"
        strict = run.audit.min_eigenvalue > STRICT_CURVATURE * max(1.0, run.audit.hessian_norm)
        return "local-minimum" if strict else "stationary"


def run_missing(
    store: Store, task: Task, cases: list[Case], methods: list[str], workers: int | None, executor: Any
) -> list[str]:
    """Add every run that the store lacks. Returns the reasons for those lost with a worker."""
    # The methods take each case in turn, so that a busy spell on the machine slows all alike.
    wanted = [(case.name, method) for case in cases for method in methods]
    missing = [item for item in wanted if item not in store.records]
    _require_same_plugins(store, methods)
    store.prepare(settings(task.limits))
    if not missing:
        return []
    lost = []
    with (
        Workers(task, workers, executor) as pool,
        PROCESS.single_threaded(),
        tqdm(
            desc=f"Experiment {task.number}",
            total=len(wanted),
            initial=len(wanted) - len(missing),
            unit="run",
            mininterval=TERMINAL_REFRESH if sys.stderr.isatty() else LOG_REFRESH,
            miniters=1,
            smoothing=0.0,
        ) as bar,
    ):
        for index, answer in pool.run(missing):
            if isinstance(answer, Lost):
                lost.append(f"{missing[index][1]} on {missing[index][0]}. {answer.reason}")
            else:
                store.add(answer)
                bar.update()
    return lost


def _require_same_plugins(store: Store, methods: list[str]) -> None:
    installed = {method: plugin_versions(method) for method in methods}
    for record in store.records.values():
        if installed.get(record.method, record.plugins) != record.plugins:
            raise StoreError(
                f"{store.path} holds runs of {record.method} from {record.plugins or 'almton-core'}, and "
                f"{installed[record.method] or 'almton-core'} is installed now. Choose another --out."
            )
