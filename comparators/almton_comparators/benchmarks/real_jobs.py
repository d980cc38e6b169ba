"""What people do around a batch, on public data: raw tables in, labels out, counts and shared parameters."""

import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import optimize

import almton_core as almton
from almton_comparators.benchmarks.command import parser_for
from almton_comparators.benchmarks.timing import median_times, race
from almton_comparators.markdown import table
from almton_comparators.problems.real_fits import FILES, REAL_JOBS, RealJob

ROUNDS = 9
GROWTH = 10
SHARED_ROWS = 10_000
# Of the streak data's rows, so many points suffice to show how a fit grows.
EVERY = 20
STEP = 1.5e-8

Call = Callable[[], Any]


def prepared(job: RealJob, **options: Any) -> almton.BatchFitResult:
    if job.has_own_x:
        options |= {"shared_xdata": False, "nan_policy": "omit"}
    return almton.curve_fit_many(job.f, job.x, job.y, job.p0, bounds=job.bounds, **options)


def raw_calls(folder: Path, copies: int) -> dict[str, Call]:
    """Each goes from the file's table or array, repeated so often, to a labelled result."""
    import pandas as pd

    def long_table(name: str, key: str) -> Any:
        one = pd.read_csv(folder / name)
        return pd.concat(
            [one.assign(**{key: one[key].astype(str) + f"-{k}"}) for k in range(copies)], ignore_index=True
        )

    dose, growth = long_table("dose.csv.gz", "drug"), long_table("growth.csv.gz", "well_id")
    scan = dict(np.load(folder / "t2.npz"))
    echoes = np.tile(scan["echoes"], (copies, 1, 1))
    models = {name: REAL_JOBS[name](folder).f for name in ("dose_response", "growth", "t2_whole_slice")}
    return {
        "dose_response": lambda: almton.curve_fit_many(
            models["dose_response"], dose["dose"], dose["viability"],
            lambda x, y: [1, y.min(), y.max(), np.log10(x).mean()], by=dose[["drug", "cell_line"]],
        ).to_pandas(),
        "growth": lambda: almton.curve_fit_many(
            models["growth"], growth["hours"], growth["value"], lambda t, y: [y[0], 2 * y.max(), 0.03],
            by=growth["well_id"],
        ).to_pandas(),
        "t2_whole_slice": lambda: almton.curve_fit_many(
            models["t2_whole_slice"], scan["te"], echoes, {"s0": echoes[..., 0], "t2": 80}
        ).to_xarray(),
    }  # fmt: skip


def peak_bytes(call: Call) -> int:
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def growth_of(small: Call, large: Call, rounds: int) -> list[str]:
    seconds = median_times({"small": small, "large": large}, rounds)
    return [f"{seconds['large'] / seconds['small']:.1f}", f"{peak_bytes(large) / peak_bytes(small):.1f}"]


def stacked_by_scipy(job: RealJob, places: list[int]) -> float:
    """One fit of all rows, with the parameters at these places shared. Returns its cost.

    One difference serves a parameter of every row. The Jacobian is dense: on a sparse one, SciPy's iterative
    steps are far slower.
    """
    count, n = job.p0.shape
    index = np.arange(count * n).reshape(count, n)
    index[:, places] = places
    index = np.unique(index, return_inverse=True)[1].reshape(count, n)
    start, lower, upper = np.zeros((3, index.max() + 1))
    start[index] = job.p0
    lower[index], upper[index] = job.bounds

    def residuals(p: Any) -> Any:
        return job.f(job.x, *p[index].T[..., None]) - job.y

    def jacobian(p: Any) -> Any:
        matrix, base = np.zeros((count, job.x.size, p.size)), residuals(p)
        for own in index.T:
            step = np.zeros(p.size)
            step[own] = STEP * np.maximum(np.abs(p[own]), 1.0)
            matrix[np.arange(count), :, own] = (residuals(p + step) - base) / step[own, None]
        return matrix.reshape(-1, p.size)

    found = optimize.least_squares(
        lambda p: residuals(p).ravel(), start, jacobian, (lower, upper), x_scale="jac"
    )
    return float(found.cost)


def shared_rates(job: RealJob, rows: int) -> Call:
    """Copies of the rows, with noise of their own."""
    picked = np.arange(rows) % len(job.y)
    y = job.y[picked, ::EVERY]
    y = y + np.random.default_rng(0).normal(0.0, job.y[:, :30].std(axis=1).mean(), y.shape)
    own = job._replace(x=job.x[::EVERY], y=y, p0=job.p0[picked])
    return partial(prepared, own, shared=["fast", "slow"], fixed={"onset": -83.7, "width": 1.55})


def main(argv: list[str]) -> int:
    parser = parser_for("real-jobs")
    parser.add_argument("folder", type=Path, help=f"a folder with {', '.join(FILES)}")
    arguments = parser.parse_args(argv)
    folder, rounds = arguments.folder, 1 if arguments.quick else ROUNDS
    try:
        small, large = raw_calls(folder, 1), raw_calls(folder, 2 if arguments.quick else GROWTH)
    except (OSError, ImportError) as error:
        parser.error(f"{error}. It needs pandas, xarray, and a folder with {', '.join(FILES)}.")
    rows = [["Job", "peer", "our time / its", f"time at {GROWTH} times the rows", "memory"]]
    for name, call in small.items():
        seconds = median_times({"ours": call, "peer": partial(prepared, REAL_JOBS[name](folder))}, rounds)
        ratio = f"{seconds['ours'] / seconds['peer']:.2f}"
        rows.append(
            [f"{name}, raw to labelled", "prepared arrays", ratio, *growth_of(call, large[name], rounds)]
        )
    spots = partial(prepared, REAL_JOBS["spots"](folder))
    seconds = median_times({"ours": partial(spots, noise="poisson"), "peer": spots}, rounds)
    rows.append(["spots, as counts", "least squares", f"{seconds['ours'] / seconds['peer']:.2f}", "", ""])
    streak = REAL_JOBS["streak_closed_form"](folder)
    if arguments.quick:
        streak = streak._replace(y=streak.y[20:23], p0=streak.p0[20:23])
    raced: dict[str, tuple[float, float]] = race(
        {
            "ours": lambda: prepared(streak, shared=["fast", "slow"]).cost.sum(),
            "peer": lambda: stacked_by_scipy(streak, [2, 3]),
        },
        budget=2.0,
    )
    (cost, ours), (peer_cost, peer) = raced.values()
    count = 100 if arguments.quick else SHARED_ROWS
    growth = growth_of(shared_rates(streak, count), shared_rates(streak, GROWTH * count), 1)
    label = f"one stacked fit by SciPy, whose cost is {peer_cost / cost:.6f} of ours"
    rows.append(["streak, with shared rates", label, f"{ours / peer:.3f}", *growth])
    print(table(rows))
    return 0
