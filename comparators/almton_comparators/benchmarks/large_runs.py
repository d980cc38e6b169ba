"""The measurements of `almton benchmark large`, each of which is meant for a process of its own."""

import math
import tracemalloc
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple
from unittest.mock import patch

from scipy import optimize

from almton_comparators.benchmarks.endings import ALMTON, Ending, attempt, endings, warm_up
from almton_comparators.benchmarks.memory import MIB, peak_mib
from almton_comparators.benchmarks.timing import race
from almton_comparators.problems.case import seeded
from almton_comparators.problems.large import LARGE, Large
from almton_core import minimize, taylor_oracle
from almton_core.arrays import Array
from almton_core.linalg.vectors import norm
from almton_core.models.krylov import KrylovModel

PEER, NO_CUBIC, BY_SDP = "L-BFGS-B", "no cubic term", "heuristic-s2 on clarabel"
# Every run stops at this fraction of the first gradient's norm.
REDUCTION = 1e-6
# Seconds for one of ALMTON's runs. The limit on iterations, SciPy's default, is the same for all.
MAXTIME, MAXITER = 60.0, 15_000
# A problem of this size loads the code that the large one needs.
WARMING_SIZE = 200


def _l_bfgs_b(problem: Large, gtol: float) -> Any:
    """With value and gradient from one call, and its own tests replaced by the common one."""
    size = math.inf

    def both(x: Array) -> tuple[float, Array]:
        nonlocal size
        value, gradient = problem.value_and_gradient(x)
        size = norm(gradient)
        return value, gradient

    def watch(intermediate_result: Any) -> None:
        # The last point of a line search is the new iterate.
        if size <= gtol:
            raise StopIteration

    options = {"gtol": 0.0, "ftol": 0.0, "maxiter": MAXITER, "maxfun": math.inf}
    result = optimize.minimize(both, problem.x0, method=PEER, jac=True, callback=watch, options=options)
    result.success = size <= gtol
    return result


def _almton(problem: Large, gtol: float, **options: Any) -> Any:
    return minimize(problem.fun, problem.x0, gtol=gtol, maxiter=MAXITER, maxtime=MAXTIME, **options)


def _without_cubic_term(problem: Large, gtol: float) -> Any:
    with patch.object(KrylovModel, "order", 2):
        return _almton(problem, gtol)


METHODS: dict[str, Callable[..., Any]] = {
    ALMTON: _almton,
    PEER: _l_bfgs_b,
    NO_CUBIC: _without_cubic_term,
    BY_SDP: partial(_almton, strategy="heuristic-s2", backend="clarabel", model="krylov"),
}


def _gtol(problem: Large) -> float:
    return REDUCTION * norm(problem.value_and_gradient(problem.x0)[1])


class Runs(NamedTuple):
    """`solved` has the methods whose last point passes the test on the hand-written gradient."""

    n: int
    endings: dict[str, Ending]
    solved: set[str]


def run(name: str, size: int, methods: Sequence[str], budget: float) -> Runs:
    """The peak of memory is the first method's own."""
    if methods[0] != PEER:
        warm_up()
        small = LARGE[name].build(WARMING_SIZE)
        attempt(partial(METHODS[methods[0]], small, _gtol(small), model="krylov"))
    problem = LARGE[name].build(size)
    gtol = _gtol(problem)
    found = endings(problem.fun, {each: partial(METHODS[each], problem, gtol) for each in methods}, budget)
    solved = {
        method
        for method, ending in found.items()
        if ending.x is not None and norm(problem.value_and_gradient(ending.x)[1]) <= gtol
    }
    return Runs(problem.x0.size, found, solved)


class Cost(NamedTuple):
    """Seconds for f and for a product H v. MiB allocated to trace f and take one, and resident in all."""

    n: int
    value: float
    product: float
    allocated: float
    resident: float


def _cost(problem: Large, budget: float) -> Cost:
    direction = seeded().normal(size=problem.x0.size)
    tracemalloc.start()
    oracle: Any = taylor_oracle(problem.fun, problem.x0)
    product = oracle.hessian_product(problem.x0)
    product(direction)
    allocated = tracemalloc.get_traced_memory()[1] / MIB
    tracemalloc.stop()
    times = race({"f": partial(problem.fun, problem.x0), "H v": partial(product, direction)}, budget)
    return Cost(direction.size, times["f"][1], times["H v"][1], allocated, peak_mib())


def costs(name: str, sizes: Sequence[int], budget: float) -> list[Cost]:
    """The cost at each of some rising sizes."""
    return [_cost(LARGE[name].build(size), budget) for size in (WARMING_SIZE, *sizes)][1:]
