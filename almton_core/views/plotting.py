"""Pictures of runs. matplotlib is imported when the first one is drawn."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from almton_core.arrays import Array, real_array
from almton_core.errors import import_extra, unless_undefined
from almton_core.linalg.vectors import all_finite
from almton_core.problem.objective import as_value
from almton_core.result import Result
from almton_core.taylor.oracle import TaylorOracle

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Runs: TypeAlias = Result | Sequence[Result] | Mapping[Any, Result]

PANELS = ("f − least f found", "gradient norm", "sigma")
# Points along each side of the grid on which contours are computed.
GRID = 120
CONTOURS = 14
# Room around the paths, as a share of their extent.
MARGIN = 0.2
# Beyond this many runs the colours repeat, and a legend would mislead.
MOST_LABELS = 10
# Beyond this many iterations, markers hide the line.
MOST_MARKERS = 100
# matplotlib's ticks overflow on a logarithmic axis much longer than this.
LOG_RANGE = (1e-200, 1e200)


def plot_convergence(results: Runs, *, axes: "Sequence[Axes] | None" = None) -> "Figure":
    """Plot the value, the gradient's norm and sigma against the iteration, and return the figure.

    `results` is one result, a sequence of them, or a dict from labels to results. Values are measured
    from the least that any of them reached. `axes` gives three axes to draw on in place of a new figure.
    """
    runs = _labelled(results)
    panels = _new_axes(3, (10.5, 3.2)) if axes is None else list(np.ravel(np.asarray(axes, dtype=object)))
    if len(panels) != len(PANELS):
        raise ValueError(f"axes must be three axes, for the value, gradient and sigma, not {len(panels)}.")
    least = min(row.fun for _, run in runs for row in run.history)
    tables = [
        np.array([(row.fun - least, row.gradient_norm, row.sigma) for row in run.history]) for _, run in runs
    ]
    last = max(1, *(len(table) - 1 for table in tables))
    for column, (ax, title) in enumerate(zip(panels, PANELS, strict=True)):
        _logarithmic_with_zero(ax, np.concatenate([table[:, column] for table in tables]))
        for (label, _), table in zip(runs, tables, strict=True):
            ax.plot(table[:, column], label=label, **_style(len(table)))
        ax.set(xlabel="iteration", ylabel=title, xlim=(-0.04 * last, 1.04 * last))
        ax.locator_params(axis="x", integer=True, nbins=6)
        ax.grid(alpha=0.25)
    _legend(panels[0], runs)
    return _figure(panels[0])


def plot_path(
    fun: Any,
    results: Runs,
    args: Any = (),
    *,
    names: Sequence[str] = ("x[0]", "x[1]"),
    limits: ArrayLike | None = None,
    ax: "Axes | None" = None,
) -> "Figure":
    """Plot the path of runs in two variables over the contours of `fun`, and return the figure.

    `fun` is the function or `TaylorOracle` that was minimized, and `results` is as for `plot_convergence`.
    `limits` is ((left, right), (bottom, top)); by default the paths fill the picture. A path starts at a
    ring, and ends at a star if it converged and at a cross if not.
    """
    if not (callable(fun) or isinstance(fun, TaylorOracle)):
        raise TypeError("fun must be a function or a TaylorOracle. taylor_oracle(fun, x0) makes one.")
    runs = _labelled(results)
    for _, run in runs:
        if (n := run.x.size) != 2:
            raise ValueError(f"plot_path needs runs in two variables, not {n}. Use plot_convergence.")
    if isinstance(names, str) or len(names) != 2:
        raise ValueError(f"names must be two labels, not {names!r}.")
    paths = [np.array([row.x for row in run.history if row.accepted]) for _, run in runs]
    box = _around(np.concatenate(paths)) if limits is None else _checked(limits)
    xs, ys = (np.linspace(low, high, GRID) for low, high in box)
    values = _grid_values(fun, args if isinstance(args, tuple) else (args,), runs[0][1].x.shape, xs, ys)

    ax = _new_axes(1, (5.5, 4.4))[0] if ax is None else ax
    _contours(ax, xs, ys, values)
    for (label, run), path in zip(runs, paths, strict=True):
        (line,) = ax.plot(*path.T, label=label, **_style(len(path)))
        ax.plot(*path[0], "o", color=line.get_color(), markerfacecolor="white", zorder=3)
        end, size = ("*", 13) if run.get("success") else ("X", 8)
        ax.plot(*path[-1], end, color=line.get_color(), markersize=size, markeredgecolor="white", zorder=4)
    ax.set(xlabel=names[0], ylabel=names[1], xlim=tuple(box[0]), ylim=tuple(box[1]))
    _legend(ax, runs)
    return _figure(ax)


def _labelled(results: Any) -> list[tuple[str, Result]]:
    """Each run that has a history, with its label. A start that raised an error has none."""
    if isinstance(results, Mapping) and ("x" not in results or isinstance(results["x"], Mapping)):
        runs = [(str(label), run) for label, run in results.items()]
    else:
        runs = [("", run) for run in (results if isinstance(results, Sequence) else [results])]
    for _, run in runs:
        if not isinstance(run, Result):
            raise TypeError(
                "results must be a result of almton_core.minimize, or a sequence or dict of them, "
                f"but holds an object of type {type(run).__name__}."
            )
    runs = [(label, run) for label, run in runs if run.get("history")]
    if not runs:
        raise ValueError("results holds no run with a history, so there is nothing to plot.")
    return runs


def _new_axes(count: int, size: tuple[float, float]) -> list["Axes"]:
    figure = import_extra("matplotlib.pyplot", "plot").figure(figsize=size, layout="constrained")
    return list(figure.subplots(1, count, squeeze=False)[0])


def _figure(ax: "Axes") -> "Figure":
    figure: Figure = ax.figure.figure
    return figure


def _style(points: int) -> dict[str, Any]:
    return {"marker": "o" if points <= MOST_MARKERS else "", "markersize": 3, "linewidth": 1.4}


def _legend(ax: "Axes", runs: list[tuple[str, Result]]) -> None:
    if len(runs) <= MOST_LABELS and any(label for label, _ in runs):
        ax.legend(fontsize="small")


def _logarithmic_with_zero(ax: "Axes", values: Array) -> None:
    """Scale the axis to hold `values`. An exact zero is common and worth seeing, so it gets a place."""
    positive = np.clip(values[np.isfinite(values) & (values > 0.0)], *LOG_RANGE)
    if positive.size == 0:
        ax.set(ylim=(-0.05, 1.0), yticks=[0.0])
        return
    low, high = math.floor(np.log10(positive.min())), math.floor(np.log10(positive.max())) + 1
    stride = math.ceil((high - low) / 4)
    low, high = stride * math.floor(low / stride), stride * math.ceil(high / stride)
    ticks = [10.0**power for power in range(low, high + 1, stride)]
    if np.any(values == 0.0):
        ax.set_yscale("symlog", linthresh=ticks[0], linscale=0.7 * stride)
        ax.set(yticks=[0.0, *ticks], ylim=(-0.3 * ticks[0], ticks[-1]))
    else:
        ax.set(yscale="log", yticks=ticks, ylim=(ticks[0] / 10.0 ** (0.2 * stride), ticks[-1]))
    ax.minorticks_off()


def _around(points: Array) -> Array:
    low, high = points.min(axis=0), points.max(axis=0)
    size = np.maximum(np.abs(low), np.abs(high))
    # A variable that hardly moved gets room by its size, and one that stayed at zero gets a unit.
    room = np.where(high - low > 1e-9 * size, MARGIN * (high - low), np.where(size > 0.0, size / 2, 1.0))
    return np.column_stack([low - room, high + room])


def _checked(limits: ArrayLike) -> Array:
    box = real_array(limits, "limits")
    if box.shape != (2, 2) or not all_finite(box) or not np.all(box[:, 0] < box[:, 1]):
        raise ValueError("limits must be ((left, right), (bottom, top)), finite and increasing.")
    return box


def _grid_values(fun: Any, args: tuple[Any, ...], shape: tuple[int, ...], xs: Array, ys: Array) -> Array:
    def value(point: Array) -> float:
        return as_value(fun.value(point) if is_oracle else fun(point.reshape(shape), *args))

    is_oracle = isinstance(fun, TaylorOracle)
    with np.errstate(all="ignore"):
        return np.array([[unless_undefined(value, np.array([x, y]), math.nan) for x in xs] for y in ys])


def _contours(ax: "Axes", xs: Array, ys: Array, values: Array) -> None:
    """Grey bands, lighter where f is lower, and hatching where it is undefined."""
    finite = np.isfinite(values)
    if not finite.all():
        ax.contourf(xs, ys, ~finite, levels=[0.5, 1.5], colors="none", hatches=["//"])
    if not finite.any():
        return
    # Levels by rank suit any scale of f. They crowd towards the lowest, to show the floor of a valley.
    levels = np.unique(np.quantile(values[finite], np.linspace(0.0, 1.0, CONTOURS + 1) ** 2))
    if levels.size > 2:
        greys = [str(grey) for grey in np.linspace(1.0, 0.8, levels.size - 1)]
        ax.contourf(xs, ys, values, levels=levels, colors=greys)
        ax.contour(xs, ys, values, levels=levels[1:-1], colors="0.62", linewidths=0.4, linestyles="solid")
