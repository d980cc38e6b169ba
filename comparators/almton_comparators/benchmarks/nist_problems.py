"""NIST's Statistical Reference Datasets for nonlinear regression, read from a folder of its files."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from almton_core.arrays import Array

# NIST certifies 11 digits.
CERTIFIED_DIGITS = 11.0
# A fit is solved with this many in every parameter.
DIGITS = 6
# SciPy's `least_squares` runs until it can do no more.
SCIPY_LIMITS = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "max_nfev": 10_000}


def _gaussians(b: Any, x: Array) -> Any:
    peaks = b[2] * np.exp(-((x - b[3]) ** 2) / b[4] ** 2) + b[5] * np.exp(-((x - b[6]) ** 2) / b[7] ** 2)
    return b[0] * np.exp(-b[1] * x) + peaks


def _exponentials(b: Any, x: Array) -> Any:
    return b[0] * np.exp(-b[1] * x) + b[2] * np.exp(-b[3] * x) + b[4] * np.exp(-b[5] * x)


def _cubic_ratio(b: Any, x: Array) -> Any:
    return (b[0] + b[1] * x + b[2] * x**2 + b[3] * x**3) / (1 + b[4] * x + b[5] * x**2 + b[6] * x**3)


def _cycles(b: Any, x: Array) -> Any:
    total = b[0]
    for period, cosine, sine in ((12.0, b[1], b[2]), (b[3], b[4], b[5]), (b[6], b[7], b[8])):
        total = total + cosine * np.cos(2 * np.pi * x / period) + sine * np.sin(2 * np.pi * x / period)
    return total


def _saturation(b: Any, x: Array) -> Any:
    return b[0] * (1 - np.exp(-b[1] * x))


def _damped(b: Any, x: Array) -> Any:
    return np.exp(-b[0] * x) / (b[1] + b[2] * x)


MODELS: dict[str, Callable[..., Any]] = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": _saturation,
    "Chwirut1": _damped,
    "Chwirut2": _damped,
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _cycles,
    "Eckerle4": lambda b, x: b[0] / b[1] * np.exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1": _gaussians,
    "Gauss2": _gaussians,
    "Gauss3": _gaussians,
    "Hahn1": _cubic_ratio,
    "Kirby2": lambda b, x: (b[0] + b[1] * x + b[2] * x**2) / (1 + b[3] * x + b[4] * x**2),
    "Lanczos1": _exponentials,
    "Lanczos2": _exponentials,
    "Lanczos3": _exponentials,
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * np.exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * np.exp(-x * b[3]) + b[2] * np.exp(-x * b[4]),
    "Misra1a": _saturation,
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, time, heat: b[0] - b[1] * time * np.exp(-b[2] * heat),
    "Rat42": lambda b, x: b[0] / (1 + np.exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + np.exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - np.arctan(b[2] / (x - b[3])) / np.pi,
    "Thurber": _cubic_ratio,
}


@dataclass(frozen=True)
class Regression:
    """One dataset: its model, NIST's two starts, and the certified parameters and their deviations."""

    name: str
    response: Array
    predictors: Array
    starts: Array
    certified: Array
    deviations: Array

    def residuals(self, b: Any) -> Any:
        return MODELS[self.name](b, *self.predictors) - self.response

    def sum_of_squares(self, b: Any) -> Any:
        return np.sum(self.residuals(b) ** 2)

    def digits(self, b: Array) -> float:
        """The correct digits of the worst parameter."""
        return correct_digits(b, self.certified)


def correct_digits(values: Array, certified: Array) -> float:
    """The correct digits of the worst value."""
    error = float(np.max(np.abs(values / certified - 1.0)))
    return -float(np.log10(max(error, 10.0**-CERTIFIED_DIGITS))) if error < 1.0 else 0.0


def read_regression(path: Path) -> Regression:
    text = path.read_text(encoding="utf-8-sig")
    rows = re.findall(r"^\s*b\d+\s*=(.*)$", text, flags=re.MULTILINE)
    data = re.split(r"^Data:\s+y\b.*$", text, flags=re.MULTILINE)
    if not rows or len(data) != 2:
        raise ValueError(f"{path} is not a NIST StRD file: it lacks the parameters or the line 'Data: y x'.")
    parameters = np.array([row.split() for row in rows], dtype=np.float64).T
    columns = np.loadtxt(data[1].splitlines()).T
    # Nelson's model is stated for the logarithm of the response.
    response = np.log(columns[0]) if "log[y]" in text else columns[0]
    return Regression(path.stem, response, columns[1:], parameters[:2], parameters[2], parameters[3])


def read_regressions(folder: Path) -> list[Regression]:
    """The datasets whose files are in the folder."""
    paths = [path for name in MODELS if (path := folder / f"{name}.dat").is_file()]
    if not paths:
        raise ValueError(
            f"{folder} holds none of NIST's StRD nonlinear regression files, such as Misra1a.dat."
        )
    return [read_regression(path) for path in paths]
