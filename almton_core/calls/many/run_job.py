"""The task of `minimize_many` and `multistart`: a chunk's runs on a program, and the rest as single runs."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.optimize import Bounds

from almton_core.arrays import Array, Indices
from almton_core.batch.driver import Job
from almton_core.batch.functions import Disagreement, Function, Sample, taken, to_check
from almton_core.batch.problems import Chunk, Problems, sample_of
from almton_core.batch_results import COUNTS, Table
from almton_core.calls.arguments import gradient_tolerance, whole_number
from almton_core.calls.minimization import minimize
from almton_core.data.containers import split_mask
from almton_core.errors import UnsupportedObjectiveError
from almton_core.plugins.derivatives import source_before_tracing, supplied_derivatives
from almton_core.plugins.registry import resolve
from almton_core.problem.objective import Objective
from almton_core.problem.scope import MAXITER
from almton_core.result import Result, Status
from almton_core.taylor.compiled import compiled_side
from almton_core.verdict.findings import Finding

if TYPE_CHECKING:
    from almton_core.batch.run_programs import Programs

# Beyond this many variables the whole third derivative costs more than a single run's overhead.
MOST_VARIABLES = 12
# The options of `minimize` that a program honours or has no need of, and those that it honours at these
# values.
DERIVATIVES = {"jac", "hess", "hessp", "third"}
ON_A_PROGRAM = {"gtol", "tol", "maxiter", "strategy", "backend", *DERIVATIVES}
AS_USUAL = {
    "derivatives": ("auto", "traced"),
    "model": ("auto", "full"),
    "disp": (False,),
    "return_all": (False,),
}

UNDEFINED = "fun(x0) is not finite. Check this problem's data, and choose an x0 at which fun is defined."
BAD_BOUNDS = "A lower bound is above its upper bound."


class RunJob(Job):
    """`options` are those of a single run.

    If it `keeps_history`, a chunk's `extra` is the log of its runs, and what they do not settle is left
    unfinished.
    """

    def __init__(
        self, function: Function, problems: Problems, options: dict[str, Any], *, keeps_history: bool = False
    ) -> None:
        gives_pair = supplied_derivatives(jac=options.get("jac"))["jac"] is True
        self._function = replace(function, gives_pair=gives_pair)
        self._options = options
        self._keeps_history = keeps_history
        self._n = int(np.prod(function.shape))
        self._strategy = resolve("strategy", options.get("strategy", "valley"))
        self._backend = resolve("backend", options.get("backend", "direct"))
        self._sample: Sample | None = None
        if self._n <= MOST_VARIABLES and self._suits_a_program():
            self._sample = self._sample_of(problems)
        self.__setstate__({})

    @np.errstate(all="ignore")
    def _sample_of(self, problems: Problems) -> Sample | None:
        has_masks = False

        def start_of(one: Chunk) -> Array | None:
            nonlocal has_masks
            has_masks |= any(map(np.ma.isMaskedArray, one.data))
            return None if any(map(np.ma.is_masked, one.data)) else one.start[0]

        try:
            sample = sample_of(problems.samples(), self._function, start_of)
        except Exception:
            # A function that comes with its derivatives need not take NumPy's arrays, as PyTorch's do not.
            # One for masked arrays need not take plain ones.
            if has_masks or any(self._options.get(name) is not None for name in DERIVATIVES):
                return None
            raise
        return None if has_masks and not len(sample.x) else sample

    def _suits_a_program(self) -> bool:
        if compiled_side(self._strategy, self._n) is None or compiled_side(self._backend) is None:
            return False
        return all(
            name in ON_A_PROGRAM or value is None or (name in AS_USUAL and value in AS_USUAL[name])
            for name, value in self._options.items()
        )

    def _choose(self) -> "tuple[Programs | None, str]":
        from almton_core.batch.run_programs import Programs
        from almton_core.oracles.base import summary

        sample, looped = self._sample, "Looped, with a call for each problem."
        if sample is None:
            return (
                None,
                f"A loop of single runs, for these options, masked data or above {MOST_VARIABLES} variables.",
            )
        if not len(sample.x):
            return None, "Looped: the function is not finite at the start of any problem that was tried."
        try:
            if self._options.get("derivatives") != "traced" and (source := self._earlier_source(sample)):
                return None, f'{looped} Its derivatives are from "{source}".'
            return Programs(self._function, sample), "Traced, and run as a program with exact derivatives."
        except (UnsupportedObjectiveError, Disagreement) as error:
            return None, f"{looped} Not traced: {str(error).rstrip('.')}."
        # The tracer leans on details of Python, NumPy and SciPy that may change. A plain call does not.
        except Exception as error:
            return None, f"{looped} Not traced: {summary(error)}."

    def _earlier_source(self, sample: Sample) -> str | None:
        function = self._function
        x, *args = function.arrange(sample.x[0].copy(), taken(sample.data, 0))
        supplied = supplied_derivatives(**{name: self._options.get(name) for name in DERIVATIVES})
        return source_before_tracing(Objective(function.fun, x.ravel(), x.shape, tuple(args), **supplied))

    @property
    def suits_threads(self) -> bool:
        return self.is_traced

    def table(self, count: int) -> Table:
        shape, square = self._function.shape, (self._n, self._n)
        return Table(count, {"x": shape, "fun": (), "jac": shape, "hess": square, "hess_inv": square})

    def solve(self, chunk: Chunk, table: Table, *, may_trace: bool) -> None:
        is_sound = (chunk.lower <= chunk.upper).all(axis=1)
        table.end(~is_sound, Status.ERROR, BAD_BOUNDS)
        if may_trace and (programs := self.programs) is not None:
            parts = [split_mask(each) for each in chunk.data]
            # What a mask means is for the function to say, so it is called.
            for _, mask in parts:
                if mask is not None:
                    is_sound &= ~mask.reshape(len(mask), -1).any(axis=1)
            plain = chunk._replace(data=[values for values, _ in parts])
            self._on_programs(programs, plain, np.flatnonzero(is_sound), table)
        if not self._keeps_history:
            for row in np.flatnonzero(table.columns["status"] == Status.INTERRUPTED):
                if self._stop.is_set():
                    raise KeyboardInterrupt
                self._alone(chunk, int(row), table)

    def _on_programs(self, programs: "Programs", chunk: Chunk, rows: Indices, table: Table) -> None:
        from almton_core.batch.run_function import TracedFunction
        from almton_core.batch.run_rows import ENDINGS, Runner

        options = self._options
        runner = Runner(
            TracedFunction(programs, self._n, chunk.data),
            compiled_side(self._strategy, self._n),
            compiled_side(self._backend),
            gradient_tolerance(options.get("gtol"), options.get("tol")),
            whole_number(options.get("maxiter", MAXITER), "maxiter"),
            self._stop,
        )
        if self._keeps_history:
            runner.keep_history(rows.size)
        endings = np.zeros(len(chunk.start), np.int8)
        try:
            runner.run(rows, chunk, table.columns, endings)
        finally:
            table.extra = runner.log if self._keeps_history else None
            for code, name in ENDINGS.items():
                if name in Finding.__members__:
                    table.end(endings == code, Finding[name].status, Finding[name].message())
                elif name == "UNDEFINED" and not self._keeps_history:
                    table.end(endings == code, Status.ERROR, UNDEFINED)
        checked = to_check(np.flatnonzero(~np.isnan(table.columns["fun"])))
        if checked.size:
            x = table.columns["x"][checked].reshape(checked.size, -1)
            curvatures = np.abs(table.columns["hess"][checked].diagonal(axis1=1, axis2=2))
            sizes = (curvatures * np.maximum(x**2, chunk.start[checked] ** 2)).sum(axis=1)
            programs.check(x, taken(chunk.data, checked), sizes)

    def _alone(self, chunk: Chunk, row: int, table: Table) -> None:
        """From its start, since some of a verdict's evidence is the way that the run came."""
        try:
            start, *args = self._function.arrange(chunk.start[row], taken(chunk.data, row))
            bounds = Bounds(chunk.lower[row], chunk.upper[row])
            result: Result = minimize(self._function.fun, start, tuple(args), bounds=bounds, **self._options)
            fields = {
                name: result[name] for name in ("x", "fun", "jac", "active_mask", "nit", "nfev", *COUNTS)
            }
            fields["hess"] = self._dense(result["hess"])
            if result.success:
                fields["hess_inv"] = self._dense(result["hess_inv"])
            table.end(row, result.status, result.message, result, alone=True, **fields)
        except (Exception, SystemExit) as error:
            table.end(row, Status.ERROR, f"{type(error).__name__}: {error}", alone=True)

    def _dense(self, matrix: Any) -> Any:
        if matrix is None:
            return np.nan
        return matrix if type(matrix) is np.ndarray else matrix @ np.eye(self._n)
