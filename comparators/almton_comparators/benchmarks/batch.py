"""Many small problems: our batch against a loop of SciPy's `curve_fit`, Ceres' TinySolver and Optimistix.

Our times include tracing, verdicts and covariances. Those of the last two leave out their compilation, and
have no covariance. SciPy's loop is timed on the first rows only, since its time is in proportion to their
number.
"""

import statistics
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar
from unittest import mock

import numpy as np
from scipy import optimize

import almton_core as almton
from almton_comparators.benchmarks import batch_peers, tiny_solver
from almton_comparators.benchmarks.command import chosen, parser_for
from almton_comparators.benchmarks.memory import in_new_process, peak_mib
from almton_comparators.benchmarks.timing import median_times
from almton_comparators.markdown import table
from almton_comparators.problems import LANDSCAPES
from almton_comparators.problems.batches import FUNCTIONS, MODELS, Model, draw
from almton_core import Array
from almton_core.linalg.vectors import SEED
from almton_core.oracles.graph.differentiation import TaylorGraphs

T = TypeVar("T")
FITS, STARTS, MILLION = 20_000, 10_000, 1_000_000
PEERS = "SciPy", "TinySolver", "Optimistix"
# The contenders take turns this often, and each one's median counts.
ROUNDS = 5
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


def _loosest(
    peers: list[Callable[[], Array]], is_solved: Callable[[Array], Any]
) -> tuple[Callable[[], Array], float]:
    """The peer to time, and the share that it solves. `peers` begin with the loosest tolerance."""
    shares = [float(np.mean(is_solved(peer()))) for peer in peers]
    return next(pair for pair in zip(peers, shares, strict=True) if pair[1] >= SOLVED_SHARE * max(shares))


def _compared(model: Model, count: int) -> dict[str, float]:
    """Our microseconds for each fit, each peer's time over ours, and who agrees with SciPy how often."""
    looped = min(LOOPED, count)
    y, noisy = draw(model, count), draw(model, count, noise_every=3)
    ours, (x, errors) = _ours(model, y), _scipy(model, y[:looped])

    def is_near(found: Array) -> Any:
        return (np.abs(found[:looped] - x) <= SAME * errors).all(axis=1)

    has_errors = (np.abs(ours.errors[:looped] / errors - 1.0) <= SAME).all(axis=1)
    agreeing = {"we agree": float(np.mean(is_near(ours.x) & has_errors))}
    calls: dict[str, Callable[[], object]] = {
        "ours": partial(_ours, model, y),
        "SciPy": partial(_scipy, model, y[:looped]),
        "ours, noise": partial(_ours, model, noisy),
        "SciPy, noise": partial(_scipy, model, noisy[:looped]),
    }
    if tiny_solver.is_installed():
        peers = tiny_solver.fits(model, y, float(np.median(ours.cost)))
        calls["TinySolver"], agreeing["TinySolver agrees"] = _loosest(peers, is_near)
    if batch_peers.is_installed():
        calls["Optimistix"], agreeing["Optimistix agrees"] = _loosest(batch_peers.fits(model, y), is_near)
    each = {
        name: seconds / (looped if "SciPy" in name else count)
        for name, seconds in median_times(calls, ROUNDS).items()
    }
    ratios = {f"{name} / ours": each[name] / each["ours"] for name in PEERS if name in each}
    return {
        "µs": 1e6 * each["ours"],
        **ratios,
        "noise: SciPy / ours": each["SciPy, noise"] / each["ours, noise"],
        **agreeing,
    }


def fits(names: list[str], count: int) -> str:
    found = {name: _compared(MODELS[name], count) for name in names}
    columns = list(found[names[0]])

    def cells(figures: dict[str, float]) -> list[str]:
        return [f"{figures[name]:.1%}" if "agree" in name else f"{figures[name]:.3g}" for name in columns]

    rows: list[list[object]] = [["Model", "n", "m", *columns]]
    rows += [[name, len(MODELS[name].truth), MODELS[name].x.shape[-1], *cells(found[name])] for name in names]
    means = {name: statistics.geometric_mean(each[name] for each in found.values()) for name in columns}
    return f"{table([*rows, ['geometric mean', '', '', *cells(means)]])}\n\n{count:,} fits each."


def _at_scale(count: int) -> tuple[dict[str, float], float]:
    """The seconds on one thread and on two, and this process's peak memory in MiB."""
    model = MODELS["decay"]
    y = draw(model, count)
    calls = {
        str(workers): lambda workers=workers: _ours(model, y, workers=workers).shape for workers in (1, 2)
    }
    return median_times(calls, ROUNDS), peak_mib()


def scale(most: int) -> str:
    rows: list[list[object]] = [["Fits of decay", "seconds", "on two threads", "their gain", "peak MiB"]]
    for count in (most // 10, most):
        found = in_new_process(partial(_at_scale, count), SCALE_SECONDS)
        if isinstance(found, str):
            raise RuntimeError(f"{count:,} fits: {found}")
        (one, two), memory = found[0].values(), found[1]
        rows.append([f"{count:,}", f"{one:.2f}", f"{two:.2f}", f"{one / two:.2f}", f"{memory:.0f}"])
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
        peer = batch_peers.is_installed() and _loosest(
            batch_peers.starts(FUNCTIONS[problem.name], points), is_solved
        )
        on_grid, grid_seconds = timed(partial(almton.multistart, fun, grid), 3)
        with mock.patch.object(TaylorGraphs, "third", property(_zero_third)):
            without = almton.multistart(fun, grid)
        rows.append([
            problem.name, f"{1e6 * seconds / count:.1f}", f"{solved:.1%}",
            f"{timed(peer[0])[1] / seconds:.2f}" if peer else "-", f"{peer[1]:.1%}" if peer else "-",
            f"{1e6 * grid_seconds / len(grid):.1f}", *_counts(on_grid), *_counts(without),
        ])  # fmt: skip
    return f"{table(rows)}\n\n{count:,} random starts each, and the 900 of Experiment 1's grid."


def _zero_third(graphs: TaylorGraphs) -> Any:
    """The same loop and strategy then take regularized Newton steps."""
    return 0.0 * graphs.v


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
    if not tiny_solver.is_installed():
        print(
            "Ceres' TinySolver is skipped. It needs a C++ compiler and its headers (Debian: libceres-dev).\n"
        )
    if models := [name for name in names if name in MODELS]:
        print(fits(models, FITS // share), end="\n\n", flush=True)
    if "million" in names:
        print(scale(MILLION // share), end="\n\n", flush=True)
    if "starts" in names:
        print(starts(STARTS // share, quick=arguments.quick))
    return 0
