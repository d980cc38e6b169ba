"""Which kind of model a run uses. The choice rests on counts, so the same call gives the same result."""

import math
from dataclasses import replace
from typing import NamedTuple

from almton_core.arrays import Array
from almton_core.linalg.vectors import typical_size
from almton_core.models.costs import (
    FEW,
    ITERATION,
    by_calls,
    dense_factorization,
    may_be_dense,
    secant_iterations,
)
from almton_core.models.krylov import TEST_PRODUCTS, LargeRun
from almton_core.models.model import FullModel, Model
from almton_core.models.secant import FirstSecantModel, NewtonModel, Schedule
from almton_core.taylor.costs import Costs
from almton_core.taylor.evaluator import Evaluator
from almton_core.taylor.extended import ExtendedOracle
from almton_core.taylor.sizes import sizes_at
from almton_core.taylor.strategy import Strategy

MODELS = ("auto", "full", "newton", "secant", "krylov")
# What a typical run needs: iterations with the full model and without its cubic term, factorizations in
# each, and iterations and products in a Krylov run.
FULL_ITERATIONS, NEWTON_ITERATIONS, FACTORIZATIONS, KRYLOV_ITERATIONS, KRYLOV_PRODUCTS = 10, 16, 6, 30, 300
# The limited-memory model takes this many times the iterations of the dense one.
LIMITED_SLOWER = 1.3
# The passes over a vector that go with each product.
VECTOR_PASSES = 10
# The full model is the most reliable and Krylov's verdict the weakest, so each is judged as if it cost this
# much more or less. Below CHEAP, the full model is not worth saving.
FULL_DISCOUNT, KRYLOV_SURCHARGE, CHEAP = 0.7, 2.0, 2e6
# True Hessians after which progress counts as slow: from values, and from an exact gradient.
HESSIANS_BY_VALUES, HESSIANS_BY_GRADIENTS = 2, 12
# Estimates before a true Hessian, in units of a typical secant run: from values, and from the user's
# gradient.
PATIENCE_BY_VALUES, PATIENCE_BY_GRADIENTS = 2.0, 0.7
# Hessians from one-sided differences of the gradient. A run that needs more is ill-conditioned.
ROUGH_HESSIANS = 3
# Up to this size such a Hessian at the start costs less than the iterations that it saves.
FIRST_HESSIAN = 4
# From values a Hessian costs n gradients, so one more is allowed for each this many variables.
FEW_VARIABLES = 8
# The full model is then affordable if its iteration costs no more than this many with a Hessian alone.
AFFORDABLE = 12
# Up to this size, a verdict in doubt is worth the 2n gradients of a Hessian.
MOST_FOR_VERDICT = 1000


class Choice(NamedTuple):
    """`work` is the predicted work of a run with each model."""

    model: str
    reason: str
    costs: Costs | None = None
    work: dict[str, float] | None = None


def choose(oracle: ExtendedOracle, n: int, strategy: Strategy, asked: str) -> Choice:
    """The model for a run, and why."""
    if asked != "auto":
        return Choice(asked, "It was asked for.")
    if strategy.needs_full_model:
        return Choice("full", "The strategy needs it.")
    if oracle.is_automatic and oracle.has_own_hessian:
        return Choice(
            "newton", "Third derivatives would cost many calls of hess, so they wait for slow progress."
        )
    if not oracle.is_automatic or (costs := oracle.costs()) is None:
        return Choice("full", "")
    point, factors = costs.value + costs.gradient + ITERATION, FACTORIZATIONS * costs.factorization
    secant = secant_iterations(n) * (point + FACTORIZATIONS * dense_factorization(n)) + costs.hessian
    work = {
        "full": FULL_DISCOUNT * FULL_ITERATIONS * (2.0 * point + costs.hessian + costs.third + 2.0 * factors),
        "newton": NEWTON_ITERATIONS * (2.0 * point + costs.hessian + factors),
        "secant": secant if may_be_dense(n, costs.product) else math.inf,
    }
    if oracle.calls_jac:
        # The user's gradient is used as L-BFGS would, and products come only at the end.
        estimates = LIMITED_SLOWER * secant_iterations(n) * (point + VECTOR_PASSES * VECTOR_PASSES * n)
        work["krylov"] = KRYLOV_SURCHARGE * (estimates + min(n, TEST_PRODUCTS) * costs.product)
    elif n > FEW:
        products = KRYLOV_PRODUCTS * (costs.product + VECTOR_PASSES * n)
        work["krylov"] = KRYLOV_SURCHARGE * (3.0 * KRYLOV_ITERATIONS * point + products)
    if oracle.by_values or (oracle.calls_jac and work["secant"] <= work["krylov"]):
        return Choice("secant", "fun can only be called, and this takes the fewest calls.", costs, work)
    if oracle.calls_jac:
        return Choice("krylov", "fun can only be called, and a matrix would cost too much.", costs, work)
    best = min(work, key=work.__getitem__)
    if best == "full" or work["full"] <= CHEAP:
        return Choice("full", "")
    dearer = (
        "more memory than is planned"
        if work["full"] == math.inf
        else f"{work['full'] / work[best]:.1f} times the work"
    )
    return Choice(best, f"The full model was predicted to take {dearer}.", costs, work)


class ModelFactory:
    """Makes the first model of a run, or of a new oracle. Each later model is made by the one before it."""

    def __init__(self, strategy: Strategy, asked: str, gtol: float | None) -> None:
        self._strategy, self._asked, self._gtol = strategy, asked, gtol
        self.choice = Choice("full", "")

    def first_model(self, evaluator: Evaluator, x: Array, value: float) -> Model:
        if not math.isfinite(value):
            return FullModel(evaluator, x, value)
        if own := evaluator.oracle.own_model(evaluator, x, value):
            self.choice = Choice(own[0], "")
            first: Model = own[1]
            return first
        self.choice = choose(evaluator.oracle, x.size, self._strategy, self._asked)
        return self._chosen(evaluator, x, value)

    def _chosen(self, evaluator: Evaluator, x: Array, value: float) -> Model:
        (kind, _, costs, work), oracle, n = self.choice, evaluator.oracle, x.size
        if kind == "full":
            return FullModel(evaluator, x, value)
        if kind == "krylov":
            most = math.inf
            if costs and work:
                # Once products have cost as much as factorizing would have, the problem is ill-conditioned.
                most = min(work["full"], work["newton"]) / (costs.product + VECTOR_PASSES * n)
            run = LargeRun(evaluator, self._gtol, most, self._factorizing, may_estimate=self._asked == "auto")
            # From a trace, a product costs no more than a gradient and the first Newton steps gain far more.
            return run.estimates(x, value) if run.may_estimate and oracle.calls_jac else run.true_at(x, value)
        if self._asked == "auto" and oracle.has_own_hessian:
            schedule = Schedule(0, evaluator.nhev + HESSIANS_BY_GRADIENTS, True, typical_size(x))
            return NewtonModel(evaluator, x, value, schedule)
        costs = costs or oracle.costs() or by_calls(n, 1, 2 * n, 10 * n, 2)
        schedule = _schedule(costs, x, evaluator, estimates=kind == "secant")
        slopes = oracle.first_slopes(x, value) if schedule.patience else None
        if slopes is not None and evaluator.x_scale is None:
            schedule = replace(schedule, sizes=sizes_at(x, value, *slopes))
        # A true Hessian is the best start, unless it costs as much as the iterations that it saves.
        is_cheap = n <= FIRST_HESSIAN if schedule.calls_jac else schedule.patience <= secant_iterations(n) / 2
        if slopes is None and (oracle.by_values or is_cheap):
            return NewtonModel(evaluator, x, value, schedule)
        return FirstSecantModel(evaluator, x, value, schedule, slopes)

    def with_matrix(self, evaluator: Evaluator, model: Model) -> Model | None:
        """A model at the same point that has the whole Hessian. None if products were asked for or needed."""
        if self._asked != "auto" or model.x.size > MOST_FOR_VERDICT:
            return None
        self.choice = Choice("newton", "Products with the Hessian left the verdict in doubt.")
        found = self._chosen(evaluator, model.x, model.value)
        return found if found.is_smooth() else None

    def _factorizing(self, evaluator: Evaluator, x: Array, value: float) -> Model:
        """The model with which to go on, when products have cost too much."""
        kind = min(("full", "newton"), key=(self.choice.work or {}).__getitem__)
        self.choice = Choice(kind, "Products with the Hessian converged too slowly.")
        return self._chosen(evaluator, x, value)


def _schedule(costs: Costs, x: Array, evaluator: Evaluator, *, estimates: bool) -> Schedule:
    """Estimates go on until they have cost as much as a true Hessian, so neither choice loses by much."""
    n, point = x.size, costs.value + costs.gradient + ITERATION
    if not estimates:
        return Schedule(0, 0, False, typical_size(x))
    patience = (costs.hessian + 10.0 * dense_factorization(n)) / (
        point + FACTORIZATIONS * dense_factorization(n)
    )
    oracle = evaluator.oracle
    # Most runs on a function that can only be called should need no second Hessian.
    least = PATIENCE_BY_VALUES if oracle.by_values else PATIENCE_BY_GRADIENTS * oracle.calls_jac
    patience = min(max(patience, least * secant_iterations(n)), 1e6)
    hessians = HESSIANS_BY_VALUES + n // FEW_VARIABLES if oracle.by_values else HESSIANS_BY_GRADIENTS
    return Schedule(
        math.ceil(patience),
        evaluator.nhev + hessians,
        costs.third <= AFFORDABLE * (costs.hessian + point),
        typical_size(x) if evaluator.x_scale is None else evaluator.x_scale,
        oracle.calls_jac,
        evaluator.nhev + ROUGH_HESSIANS * oracle.calls_jac,
    )
