"""What an attempt to trace costs on the methods of large objects from statsmodels and scikit-learn."""

import warnings
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np

from almton_comparators.benchmarks.command import chosen, parser_for
from almton_comparators.benchmarks.comparison import listing
from almton_comparators.benchmarks.timing import median_times
from almton_comparators.markdown import table
from almton_core import UnsupportedObjectiveError, taylor_oracle
from almton_core.arrays import Array

# A trace that fails should cost no more than these calls of f and these seconds.
MOST_CALLS, MOST_SECONDS = 3, 1e-3
ROUNDS, QUICK_ROUNDS = 51, 1
QUICK = ("ets",)
HEADINGS = ["Method", "n", "traced", "calls", "f, ms", "attempt, ms", "beyond three calls, ms"]

Case = tuple[Callable[[Array], Any], Array]


def _data() -> tuple[Array, Array]:
    random = np.random.default_rng(0)
    inputs = random.normal(size=(300, 4))
    return inputs, inputs @ [1.0, 0.5, 0.0, -1.0] + random.normal(size=300)


def _sarimax() -> Case:
    from statsmodels.tsa.statespace.sarimax import SARIMAX

    return SARIMAX(_data()[1], order=(1, 0, 1)).loglike, np.array([0.3, 0.1, 2.0])


def _ets() -> Case:
    from statsmodels.tsa.exponential_smoothing.ets import ETSModel

    return ETSModel(_data()[1], trend="add").loglike, np.array([0.3, 0.1, 0.5, 0.01])


def _probit() -> Case:
    from statsmodels.discrete.discrete_model import Probit

    inputs, outputs = _data()
    return Probit(outputs > 0, inputs).loglike, np.full(4, 0.1)


def _classifier() -> Case:
    from sklearn.gaussian_process import GaussianProcessClassifier, kernels

    inputs, outputs = _data()
    model = GaussianProcessClassifier(1.0 * kernels.Matern(nu=0.8), optimizer=None)
    return model.fit(inputs[:40], outputs[:40] > 0).log_marginal_likelihood, np.array([0.1, 0.2])


CASES = {"sarimax": _sarimax, "ets": _ets, "gp_classifier": _classifier, "probit": _probit}


def _attempt(f: Callable[[Array], Any], x0: Array) -> bool:
    try:
        taylor_oracle(f, x0, derivatives="traced")
    except UnsupportedObjectiveError:
        return False
    return True


def _calls(f: Callable[[Array], Any], x0: Array) -> int:
    calls: list[None] = []

    def counted(x: Array) -> Any:
        calls.append(None)
        return f(x)

    _attempt(counted, x0)
    return len(calls)


def main(argv: list[str]) -> int:
    parser = parser_for("tracing", only=True)
    arguments = parser.parse_args(argv)
    if not (find_spec("statsmodels") and find_spec("sklearn")):
        parser.error("This benchmark needs statsmodels and scikit-learn.")
    rows, losses = [HEADINGS], []
    for name in chosen(parser, arguments, CASES, QUICK):
        with warnings.catch_warnings(action="ignore"):
            f, x0 = CASES[name]()
            is_traced, calls = _attempt(f, x0), _calls(f, x0)
            runs = {"f": partial(f, x0), "attempt": partial(_attempt, f, x0)}
            one, whole = median_times(runs, QUICK_ROUNDS if arguments.quick else ROUNDS).values()
        beyond = whole - MOST_CALLS * one
        times = (f"{1e3 * seconds:.2f}" for seconds in (one, whole, beyond))
        rows.append([name, str(x0.size), "yes" if is_traced else "no", str(calls), *times])
        if not is_traced and (calls > MOST_CALLS or beyond > MOST_SECONDS):
            losses.append(f"{name}: {calls} calls, and {1e3 * beyond:.2f} ms beyond three")
    print(table(rows), listing("Failed traces that cost over three calls and 1 ms", losses), sep="\n")
    return 0
