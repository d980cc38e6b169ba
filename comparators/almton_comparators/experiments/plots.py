"""Performance profiles, basin maps and Hairpin paths. Importing this needs matplotlib."""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, LogNorm
from matplotlib.figure import Figure

from almton_comparators.experiments.profiles import performance_ratios
from almton_comparators.experiments.protocols import FIXED_START, landscape_track
from almton_comparators.experiments.records import Record
from almton_comparators.experiments.results import Results
from almton_comparators.methods import audit
from almton_comparators.problems import HAIRPIN, LANDSCAPES, Landscape
from almton_core.arrays import Array

# End points that agree to this many decimals are one minimum. The landscapes' lie 0.4 or more apart.
BASIN_DECIMALS = 2
# A start that is already stationary counts as one iteration, to keep the ratios finite.
COSTS: dict[str, Callable[[Record], float]] = {
    "time": lambda run: run.seconds,
    "iterations": lambda run: max(1, run.nit),
}
PANELS_IN_A_ROW = 5
FAILED = "black"
# The part of the plane in which Hairpin's paths are drawn, and the values of f that its colours span.
HAIRPIN_WINDOW, HAIRPIN_LEVELS = ((-0.8, 0.9), (-5.6, 0.6)), np.linspace(-0.55, 0.65, 25)


def figures(results: Results) -> Iterator[tuple[str, Figure]]:
    """Each figure for which there are runs, with the end of its file's name."""
    number = results.experiment.number
    styles = {method: _style(index) for index, method in enumerate(results.runs)}
    tracks: dict[int, list[str | None]] = {1: [None], 2: ["lr3", "rosenbrock"], 3: ["basin"]}
    for track in tracks[number]:
        if (shared := results.select(track).shared()).runs:
            prefix, title = (
                (f"{track}-", f"Experiment 2, {track}") if number == 2 else ("", f"Experiment {number}")
            )
            for measure in COSTS:
                yield f"{prefix}profile-{measure}", _profile(shared, title, measure, styles)
    if number == 1:
        yield "basins", _landscape_basins(results)
    if number == 3 and (basin := results.select("basin")).runs:
        yield "basins", _hairpin_basins(basin)
    if number == 3 and (fixed := results.select("fixed-start")).runs:
        yield "paths", _hairpin_paths(fixed, styles)


def _style(index: int) -> dict[str, Any]:
    # Dashes keep apart the curves that coincide.
    return {
        "color": colormaps["tab10"](index % 10),
        "linestyle": ("-", "--", "-.")[index % 3],
        "linewidth": 1.7,
    }


def _profile(results: Results, title: str, measure: str, styles: dict[str, Any]) -> Figure:
    ratios = performance_ratios(results, COSTS[measure])
    widest = 1.5 * max(each[np.isfinite(each)].max(initial=2.0) for each in ratios.values())
    figure = Figure(figsize=(8.5, 4.5), layout="constrained")
    axes = figure.add_subplot()
    for method, each in ratios.items():
        ordered = np.sort(each)
        factors = np.concatenate([[1.0], ordered[np.isfinite(ordered)], [widest]])
        shares = np.searchsorted(ordered, factors, side="right") / each.size
        axes.step(factors, shares, where="post", label=method, **styles[method])
    axes.set_xscale("log", base=2)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set(xlim=(1.0, widest), ylim=(-0.02, 1.02), ylabel="Share of the cases solved")
    axes.set_xlabel(f"Factor over the best method's {measure}")
    axes.set_title(f"{title}: Dolan–Moré profile of {measure}, {each.size} cases")
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False)
    return figure


def _draw_grid(axes: Axes, results: Results, runs: list[Record], values: list[float], **colours: Any) -> Any:
    """A cell around each start, coloured by its value, or black where the run failed."""
    starts = np.array([results.experiment.cases[run.case].start() for run in runs])
    (xs, columns), (ys, rows) = (np.unique(coordinate, return_inverse=True) for coordinate in starts.T)
    cells, failed = np.full((2, ys.size, xs.size), math.nan)
    for run, value, row, column in zip(runs, values, rows, columns, strict=True):
        (cells if run.success else failed)[row, column] = value
    axes.pcolormesh(xs, ys, failed, shading="nearest", cmap=ListedColormap([FAILED]), vmin=0.0, vmax=1.0)
    axes.tick_params(labelsize=7)
    return axes.pcolormesh(xs, ys, cells, shading="nearest", **colours)


def _caption(runs: list[Record]) -> str:
    return f"{sum(run.success for run in runs)}/{len(runs)}"


def _end_point(run: Record) -> tuple[float, ...]:
    return tuple(round(coordinate, BASIN_DECIMALS) for coordinate in run.x)


def _landscape_basins(results: Results) -> Figure:
    tracks = [(each, part) for each in LANDSCAPES if (part := results.select(landscape_track(each))).runs]
    size = max(6.0, 2.3 * len(tracks) + 0.5), 2.1 * len(results.runs) + 0.8
    figure = Figure(figsize=size, layout="constrained")
    panels = figure.subplots(len(results.runs), len(tracks), squeeze=False, sharex="col", sharey="col")
    palette = colormaps["tab20"]
    for column, (landscape, part) in enumerate(tracks):
        reached = Counter(_end_point(run) for runs in part.runs.values() for run in runs if run.success)
        # The commonest minima get the ten strong colours, and the next ten their pale twins.
        shades = {
            point: (2 * rank + rank // 10) % 20 for rank, (point, _) in enumerate(reached.most_common())
        }
        for row, method in enumerate(results.runs):
            axes, runs = panels[row, column], part.runs.get(method, [])
            if runs:
                values = [float(shades.get(_end_point(run), 0)) for run in runs]
                _draw_grid(axes, part, runs, values, cmap=palette, vmin=-0.5, vmax=19.5)
                _mark(axes, landscape, np.array(list({_end_point(run) for run in runs if run.success})))
            axes.set_title(f"{landscape.problem.name}: {_caption(runs)}", fontsize=9)
            if column == 0:
                axes.set_ylabel(method)
    figure.suptitle("The minimum reached from each start\nDots are the minima. Black is a failure.")
    return figure


def _mark(axes: Axes, landscape: Landscape, points: Array) -> None:
    if points.size:
        axes.plot(*points.T, "o", color="white", markeredgecolor="black", markersize=4, markeredgewidth=0.6)
    axes.set(xlim=landscape.x_range, ylim=landscape.y_range)


def _hairpin_basins(results: Results) -> Figure:
    rows = math.ceil(len(results.runs) / PANELS_IN_A_ROW)
    columns = math.ceil(len(results.runs) / rows)
    figure = Figure(figsize=(max(6.0, 2.4 * columns + 1.0), 2.7 * rows + 0.6), layout="constrained")
    scale = LogNorm(1, results.experiment.limits.maxiter)
    for index, (method, runs) in enumerate(results.runs.items(), start=1):
        axes = figure.add_subplot(rows, columns, index)
        mesh = _draw_grid(
            axes, results, runs, list(map(COSTS["iterations"], runs)), cmap="YlOrRd", norm=scale
        )
        axes.set_title(f"{method}: {_caption(runs)}", fontsize=9)
    figure.colorbar(mesh, ax=figure.axes, label="Iterations")
    figure.suptitle("Hairpin Turn from each start. Black is a failure.")
    return figure


def _hairpin_paths(results: Results, styles: dict[str, Any]) -> Figure:
    problem, (x_range, y_range) = HAIRPIN.problem, HAIRPIN_WINDOW
    assert problem.minimizer is not None
    figure = Figure(figsize=(12.5, 5.5), layout="constrained")
    plane, descent = figure.subplots(1, 2)
    xs, ys = np.linspace(*x_range, 140), np.linspace(*y_range, 140)
    heights = [[problem.fun(np.array([x, y])) for x in xs] for y in ys]
    plane.contourf(xs, ys, heights, HAIRPIN_LEVELS, cmap="Greys", alpha=0.45, extend="both")
    for method, (run,) in results.runs.items():
        if not run.path:
            continue
        path = np.array(run.path)
        plane.plot(*path.T, marker="o", markersize=3, **styles[method])
        best = np.fmin.accumulate([audit(problem, point).fun for point in path])
        label = method if run.success else f"{method} (failed)"
        descent.plot(best, drawstyle="steps-post", marker="o", markevery=[-1], label=label, **styles[method])
    plane.plot(*FIXED_START, "ks", *problem.minimizer, "k*", markersize=9)
    plane.set(xlim=x_range, ylim=y_range, xlabel="x", ylabel="y", title="Paths from ■ to the minimizer ★")
    descent.axhline(
        problem.fun(problem.minimizer), color="black", linestyle=":", linewidth=1, label="minimum"
    )
    descent.set_xscale("symlog", linthresh=1, linscale=0.3)
    descent.set(
        xlabel="Iteration, rejected ones included", ylabel="Least f so far", title="Running best value"
    )
    descent.set_xlim(left=0)
    descent.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False)
    return figure
