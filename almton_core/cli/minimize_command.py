"""`almton minimize`: one run, or many from a box."""

import argparse
from contextlib import nullcontext
from typing import Any, NoReturn

import numpy as np

from almton_core.arrays import Array
from almton_core.calls.minimization import minimize
from almton_core.cli import report
from almton_core.cli.arguments import parse_arguments
from almton_core.cli.console import Exit, InputError, complain, output_to_stderr
from almton_core.cli.picture import save_picture
from almton_core.cli.problem import Problem, read_problem
from almton_core.cli.starts import sample
from almton_core.cli.user_file import describe, place_in
from almton_core.errors import PluginUnavailableError
from almton_core.result import Result, Status

SETTINGS = ("strategy", "backend", "derivatives", "gtol", "maxiter", "maxtime")
# How the library refuses an argument, a plugin or a size.
REFUSALS = (ValueError, TypeError, ImportError, MemoryError, PluginUnavailableError)
EXITS = {Status.CONVERGED: Exit.SUCCESS, Status.INTERRUPTED: Exit.INTERRUPTED, Status.ERROR: Exit.BAD_INPUT}


def main(argv: list[str]) -> int:
    options = parse_arguments(argv)
    settings = {name: value for name in SETTINGS if (value := getattr(options, name)) is not None}
    # With --json, the table and whatever the user's file prints must stay out of the document.
    with output_to_stderr() if options.json else nullcontext():
        problem = read_problem(options.objective, options.x0, options.box, options.bounds)
        settings["bounds"] = problem.bounds
        if problem.box is None:
            best, search, interrupted = _one_run(problem, options.verbose, settings), None, False
        else:
            best, search, interrupted = _many_runs(problem, options, settings)

    (report.print_as_json if options.json else report.print_text)(problem, best, search)
    code = Exit.INTERRUPTED if interrupted else EXITS.get(best.status, Exit.NO_CONVERGENCE)
    if options.plot is not None and code is not Exit.INTERRUPTED and best.status is not Status.ERROR:
        try:
            with output_to_stderr():
                save_picture(options.plot, problem, [best] if search is None else search.runs)
        except Exception as error:
            is_unwritable = isinstance(error, OSError) and not _in_file(problem, error)
            reason = getattr(error, "strerror", None) if is_unwritable else None
            raise InputError(
                f"No plot was written to {options.plot}: {reason or _explain(problem, error)}"
            ) from error
    return code


def _one_run(problem: Problem, verbose: bool, settings: dict[str, Any]) -> Result:
    latest = Result()

    def remember(intermediate_result: Result) -> None:
        latest.update(intermediate_result)

    assert problem.x0 is not None
    try:
        return minimize(problem.fun, problem.x0, callback=remember, disp=verbose, **settings)
    except KeyboardInterrupt as interrupt:
        result: Result | None = getattr(interrupt, "result", None)
        if result is None:
            raise
        return result
    except (Exception, SystemExit) as error:
        if not (isinstance(error, REFUSALS) or _in_file(problem, error)):
            raise
        if not latest:
            raise InputError(_explain(problem, error)) from error
        complain(_explain(problem, error))
        message = f"Stopped by {type(error).__name__}. This is the best point so far."
        return Result(latest, success=False, status=Status.ERROR, message=message)


def _many_runs(
    problem: Problem, options: argparse.Namespace, settings: dict[str, Any]
) -> tuple[Result, report.Search, bool]:
    """The best run, all of them, and whether Ctrl-C cut them short."""
    # Its libraries for parallel work would slow every other use of the command.
    from almton_core.calls.many.starts import multistart

    assert problem.box is not None
    given = [] if problem.x0 is None else [problem.x0]
    starts = np.array([*given, *sample(problem.box, options.starts - len(given), options.seed)])
    workers, interrupted = options.workers if options.workers > 1 else None, False
    try:
        runs = multistart(problem.fun, starts, workers=workers, disp=options.verbose, **settings)
    except KeyboardInterrupt as interrupt:
        if not any(run.history for run in getattr(interrupt, "result", ())):
            raise
        runs, interrupted = vars(interrupt)["result"], True
    except REFUSALS as error:
        _refuse_all(problem, starts[0], settings, str(error))

    errors = [run.message for run in runs if run.status is Status.ERROR]
    if len(errors) == len(runs):
        _refuse_all(problem, starts[0], settings, f"Every start failed, the first with {errors[0]}")
    if errors:
        complain(f"{len(errors)} of {len(runs)} starts failed, the first with {errors[0]}", "warning")
    return runs.best, report.Search(options.seed, list(runs), list(runs.minima)), interrupted


def _refuse_all(problem: Problem, start: Array, settings: dict[str, Any], reason: str) -> NoReturn:
    """Errors come back from many starts as text. Meeting one again here finds its line in the file."""
    if problem.file is not None:
        try:
            minimize(problem.fun, start, **settings)
        except (Exception, SystemExit) as error:
            if _in_file(problem, error):
                reason = f"Every start failed, the first at {describe(error, problem.file)}"
    raise InputError(reason)


def _in_file(problem: Problem, error: BaseException) -> bool:
    return problem.file is not None and place_in(problem.file, error) is not None


def _explain(problem: Problem, error: BaseException) -> str:
    if problem.file is not None and _in_file(problem, error):
        return describe(error, problem.file)
    return str(error) or type(error).__name__
