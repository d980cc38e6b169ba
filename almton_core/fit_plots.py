"""Pictures of fits. matplotlib is imported when the first one is drawn."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from almton_core.arrays import Array, Mask
from almton_core.data.labels import Labels
from almton_core.errors import import_extra
from almton_core.result import Status

if TYPE_CHECKING:
    from matplotlib.figure import Figure

COLUMNS = 3
FAILED, SKIPPED = "tab:red", "0.88"
# A colour scale or a histogram leaves out this share of the values at each end, since runaways would fill it.
# It also ends this many times the distance between the quartiles beyond them.
TAIL, FENCE = 0.01, 3.0
BINS = 40
# Beyond this many points, error bars would hide the curve.
MOST_BARS = 150
# An axis is logarithmic if half of its points lie in this share of its length.
CROWDED = 0.05


class Picture(NamedTuple):
    """`values` are the model's at the data. The `curve` and its band are at the points `between`, if any.

    x is None unless it is one variable.
    """

    x: Array | None
    y: Any
    kept: Mask
    sigma: Any
    values: Any
    between: Array | None
    curve: Any
    low: Any
    high: Any
    unit: str | None


def _new_figure(width: float, height: float) -> "Figure":
    figure: Figure = import_extra("matplotlib.pyplot", "plot").figure(
        figsize=(width, height), layout="constrained"
    )
    return figure


def plot_fit(picture: Picture, lines: Sequence[str], status: Status) -> "Figure":
    """`lines` give the parameters."""
    is_image = picture.y.ndim == 2 and picture.y.dtype.kind != "c"
    figure = _new_figure(8.4, 3.2) if is_image else _new_figure(6.0, 4.4)
    (_draw_image if is_image else _draw_curve)(figure, picture)
    rows = [",    ".join(lines[first : first + COLUMNS]) for first in range(0, len(lines), COLUMNS)]
    if status is Status.CONVERGED:
        figure.suptitle("\n".join(rows), fontsize="small")
    else:
        figure.suptitle("\n".join([f"No success: {status.name}", *rows]), fontsize="small", color=FAILED)
    return figure


def _draw_curve(figure: "Figure", picture: Picture) -> None:
    top, bottom = figure.subplots(2, 1, sharex=True, height_ratios=(3, 1))
    x = np.arange(picture.y.size) if picture.x is None else picture.x
    along = x if picture.between is None else picture.between
    order, kept = np.argsort(along), picture.kept.ravel()
    parts = {"real": np.real, "imaginary": np.imag} if picture.y.dtype.kind == "c" else {"data": np.real}
    for k, (label, part) in enumerate(parts.items()):
        y, misfit = part(picture.y).ravel(), part(picture.y - picture.values).ravel()
        sigma = None
        if picture.sigma is not None:
            sigma = (part(picture.sigma) if np.any(part(picture.sigma)) else np.real(picture.sigma)).ravel()
        bars = np.abs(sigma[kept]) if sigma is not None and y.size <= MOST_BARS else None
        dots = {
            "marker": "o",
            "markersize": 3 if y.size <= MOST_BARS else 1.5,
            "linestyle": "",
            "color": f"C{2 * k}",
        }
        top.errorbar(x[kept], y[kept], bars, elinewidth=0.7, label=label, **dots)
        curve, low, high = (part(each).ravel()[order] for each in (picture.curve, picture.low, picture.high))
        top.plot(along[order], curve, color=f"C{2 * k + 1}", label=None if k else "fit", zorder=3)
        limits = top.get_ylim()
        if np.isfinite(high - low).any():
            top.fill_between(
                along[order],
                low,
                high,
                color=f"C{2 * k + 1}",
                alpha=0.25,
                linewidth=0,
                label=None if k else "95% band",
            )
        if not kept.all():
            top.plot(x[~kept], y[~kept], "x", color="0.5", markersize=4, label=None if k else "masked")
        # Neither a masked spike nor an open band should flatten the data.
        span = limits[1] - limits[0]
        top.set_ylim(
            max(top.get_ylim()[0], limits[0] - 0.2 * span),
            min(top.get_ylim()[1], limits[1] + 0.2 * span),
            auto=True,
        )
        bottom.plot(x[kept], (misfit if sigma is None else misfit / sigma)[kept], **dots)
    if x.min() > 0.0 and np.median(x) - x.min() < CROWDED * np.ptp(x):
        top.set_xscale("log")
    bottom.axhline(0.0, color="0.4", linewidth=0.8)
    top.set_ylabel("y" if not picture.unit else f"y ({picture.unit})")
    top.legend(fontsize="small")
    bottom.set(
        xlabel="point" if picture.x is None else "x",
        ylabel="residual" if picture.sigma is None else "residual / σ",
    )


def _draw_image(figure: "Figure", picture: Picture) -> None:
    y = np.where(picture.kept, picture.y, np.nan)
    misfit = y - picture.values if picture.sigma is None else (y - picture.values) / picture.sigma
    shared = {"vmin": np.nanmin(y), "vmax": np.nanmax(y)}
    largest = np.nanmax(np.abs(misfit), initial=0.0, where=np.isfinite(misfit))
    panels = [
        ("data", y, shared),
        ("fit", picture.values, shared),
        (
            "residual" if picture.sigma is None else "residual / σ",
            misfit,
            {"cmap": "RdBu_r", "vmin": -largest, "vmax": largest},
        ),
    ]
    for ax, (title, image, scale) in zip(figure.subplots(1, 3), panels, strict=True):
        figure.colorbar(ax.imshow(image, **scale), shrink=0.7)
        ax.set_title(title, fontsize="medium")


def plot_batch(parameters: dict[str, Array], status: Any, labels: Labels) -> "Figure":
    """Maps if the batch has two axes, and else histograms. Each array has the batch's shape."""
    rows = math.ceil(len(parameters) / COLUMNS)
    columns = math.ceil(len(parameters) / rows)
    figure = _new_figure(max(3.4 * columns, 5.0), 2.7 * rows + 0.4)
    is_map = status.ndim == 2 and min(status.shape) > 1
    for k, (name, values) in enumerate(parameters.items()):
        ax = figure.add_subplot(rows, columns, k + 1)
        good = values[status == Status.CONVERGED]
        known = good if good.size else values[np.isfinite(values)]
        limits = _limits(known) if known.size else (0.0, 1.0)
        if is_map:
            _draw_map(ax, values, status, labels, limits)
        else:
            _draw_histogram(ax, values.ravel(), status.ravel(), limits, has_legend=not k)
        ax.set_title(name, fontsize="medium")
    counts = np.bincount(status.ravel(), minlength=len(Status))
    failures = [
        f"{counts[each]:,} {each.name}"
        for each in Status
        if counts[each] and each not in (Status.CONVERGED, Status.SKIPPED)
    ]
    words = [f"{counts[Status.CONVERGED]:,} converged"]
    if failures:
        words.append(f"in red: {', '.join(failures)}")
    if counts[Status.SKIPPED]:
        words.append(f"{counts[Status.SKIPPED]:,} skipped")
    figure.suptitle(";  ".join(words), fontsize="small", wrap=True)
    return figure


def _limits(values: Array) -> tuple[float, float]:
    low, first, third, high = np.quantile(values, [TAIL, 0.25, 0.75, 1.0 - TAIL], method="nearest")
    reach = FENCE * (third - first) or math.inf
    return max(low, first - reach), min(high, third + reach)


def _draw_map(ax: Any, values: Array, status: Any, labels: Labels, limits: Any) -> None:
    colours = import_extra("matplotlib.colors", "plot").ListedColormap([FAILED, SKIPPED])
    is_good = status == Status.CONVERGED
    image = ax.imshow(
        np.where(is_good, values, np.nan), vmin=limits[0], vmax=limits[1], interpolation="nearest"
    )
    others = np.select([is_good, status == Status.SKIPPED], [np.nan, 1.0], 0.0)
    ax.imshow(others, cmap=colours, vmin=0.0, vmax=1.0, interpolation="nearest")
    ax.set_aspect("equal" if max(values.shape) <= 3 * min(values.shape) else "auto")
    ax.figure.colorbar(image, ax=ax, shrink=0.8, extend="both")
    for axis, dim in zip((ax.yaxis, ax.xaxis), labels.dims, strict=True):
        axis.get_major_locator().set_params(integer=True, nbins=5)
        if labels.are_named:
            axis.set_label_text(str(dim))
        if len(keys := list(labels.keys(dim).values())) == 1:
            axis.set_major_formatter(lambda place, _, own=keys[0]: _tick(own, int(place)))


def _tick(keys: Any, place: int) -> str:
    if not 0 <= place < keys.size:
        return ""
    return f"{keys[place]:.4g}" if keys.dtype.kind == "f" else str(keys[place])


def _draw_histogram(ax: Any, values: Array, status: Any, limits: Any, *, has_legend: bool) -> None:
    """Values beyond the limits are counted in the outermost bins."""
    low, high = limits
    margin = 0.1 * (high - low) if high - low > 1e-9 * abs(high) else 0.05 * abs(high) or 0.5
    values = np.clip(values, low - margin, high + margin)
    is_good = status == Status.CONVERGED
    groups = [values[is_good], values[~is_good & np.isfinite(values)]]
    edges = np.linspace(low - margin, high + margin, min(BINS, max(values.size, 5)) + 1)
    ax.hist(groups, edges, stacked=True, color=["C0", FAILED], label=["converged", "failed"])
    ax.set_ylabel("fits")
    ax.locator_params(axis="x", nbins=5)
    if has_legend and groups[1].size:
        ax.legend(fontsize="small")
