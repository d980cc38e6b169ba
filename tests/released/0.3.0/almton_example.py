"""A strategy and a backend for ALMTON."""

import numpy as np

import almton_core as almton


class Relaxing(almton.Strategy):
    """Levenberg-Marquardt damping: sigma rises after a failure and relaxes after a success."""

    name = "relaxing"

    def __init__(self, factor: float = 4.0) -> None:
        self.factor = factor

    def start(self, model: almton.TaylorModel) -> float:
        return 0.0  # the state of a run is its sigma

    def propose(self, state: float, model: almton.TaylorModel) -> almton.Trial:
        return model.solve(state)

    def update(self, state: float, model: almton.TaylorModel, trial: almton.Trial, rho: float) -> float:
        if rho >= self.eta:
            return state / self.factor
        return self.factor * state or max(1.0, model.alpha_lm)


class Newton(almton.CubicLocalMinOracle):
    """Newton's method on the cubic. It proves nothing when it fails, so it never says "none"."""

    name = "newton"

    def solve(self, cubic: almton.Cubic, *, decide: bool = True) -> almton.CubicSolution:
        s = np.zeros(cubic.n)
        for _ in range(30):
            solve = cubic.hessian(s).factorize()
            if solve is None:
                break
            step = solve(cubic.gradient(s))
            s = s - step
            if np.linalg.norm(step) <= 1e-10 * np.linalg.norm(s):
                return almton.CubicSolution("found", s)
        return almton.CubicSolution("undecided")


@almton.hookimpl
def almton_strategies() -> list[type[almton.Strategy]]:
    return [Relaxing]


@almton.hookimpl
def almton_backends() -> list[type[almton.CubicLocalMinOracle]]:
    return [Newton]
