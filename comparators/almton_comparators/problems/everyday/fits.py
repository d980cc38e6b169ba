"""Sums of squared misfits, some with a penalty."""

import itertools
import math
from typing import Any

import numpy as np
from scipy import integrate, special
from scipy.spatial.transform import Rotation

from almton_comparators.problems.case import Case, by_name, seeded
from almton_core.arrays import Array

# An ODE is frozen after this many calls. A wild trial point can make it so stiff that one value takes hours.
MOST_RATES = 20_000


def voigt() -> Case:
    """Uses: complex numbers, scipy.special.wofz."""
    x = np.linspace(520, 540, 400)

    def shape(area: float, mid: float, s: float, g: float) -> Any:
        return area * special.wofz((x - mid + 1j * g) / (s * np.sqrt(2))).real / (s * np.sqrt(2 * np.pi))

    y = shape(900, 531, 0.8, 0.5) + seeded().normal(0, 4, 400)
    return (lambda p: np.sum((shape(*p) - y) ** 2)), np.array([y.max(), 530.5, 1.0, 1.0])


def sips() -> Case:
    """Uses: power of a parameter, np.asarray, badly scaled parameters."""
    pressure = np.geomspace(100, 1e5, 25)

    def uptake(top: float, k: float, power: float) -> Any:
        z = (k * np.asarray(pressure, float)) ** power
        return top * z / (1 + z)

    y = uptake(6, 1e-4, 0.8) + seeded().normal(0, 0.03, 25)
    return (lambda p: np.sum((uptake(*p) - y) ** 2)), np.array([1.2 * y.max(), 1 / np.median(pressure), 1.0])


def template_shift() -> Case:
    """Uses: np.interp at positions that depend on x."""
    grid = np.linspace(0, 50, 500)
    template = np.exp(-((grid - 20) ** 2) / 4) + 0.5 * np.exp(-((grid - 28) ** 2) / 6)
    y = 2 * np.interp(1.01 * grid - 0.9, grid, template) + seeded().normal(0, 0.02, 500)
    return (lambda p: np.sum((p[0] * np.interp(p[1] * grid - p[2], grid, template) - y) ** 2)), np.array(
        [1.0, 1.0, 0.0]
    )


def sir_odeint() -> Case:
    """Uses: odeint at its default tolerance."""
    days = np.arange(40.0)

    def sick(p: Any) -> Any:
        return integrate.odeint(
            lambda u, t: [-p[0] * u[0] * u[1] / 1e3, p[0] * u[0] * u[1] / 1e3 - p[1] * u[1]], [999, 1], days
        )[:, 1]

    y = seeded().poisson(sick([0.7, 0.2]))
    return (lambda p: np.sum((sick(p) - y) ** 2)), np.array([0.5, 0.1])


def predator_ivp() -> Case:
    """Uses: solve_ivp at its default tolerance (rtol 1e-3)."""
    t = np.linspace(0, 15, 30)

    def path(p: Any) -> Any:
        calls = itertools.count()

        def rates(_: float, u: Any) -> Any:
            if next(calls) > MOST_RATES:
                return [0.0, 0.0]
            return [u[0] * (p[0] - p[1] * u[1]), u[1] * (p[2] * u[0] - p[3])]

        return integrate.solve_ivp(rates, (0, 15), [10, 5], t_eval=t).y

    y = path([1.0, 0.1, 0.075, 1.2]) + seeded().normal(0, 1, (2, 30))
    return (lambda p: np.sum((path(p) - y) ** 2)), np.array([0.9, 0.11, 0.07, 1.1])


def trilateration() -> Case:
    """Uses: math.hypot in a loop over tuples."""
    rng = seeded()
    beacons = [
        (a, b, math.hypot(a - 3, b - 4) + rng.normal(0, 0.1)) for a, b in rng.uniform(0, 10, (6, 2)).tolist()
    ]
    return (lambda p: sum((math.hypot(p[0] - a, p[1] - b) - d) ** 2 for a, b, d in beacons)), np.array(
        [5.0, 5.0]
    )


def camera_pose() -> Case:
    """Uses: scipy Rotation.from_rotvec, reprojection error."""
    rng = seeded()
    points = rng.uniform(-1, 1, (50, 3))

    def pixels(p: Array) -> Any:
        q = Rotation.from_rotvec(p[:3]).apply(points) + p[3:]
        return 800 * q[:, :2] / q[:, 2:]

    y = pixels(np.array([0.2, -0.3, 0.1, 0.1, 0.2, 5])) + rng.normal(0, 0.5, (50, 2))
    return (lambda p: np.sum((pixels(p) - y) ** 2)), np.array([0, 0, 0, 0, 0, 4.0])


def net_class() -> Case:
    """Uses: class that stores its weights, tanh layer, weight decay, n = 41."""
    rng = seeded()
    X = rng.normal(size=(200, 3))
    y = np.sin(X[:, 0]) + X[:, 1] * X[:, 2] / 2 + rng.normal(0, 0.1, 200)

    class Net:
        def load(self, p: Array) -> None:
            self.W, self.b, self.v, self.c = p[:24].reshape(3, 8), p[24:32], p[32:40], p[40]

        def cost(self, p: Array) -> Any:
            self.load(p)
            self.out = np.tanh(X @ self.W + self.b) @ self.v + self.c
            return np.mean((self.out - y) ** 2) + 1e-4 * np.sum(p**2)

    return Net().cost, rng.normal(0, 0.5, 41)


def denoise_tv() -> Case:
    """Uses: np.diff on an image, smoothed total variation, n = 256."""
    noisy = np.kron(np.eye(2), np.ones((8, 8))) + seeded().normal(0, 0.2, (16, 16))

    def f(p: Array) -> Any:
        u = p.reshape(16, 16)
        return 0.5 * np.sum((u - noisy) ** 2) + 0.2 * sum(
            np.sqrt(np.diff(u, axis=k) ** 2 + 1e-4).sum() for k in (0, 1)
        )

    return f, noisy.ravel()


CASES = by_name(
    voigt, sips, template_shift, sir_odeint, predator_ivp, trilateration, camera_pose, net_class, denoise_tv
)
