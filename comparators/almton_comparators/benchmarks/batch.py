"""Many small problems: our batch against a loop of SciPy's `curve_fit` and Optimistix's compiled batch.

Our times include tracing, verdicts and covariances. Optimistix's leave out its compilation and have no
covariance. SciPy's loop is timed on the first rows only, since its time is in proportion to their number.
"""

import multiprocessing
import statistics
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any, TypeVar
from unittest import mock

import numpy as np
from scipy import optimize

import almton_core as almton
from almton_comparators.benchmarks import batch_peers
from almton_comparators.benchmarks.command import chosen, parser_for
from almton_comparators.benchmarks.memory import in_new_process, peak_mib
from almton_comparators.markdown import table
from almton_comparators.problems import LANDSCAPES
from almton_comparators.problems.batches import FUNCTIONS, MODELS, Model, draw
from almton_core import Array
from almton_core.batch.lane_trace import LaneTrace
from almton_core.linalg.vectors import SEED

T = TypeVar("T")
FITS, STARTS, MILLION = 20_000, 10_000, 1_000_000
# The rows that SciPy fits, and on which the answers are compared.
LOOPED = 600
# Two fits agree if their values are within this share of an error, and their errors within this share.
SAME = 0.02
# A peer gets its loosest tolerance at which it solves this share of what it does at its tightest.
SOLVED_SHARE = 0.99
# A start is solved at this norm of the gradient.
STATIONARY = 1e-6
# The limit for one row of the table of sizes.
SCALE_SECONDS = 600.0


def timed(call: Callable[[], T], rounds: int = 1) -> tuple[T, float]:
    """The result, and the median seconds."""
    seconds = []
    for _ in range(rounds):
        began, result = time.perf_counter(), call()
        seconds.append(time.perf_counter() - began)
    return result, statistics.median(seconds)


def _scipy(model: Model, y: Array) -> tuple[Array, Array]:
    x, errors = np.full((2, len(y), len(model.truth)), np.nan)
    f = partial(model.f, np)
    with warnings.catch_warnings(action="ignore"):
        for i, row in enumerate(y):
            try:
                x[i], covariance = optimize.curve_fit(f, model.x, row, model.start, check_finite=False)
                errors[i] = np.sqrt(covariance.diagonal())
            except RuntimeError:
                continue
    return x, errors


def _ours(model: Model, y: Array, **options: Any) -> almton.BatchFitResult:
    return almton.curve_fit_many(partial(model.f, np), model.x, y, model.start, **options)


def _model_alone(model: Model, x: Array) -> float:
    """The seconds for one NumPy evaluation of the model at each answer, in blocks that fit the cache."""
    blocks = np.array_split(x, max(1, x.shape[0] * model.x.shape[-1] // 24_000))
    with np.errstate(all="ignore"):
        return timed(lambda: [model.f(np, model.x, *block.T[:, :, None]).size for block in blocks], 3)[1]


def _fastest(
    peers: list[Callable[[], Array]], is_solved: Callable[[Array], Any], count: int
) -> tuple[float, float]:
    """The seconds for each problem, and the share solved. `peers` begin with the loosest tolerance."""
    shares = [float(np.mean(is_solved(peer()))) for peer in peers]
    peer, share = next(
        pair for pair in zip(peers, shares, strict=True) if pair[1] >= SOLVED_SHARE * max(shares)
    )
    return timed(peer)[1] / count, share


def fits(names: list[str], count: int) -> str:
    heading = ["Model", "n", "m", "µs", "SciPy / ours", "Optimistix / ours", "agree", "Optimistix agrees"]
    rows: list[list[object]] = [[*heading, "ours / model", "noise: SciPy / ours", "single runs"]]
    ratios = []
    for name in names:
        model, looped = MODELS[name], min(LOOPED, count)
        y, noisy = draw(model, count), draw(model, count, noise_every=3)
        _ours(model, noisy[:looped])
        ours, seconds = timed(partial(_ours, model, y), 3)
        (x, errors), scipy_seconds = timed(partial(_scipy, model, y[:looped]))

        def is_near(found: Array, x: Array = x, errors: Array = errors) -> Any:
            return (np.abs(found[: len(x)] - x) <= SAME * errors).all(axis=1)

        agree = is_near(ours.x) & (np.abs(ours.errors[:looped] / errors - 1.0) <= SAME).all(axis=1)
        peer = batch_peers.is_installed() and _fastest(batch_peers.fits(model, y), is_near, count)
        with_noise, noisy_seconds = timed(partial(_ours, model, noisy))
        noisy_scipy = timed(partial(_scipy, model, noisy[:looped]))[1]
        ratios.append(scipy_seconds / looped / (each := seconds / count))
        rows.append([
            name, len(model.truth), y.shape[1], f"{1e6 * each:.1f}", f"{ratios[-1]:.1f}",
            f"{peer[0] / each:.1f}" if peer else "-", f"{agree.mean():.1%}",
            f"{peer[1]:.1%}" if peer else "-",
            f"{seconds / _model_alone(model, ours.x):.0f}",
            f"{noisy_scipy / looped / noisy_seconds * count:.1f}",
            f"{ours._columns['alone'].sum()}, {with_noise._columns['alone'].sum()}",
        ])  # fmt: skip
    means = statistics.mean(ratios), statistics.geometric_mean(ratios)
    summary = f"SciPy / ours: mean {means[0]:.1f}, geometric mean {means[1]:.1f}."
    return f"{table(rows)}\n\n{count:,} fits each. {summary}"


def _at_scale(count: int, workers: int, *, are_running: bool) -> tuple[float, float]:
    """The seconds, and this process's peak memory in MiB."""
    model = MODELS["decay"]
    _ours(model, (y := draw(model, count))[:LOOPED])
    if not are_running:
        return timed(partial(_ours, model, y, workers=workers))[1], peak_mib()
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
        _ours(model, y[: count // 10], executor=pool)
        return timed(partial(_ours, model, y, executor=pool))[1], peak_mib()


def scale(most: int) -> str:
    rows: list[list[object]] = [["Fits of decay", "workers", "seconds", "µs", "peak MiB"]]
    for count, workers, are_running in (
        (most // 10, 1, False),
        (most, 1, False),
        (most, 2, False),
        (most, 2, True),
    ):
        found = in_new_process(partial(_at_scale, count, workers, are_running=are_running), SCALE_SECONDS)
        if isinstance(found, str):
            raise RuntimeError(f"{count:,} fits on {workers} workers: {found}")
        seconds, memory = found
        label = f"{workers}, already running" if are_running else workers
        rows.append([f"{count:,}", label, f"{seconds:.1f}", f"{1e6 * seconds / count:.1f}", f"{memory:.0f}"])
    return table(rows)


def starts(count: int, *, quick: bool) -> str:
    rows: list[list[object]] = [["Landscape", "µs", "solved", "Optimistix / ours", "Optimistix solves"]]
    rows[0] += ["grid: µs", "solved", "iterations", "without T: solved", "iterations"]
    for landscape in LANDSCAPES[: 1 if quick else None]:
        problem, grid = landscape.problem, landscape.grid(30)
        fun = partial(FUNCTIONS[problem.name], np)
        points = np.random.default_rng(SEED).uniform(grid.min(axis=0), grid.max(axis=0), (count, 2))

        def is_solved(x: Array, problem: Any = problem) -> Any:
            return [
                np.isfinite(each).all() and np.linalg.norm(problem.jac(each)) <= STATIONARY
                for each in x[:LOOPED]
            ]

        almton.multistart(fun, grid)
        found, seconds = timed(partial(almton.multistart, fun, points), 3)
        solved = np.mean(is_solved(np.array([each.x for each in found[:LOOPED]])))
        peer = batch_peers.is_installed() and _fastest(
            batch_peers.starts(FUNCTIONS[problem.name], points), is_solved, count
        )
        on_grid, grid_seconds = timed(partial(almton.multistart, fun, grid), 3)
        with mock.patch.object(LaneTrace, "derivatives", _without_third):
            without = almton.multistart(fun, grid)
        rows.append([
            problem.name, f"{1e6 * seconds / count:.1f}", f"{solved:.1%}",
            f"{peer[0] * count / seconds:.2f}" if peer else "-", f"{peer[1]:.1%}" if peer else "-",
            f"{1e6 * grid_seconds / len(grid):.1f}", *_counts(on_grid), *_counts(without),
        ])  # fmt: skip
    return f"{table(rows)}\n\n{count:,} random starts each, and the 900 of Experiment 1's grid."


def _without_third(*arguments: Any, derivatives: Any = LaneTrace.derivatives) -> list[Array]:
    """The same lanes and strategy then take regularized Newton steps."""
    gradient, hessian, third = derivatives(*arguments)
    return [gradient, hessian, 0.0 * third]


def _counts(results: almton.MultistartResult) -> list[str]:
    return [
        f"{np.mean([each.success for each in results]):.1%}",
        f"{np.mean([each.nit for each in results]):.1f}",
    ]


def main(argv: list[str]) -> int:
    parser = parser_for("batch", only=True)
    arguments = parser.parse_args(argv)
    names, share = (
        chosen(parser, arguments, [*MODELS, "million", "starts"], ["decay", "starts"]),
        50 if arguments.quick else 1,
    )
    if not batch_peers.is_installed():
        print("Optimistix is not installed. Run `pip install optimistix` to compare with it.\n")
    if models := [name for name in names if name in MODELS]:
        print(fits(models, FITS // share), end="\n\n", flush=True)
    if "million" in names:
        print(scale(MILLION // share), end="\n\n", flush=True)
    if "starts" in names:
        print(starts(STARTS // share, quick=arguments.quick))
    return 0
