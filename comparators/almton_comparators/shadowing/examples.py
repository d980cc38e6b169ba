"""Documented usage of the libraries that ship no usable tests. pytest runs it; the objectives are theirs."""

from importlib import import_module

import numpy as np
import pytest

CIRCUIT = "R0-p(R1,C1)-p(R2-Wo1,C2)"
SURVIVAL_MODELS = ("Weibull", "LogNormal", "LogLogistic")


@pytest.mark.parametrize("model", ["Gaussian", "Exponential", "Stable", "Spherical"])
def test_gstools(model: str) -> None:
    gstools, lags = import_module("gstools"), np.arange(1.0, 25)
    clean = gstools.Exponential(var=2, len_scale=8).variogram(lags)
    noisy = clean + np.random.default_rng(0).normal(0, 0.05, lags.size)
    getattr(gstools, model)(dim=2).fit_variogram(lags, noisy, loss="linear")


@pytest.mark.parametrize(
    ("circuit", "guess"),
    [(CIRCUIT, [0.01, 0.01, 100, 0.01, 0.05, 100, 1]), ("R0-p(R1,CPE1)", [0.01, 0.01, 1, 0.9])],
)
def test_impedance(circuit: str, guess: list[float]) -> None:
    build, hertz = import_module("impedance.models.circuits").CustomCircuit, np.logspace(-2.5, 3, 50)
    truth = build(CIRCUIT, initial_guess=[0.016, 0.009, 3, 0.005, 0.06, 230, 0.2])
    measured = truth.predict(hertz, use_initial=True) * np.random.default_rng(0).normal(1, 0.005, hertz.size)
    build(circuit, initial_guess=guess).fit(hertz, measured)


@pytest.mark.parametrize(
    "name", [*SURVIVAL_MODELS, "GeneralizedGamma", *(f"{each}AFT" for each in SURVIVAL_MODELS)]
)
def test_lifelines(name: str) -> None:
    datasets = import_module("lifelines.datasets")
    waltons = datasets.load_waltons()
    data = (datasets.load_rossi(), "week", "arrest") if "AFT" in name else (waltons["T"], waltons["E"])
    getattr(import_module("lifelines"), f"{name}Fitter")().fit(*data)
