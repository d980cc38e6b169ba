"""The CUTEst problems of sif2jax, by default those with at most 100 variables, with derivatives by JAX."""

import argparse
from functools import partial
from typing import Any

import numpy as np

from almton_comparators.benchmarks.command import chosen
from almton_comparators.benchmarks.comparison import problem_of
from almton_comparators.problems import Problem
from almton_core import ThirdDerivative, taylor_oracle
from almton_core.arrays import Array
from almton_core.errors import import_extra

LARGEST, QUICK_COUNT = 100, 8
# These two large fits are not part of the set of 116, as they have not evaluated everywhere.
LEFT_OUT = ("DMN15102LS", "DMN15103LS")


def sources(
    parser: argparse.ArgumentParser,
    arguments: argparse.Namespace,
    kind: str,
    sizes: range = range(LARGEST + 1),
) -> list[Any]:
    """The "unconstrained" or "bounded" problems that the command line asks for."""
    try:
        collection = getattr(import_extra("sif2jax", "benchmarks"), f"{kind}_minimisation_problems")
    except ImportError as error:
        parser.error(str(error))
    small = {each.name: each for each in collection if each.y0.size in sizes and each.name not in LEFT_OUT}
    return [small[name] for name in chosen(parser, arguments, small, list(small)[:QUICK_COUNT])]


def _hs25(y: Any) -> Any:
    """HS25 on arrays. sif2jax writes out its 99 terms, whose Hessian takes JAX minutes to compile."""
    jnp = import_extra("jax.numpy", "benchmarks")
    levels = 0.01 * np.arange(1, 100)
    u = 25.0 + (-50.0 * np.log(levels)) ** (2.0 / 3.0)
    return jnp.sum((jnp.exp(-((u - y[1]) ** y[2]) / y[0]) - levels) ** 2)


def compiled(source: Any, x0: Array) -> Problem:
    """The problem with every derivative already compiled, so that no method pays for that."""
    f = _hs25 if source.name == "HS25" else partial(source.objective, args=source.args)
    oracle = taylor_oracle(f, x0, derivatives="jax")
    problem = problem_of(source.name, oracle)
    problem.fun(x0), problem.jac(x0), problem.hess(x0)
    if isinstance(third := problem.third(x0), ThirdDerivative):
        third.matrix(x0), third.vector(x0, x0)
    return problem
