"""The large unconstrained CUTEst problems with compiled gradients, beside L-BFGS-B and trust-krylov."""

import math
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize
from tqdm import tqdm

from almton_comparators.benchmarks.command import parser_for
from almton_comparators.benchmarks.comparison import listing, mean_and_worst
from almton_comparators.benchmarks.cutest_problems import LARGEST, sources
from almton_comparators.benchmarks.endings import attempt
from almton_comparators.benchmarks.timing import race
from almton_comparators.markdown import table
from almton_core import minimize
from almton_core.arrays import Array
from almton_core.errors import import_extra
from almton_core.linalg.vectors import norm

MOST_VARIABLES = 20_000
# A problem is solved once its gradient is below both of these, the second times its first, within the
# seconds.
ABSOLUTE, RELATIVE, SECONDS = 1e-3, 1e-6, 10.0
# Seconds of repeats for each method. A run shorter than the second figure is too short to lose badly.
BUDGET, SHORT_RUN = 0.15, 0.05
NO_LIMIT = 10**9
PEER = "L-BFGS-B"


class Compiled:
    """One problem's functions. They take NumPy arrays alone, as a library's compiled code does."""

    def __init__(self, source: Any) -> None:
        jax, f = import_extra("jax", "benchmarks"), partial(source.objective, args=source.args)
        self.x0, self.last_gradient = np.array(source.y0, dtype=np.float64), math.inf
        self._both = jax.jit(jax.value_and_grad(f))
        self._product = jax.jit(lambda x, v: jax.jvp(jax.grad(f), (x,), (v,))[1])
        self.hessp(self.x0, self.x0)
        self.gtol = min(ABSOLUTE, RELATIVE * max(1.0, norm(self.both(self.x0)[1])))

    def both(self, x: Array) -> tuple[float, Array]:
        value, gradient = self._both(np.frombuffer(x))
        self.last_gradient = norm(gradient := np.asarray(gradient))
        return float(value), gradient

    def hessp(self, x: Array, v: Array) -> Array:
        return np.asarray(self._product(x, v))


def _almton(problem: Compiled, *, with_products: bool) -> Any:
    hessp = problem.hessp if with_products else None
    return minimize(
        problem.both, problem.x0, jac=True, hessp=hessp, gtol=problem.gtol, maxiter=NO_LIMIT, maxtime=SECONDS
    )


def _scipy(problem: Compiled, method: str) -> Any:
    """With its own tests replaced by the common one."""
    deadline = time.perf_counter() + SECONDS

    def watch(intermediate_result: Any) -> None:
        if (method == PEER and problem.last_gradient <= problem.gtol) or time.perf_counter() > deadline:
            raise StopIteration

    def hessp(x: Array, v: Array) -> Array:
        # One of trust-krylov's iterations can take minutes.
        if time.perf_counter() > deadline:
            raise TimeoutError
        return problem.hessp(x, v)

    given: dict[str, Any] = (
        {"options": {"gtol": 0.0, "ftol": 0.0, "maxiter": NO_LIMIT, "maxfun": NO_LIMIT}}
        if method == PEER
        else {
            "options": {"gtol": problem.gtol, "maxiter": NO_LIMIT, "max_trust_radius": 1e20},
            "hessp": hessp,
        }
    )
    return optimize.minimize(problem.both, problem.x0, method=method, jac=True, callback=watch, **given)


METHODS: dict[str, Callable[[Compiled], Any]] = {
    "ALMTON, jac": partial(_almton, with_products=False),
    "ALMTON, jac and hessp": partial(_almton, with_products=True),
    PEER: partial(_scipy, method=PEER),
    "trust-krylov": partial(_scipy, method="trust-krylov"),
}
OURS = tuple(METHODS)[:2]


class Run(NamedTuple):
    solved: bool
    status: str
    fun: float
    seconds: float


def _runs(problem: Compiled) -> dict[str, Run]:
    def ending(method: str) -> tuple[Array | None, str]:
        # A result's history is large, so it is not kept.
        result = attempt(partial(METHODS[method], problem))
        return (
            (None, "raised")
            if isinstance(result, Exception)
            else (result.x, getattr(result.status, "name", ""))
        )

    runs = {}
    for method, ((x, status), seconds) in race(
        {name: partial(ending, name) for name in METHODS}, BUDGET
    ).items():
        value, gradient = (math.nan, math.inf * problem.x0) if x is None else problem.both(x)
        runs[method] = Run(norm(gradient) <= problem.gtol and seconds <= SECONDS, status, value, seconds)
    return runs


def report(runs: dict[str, dict[str, Run]]) -> Iterator[str]:
    rows = [
        ["Method", "solved", "of those, no success", f"time / {PEER}'s", f"runs over {1e3 * SHORT_RUN:g} ms"]
    ]
    for method in METHODS:
        both = {name: own for name, own in runs.items() if own[method].solved and own[PEER].solved}
        ratios = {name: own[method].seconds / own[PEER].seconds for name, own in both.items()}
        long = {name: ratio for name, ratio in ratios.items() if runs[name][method].seconds > SHORT_RUN}
        solved = [own[method] for own in runs.values() if own[method].solved]
        unclaimed = str(sum(each.status != "CONVERGED" for each in solved)) if method in OURS else "-"
        rows.append(
            [method, f"{len(solved)}/{len(runs)}", unclaimed, mean_and_worst(ratios), mean_and_worst(long)]
        )
    yield table(rows)
    yield listing(
        "Runs of ALMTON that are unsolved or no success",
        (
            f"{name}, {method}: {run.status} after {run.seconds:.2f} s, {'' if run.solved else 'un'}solved, "
            f"at f = {run.fun:.6g}; {PEER} {'' if own[PEER].solved else 'un'}solved, at {own[PEER].fun:.6g}"
            for name, own in runs.items()
            for method in OURS
            if not ((run := own[method]).solved and run.status == "CONVERGED")
        ),
    )


def main(argv: list[str]) -> int:
    parser = parser_for("gradients", only=True)
    chosen = sources(parser, parser.parse_args(argv), "unconstrained", range(LARGEST + 1, MOST_VARIABLES + 1))
    # The first call loads compiled code, which the benchmark of start-up times.
    _almton(Compiled(chosen[0]), with_products=False)
    runs = {source.name: _runs(Compiled(source)) for source in tqdm(chosen, disable=None, unit="problem")}
    print(*report(runs), sep="\n")
    return 0
