"""Batches of fits as people run them, on public data that are not part of the project.

docs/benchmarks.md lists the files and their sources. Rows that are shorter than the longest end in NaN.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import signal, special

from almton_core import Array

INF = np.inf
FILES = "t2.npz", "perfusion.npz", "dose.csv.gz", "growth.csv.gz", "streak.npz", "spots.npz", "impedance.npz"


class RealJob(NamedTuple):
    """If it `has_own_x`, x has a row for each fit."""

    f: Callable[..., Any]
    x: Array
    y: Array
    p0: Any
    bounds: Any = (-INF, INF)
    has_own_x: bool = False


def _columns(*each: Any) -> Array:
    return np.column_stack(np.broadcast_arrays(*each))


def _padded(path: Path, keys: list[str], *wanted: str) -> list[Array]:
    """Columns of a long table, each with a row for each group."""
    import pandas as pd

    long = pd.read_csv(path)
    long["place"] = long.groupby(keys).cumcount()
    return [long.pivot(index=keys, columns="place", values=each).to_numpy() for each in wanted]


def t2_whole_slice(folder: Path) -> RealJob:
    scan = np.load(folder / "t2.npz")
    y = scan["echoes"].reshape(-1, scan["te"].size)
    return RealJob(lambda te, s0, t2: s0 * np.exp(-te / t2), scan["te"], y, _columns(y[:, 0], 80))


def t2_two_pools(folder: Path) -> RealJob:
    def pools(te: Any, s0: Any, share: Any, short: Any, long: Any) -> Any:
        return s0 * (share * np.exp(-te / short) + (1 - share) * np.exp(-te / long))

    _, te, y, *_ = t2_whole_slice(folder)
    return RealJob(pools, te, y, _columns(y[:, 0], 0.2, 20, 100), ([0, 0, 5, 40], [INF, 1, 40, 2000]))


def perfusion(folder: Path, *, by_fft: bool) -> RealJob:
    scan = np.load(folder / "perfusion.npz")
    t, artery = scan["minutes"], scan["artery"]

    def tofts(t: Any, transfer: Any, tissue: Any, plasma: Any) -> Any:
        residue = transfer * np.exp(-transfer * t / tissue)
        whole = signal.fftconvolve(artery, residue) if by_fft else np.convolve(artery, residue)
        return plasma * artery + whole[: len(t)] * t[1]

    y = np.tile(scan["tissue"], (20, 1))
    y = y + np.random.default_rng(0).normal(0, 0.01, y.shape)
    return RealJob(tofts, t, y, [0.6, 0.2, 0.01], (0, [5, 1, 1]))


def dose_response(folder: Path) -> RealJob:
    def sigmoid(x: Any, hill: Any, low: Any, top: Any, middle: Any) -> Any:
        return low + (top - low) / (1 + 10 ** (hill * (np.log10(x) - middle)))

    dose, y = _padded(folder / "dose.csv.gz", ["drug", "cell_line"], "dose", "viability")
    p0 = _columns(1, np.nanmin(y, 1), np.nanmax(y, 1), np.nanmean(np.log10(dose), 1))
    return RealJob(sigmoid, dose, y, p0, has_own_x=True)


def growth(folder: Path) -> RealJob:
    def logistic(t: Any, first: Any, top: Any, rate: Any) -> Any:
        return top / (1 + (top - first) / first * np.exp(-rate * t))

    hours, y = _padded(folder / "growth.csv.gz", ["well_id"], "hours", "value")
    return RealJob(logistic, hours, y, _columns(y[:, 0], 2 * np.nanmax(y, 1), 0.03), has_own_x=True)


def _blurred_decay(t: Any, rate: Any, onset: Any, width: Any) -> Any:
    late = t - onset
    edge = special.erfc((rate * width**2 - late) / (width * 2**0.5))
    return 0.5 * np.exp(0.5 * (rate * width) ** 2 - rate * late) * edge


def streak_closed_form(folder: Path) -> RealJob:
    def two(t: Any, a: Any, b: Any, fast: Any, slow: Any, onset: Any, width: Any, base: Any) -> Any:
        return a * _blurred_decay(t, fast, onset, width) + b * _blurred_decay(t, slow, onset, width) + base

    scan = np.load(folder / "streak.npz")
    y = scan["counts"]
    p0 = _columns(y.max(1) / 2, y.max(1) / 2, 0.1, 0.02, -83, 1.5, y[:, :30].mean(1))
    bounds = [-INF, -INF, 0, 0, -90, 0.5, -INF], [INF, INF, 2, 2, -75, 5, INF]
    return RealJob(two, scan["t"], y, p0, bounds)


def streak_convolve(folder: Path) -> RealJob:
    scan = np.load(folder / "streak.npz")
    y = scan["counts"]
    response = np.exp(-0.5 * ((scan["t"] + 83) / 1.5) ** 2)
    response /= response.sum()

    def two(t: Any, a: Any, b: Any, fast: Any, slow: Any, base: Any) -> Any:
        return np.convolve(response, a * np.exp(-fast * t) + b * np.exp(-slow * t))[: len(t)] + base

    p0 = _columns(y.max(1) / 2, y.max(1) / 2, 0.1, 0.02, y[:, :30].mean(1))
    return RealJob(two, scan["t"] - scan["t"][0], y, p0, ([-INF, -INF, 0, 0, -INF], [INF, INF, 2, 2, INF]))


def spots(folder: Path) -> RealJob:
    def across(pixels: Any, centre: Any, width: Any) -> Any:
        upper, lower = (special.erf((pixels - centre + side) / (width * 2**0.5)) for side in (0.5, -0.5))
        return upper - lower

    def spot(grid: Any, x: Any, y: Any, photons: Any, base: Any, width: Any) -> Any:
        return base + photons / 4 * across(grid[0], y, width) * across(grid[1], x, width)

    y = np.load(folder / "spots.npz")["counts"].reshape(-1, 49) * 1.0
    base = np.percentile(y, 20, axis=1)
    grid = np.mgrid[:7, :7].reshape(2, -1).astype(float)
    return RealJob(spot, grid, y, _columns(3, 3, y.sum(1) - 49 * base, base, 1.2))


def impedance_bootstrap(folder: Path) -> RealJob:
    """Complex arithmetic, with the real and imaginary parts side by side."""
    scan = np.load(folder / "impedance.npz")
    kept = scan["ohms"].imag < 0
    omega = 2 * np.pi * scan["hertz"][kept]
    ohms = scan["ohms"][kept]

    def circuit(both: Any, series: Any, r1: Any, c1: Any, r2: Any, c2: Any, diffusion: Any) -> Any:
        jw = 1j * both[: omega.size]
        z = series + r1 / (1 + jw * r1 * c1) + r2 / (1 + jw * r2 * c2) + diffusion / np.sqrt(jw)
        return np.concatenate([z.real, z.imag])

    y = np.r_[ohms.real, ohms.imag] + np.random.default_rng(0).normal(0, 2e-4, (300, 2 * omega.size))
    return RealJob(circuit, np.r_[omega, omega], y, [0.015, 0.005, 0.2, 0.01, 3, 0.003])


REAL_JOBS: dict[str, Callable[[Path], RealJob]] = {
    "t2_whole_slice": t2_whole_slice,
    "t2_two_pools": t2_two_pools,
    "perfusion_convolve": partial(perfusion, by_fft=False),
    "perfusion_fftconvolve": partial(perfusion, by_fft=True),
    "dose_response": dose_response,
    "growth": growth,
    "streak_closed_form": streak_closed_form,
    "streak_convolve": streak_convolve,
    "spots": spots,
    "impedance_bootstrap": impedance_bootstrap,
}
