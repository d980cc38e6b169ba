"""The file that --plot writes."""

import math
from functools import partial
from pathlib import Path
from typing import Any

from almton_core.arrays import Array
from almton_core.calls.reusable_oracle import taylor_oracle
from almton_core.cli.console import InputError
from almton_core.cli.problem import Problem
from almton_core.errors import import_extra
from almton_core.problem.box import Box
from almton_core.result import Result
from almton_core.taylor.oracle import TaylorOracle
from almton_core.views.plotting import plot_convergence, plot_path

# More paths than this hide each other.
MOST_RUNS = 50


def save_picture(path: Path, problem: Problem, runs: list[Result]) -> None:
    """Draw the convergence and, in two variables, the path. A name without a suffix gets a PNG."""
    # Not through pyplot, which may look for a display.
    figure = import_extra("matplotlib.figure", "plot").Figure(layout="constrained")
    file_format = path.suffix[1:].lower() or "png"
    if file_format not in figure.canvas.get_supported_filetypes():
        raise InputError(f"{path.suffix} is not a picture format. Use .png, .pdf or .svg.")
    runs = sorted((run for run in runs if run.get("history")), key=lambda run: run.fun)[:MOST_RUNS]
    if len(problem.variables) == 2:
        figure.set_size_inches(9.0, 4.6)
        axes = figure.subplot_mosaic([["path", "f"], ["path", "g"], ["path", "sigma"]], width_ratios=[3, 2])
        # A file may define an expression, which only its oracle can evaluate.
        fun = problem.fun if callable(problem.fun) else taylor_oracle(problem.fun, runs[0].x)
        if problem.bounds is not None:
            fun = partial(_within, Box(*problem.bounds.T), fun)
        plot_path(fun, runs, names=problem.variables, ax=axes.pop("path"))
        plot_convergence(runs, axes=list(axes.values()))
        for name in ("f", "g"):
            axes[name].set(xlabel="", xticklabels=[])
        figure.align_ylabels(list(axes.values()))
    else:
        figure.set_size_inches(10.5, 3.2)
        plot_convergence(runs, axes=figure.subplots(1, 3))
    figure.savefig(path.expanduser(), format=file_format, dpi=100)


def _within(box: Box, fun: Any, x: Array) -> Any:
    if not box.contains(x):
        return math.nan
    return fun.value(x) if isinstance(fun, TaylorOracle) else fun(x)
