"""A run from its start to its verdict: the loop, and what happens each time that it comes to rest."""

import math
from functools import partial

import numpy as np

from almton_core.arrays import Array
from almton_core.errors import BadStartError
from almton_core.linalg.vectors import EPS, all_finite, largest
from almton_core.plugins.registry import resolve
from almton_core.result import Status
from almton_core.run.loop import Run
from almton_core.run.purchase import Purchase
from almton_core.run.refinement import refined
from almton_core.taylor.evaluator import Evaluator
from almton_core.taylor.model import TaylorModel
from almton_core.taylor.oracle import FlexibleOracle, TaylorOracle
from almton_core.verdict.curvature import FIRST, NOISE_LEVELS, Split
from almton_core.verdict.decision import Verdict, decide
from almton_core.verdict.findings import Finding
from almton_core.verdict.rest import Rest
from almton_core.verdict.terrain import Terrain, energy

# A scout is a short run of the default strategy: the paper's take tiny steps where f is flat. A model of
# lower order gets more iterations.
SCOUT_STRATEGY, SCOUT_ITERATIONS = "valley", {1: 40, 2: 20, 3: 12}
# An oracle that needs replacing more often than this is of a function that keeps changing.
MAX_REPLACEMENTS = 5
# A valley in which the loop has stalled this often is too narrow to follow.
MAX_STALLS = 30
# A Newton step of this relative length leaves an error below that of any difference.
SHORT_NEWTON_STEP = 1e-5
# Steps with one true Hessian. Each gains about five digits.
MAX_POLISHES = 3
# Findings that small jumps in f can bring about.
ROUGH = Finding.STALLED, Finding.NOISY, Finding.JUMPS, Finding.KINK, Finding.WRONG_DERIVATIVES
# A sampled point replaces the last iterate if it is lower by this many roundings, and this near.
ROUNDINGS, AROUND = 1e3, 0.1


def start_at(purchase: Purchase, evaluator: Evaluator, x: Array) -> TaylorModel:
    """The first model. A start on a bound where f is not smooth, as x log x at 0, is moved inside."""
    box = evaluator.box
    if box is None or not box.touches(x):
        return _checked(purchase.renewed(evaluator, x))
    model = purchase.first_model(evaluator, x, evaluator.value_or_nan(x))
    if not math.isnan(model.value) and model.is_smooth():
        return model
    return _checked(purchase.renewed(evaluator, box.well_inside(x)))


def _checked(model: TaylorModel) -> TaylorModel:
    """A model to start from. Here an error in the user's functions is theirs to see, not a rejection."""
    if not math.isfinite(model.value):
        raise BadStartError(f"fun(x0) is {model.value}. Choose an x0 at which fun is defined and finite.")
    if not all_finite(model.gradient):
        raise BadStartError(
            "The gradient at x0 is not finite. Move x0 to where fun is smooth; if you gave jac, check it."
        )
    if not model.hessian.is_finite():
        raise BadStartError(
            "The Hessian at x0 is not finite. Move x0 to where fun is smooth; if you gave hess, check it."
        )
    return model


def run_to_end(run: Run, purchase: Purchase, maxiter: int) -> Verdict:
    """Iterate, and go on from each rest at which better derivatives or a lower point are found."""
    evaluator, escapes, stalls = run.evaluator, 0, 0
    while True:
        rest = run.iterate(maxiter)
        if rest is not Rest.OUT_OF_ITERATIONS and _has_better_model(run, purchase, rest, maxiter):
            if evaluator.replacements > MAX_REPLACEMENTS:
                return Verdict(Finding.WRONG_DERIVATIVES)
            run.watch.reset()
            continue
        # An estimate has been replaced by now, unless the true Hessian is not finite.
        judged = run.model if rest is Rest.OUT_OF_ITERATIONS or run.model.order == 1 else run.model.true()
        verdict = decide(run.watch, rest, judged, run.history, partial(_scout, run.terrain, run.model))
        if verdict.finding is Finding.PRECISION_LIMIT and run.strategy.leaves_saddles:
            verdict = verdict._replace(lower=refined(run.terrain, run.model, run.gtol or 0.0))
        if (
            verdict.finding in ROUGH
            and rest is not Rest.OUT_OF_ITERATIONS
            and _widen_differences(run, purchase)
        ):
            run.watch.reset()
            continue
        stalls += verdict.finding.status is Status.STALLED
        may_move = run.strategy.leaves_saddles and len(run.history) <= maxiter and stalls <= MAX_STALLS
        if verdict.lower is None or not may_move:
            if may_move:
                _take_lowest_seen(run, verdict)
            return verdict
        run.escape(verdict.lower)
        # Past a saddle the gradient may stay within gtol for long, and steps do better there than walks.
        run.watch.reset(2**escapes if verdict.finding is Finding.SADDLE else 0)
        escapes += 1


def _has_better_model(run: Run, purchase: Purchase, rest: Rest, maxiter: int) -> bool:
    """Whether the run can go on from this point with other derivatives, which it then has."""
    model, evaluator = run.model, run.evaluator
    if model.order > 1 and model.is_spent:
        run.model = purchase.factorizing(evaluator, model)
        return True
    if model.order == 1:
        is_stalled = getattr(model, "is_stalled", False) or (rest is Rest.STUCK and not model.is_spent)
        if is_stalled and _widen_differences(run, purchase):
            return True
        if not (evaluator.jumps or _finish_estimate(run, maxiter) or rest is Rest.RAN_AWAY):
            return True
    return _replace(run, purchase, evaluator.oracle.replacement(run.model.x))


def _widen_differences(run: Run, purchase: Purchase) -> bool:
    oracle, model = run.evaluator.oracle, run.model
    return isinstance(oracle, FlexibleOracle) and _replace(
        run, purchase, oracle.above_jumps(model.x, model.value)
    )


def _replace(run: Run, purchase: Purchase, oracle: TaylorOracle | None) -> bool:
    if oracle is not None:
        run.evaluator.replace_oracle(oracle)
        model = purchase.renewed(run.evaluator, run.model.x)
        run.model = model if model.is_smooth() else run.model
    return oracle is not None


def _finish_estimate(run: Run, maxiter: int) -> bool:
    """Buy the true Hessian. True if the run is then at rest, after Newton steps over which that holds."""
    if not (model := run.model.true()).is_smooth():
        # The verdict will say what is wrong here. All that it can go by is the estimate.
        return True
    run.model, terrain = model, run.terrain
    solve, noise = model.hessian_solver, max(terrain.rounding(model), model.noise)
    if solve is None or not terrain.relative_length(solve(model.gradient), model.x) <= SHORT_NEWTON_STEP:
        # Along a redundant direction, Newton's step is one rounding error over another.
        solve = split.across if (split := Split(terrain, model, noise)).is_singular else solve
    for _ in range(MAX_POLISHES):
        if run.gtol is not None and model.gradient_norm <= run.gtol:
            return True
        if solve is None or len(run.history) > maxiter:
            break
        polished = model.after(step := -solve(model.gradient))
        if "whole_hessian" not in vars(polished) or not polished.is_smooth():
            return False
        is_last = largest(step / np.minimum(terrain.size(model.x), model.lengths)) <= SHORT_NEWTON_STEP
        rise = polished.value - model.value
        if rise > noise and not rise <= terrain.noise_at(model):
            return is_last
        run.escape(model := polished, "found")
        if is_last and run.gtol is None:
            return True
    return False


def _take_lowest_seen(run: Run, verdict: Verdict) -> None:
    """Among jumps or noise, a point that was only sampled may be lower than the last iterate."""
    (value, x), model, terrain = run.evaluator.scope.lowest, run.model, run.terrain
    rounding = ROUNDINGS * EPS * (abs(model.value) + math.sqrt(abs(model.value * terrain.start_value)))
    if x is None or not run.evaluator.by_values or not value < model.value - rounding:
        return
    # A success holds only for points that noise keeps from being told apart from the one that was judged.
    if verdict.finding.status is Status.CONVERGED and model.value - value > NOISE_LEVELS * verdict.noise:
        return
    if terrain.relative_length(x - model.x, model.x) <= AROUND and (true := model.true()).is_smooth():
        # New differences there would only find another lower point.
        lowest = TaylorModel(run.evaluator, x.copy(), float(value))
        gradient = true.whole_gradient + true.whole_hessian @ (x - model.x)
        vars(lowest).update(whole_gradient=gradient, whole_hessian=true.whole_hessian)
        run.escape(lowest)


def _scout(terrain: Terrain, model: TaylorModel, start: TaylorModel) -> TaylorModel:
    evaluator = terrain.evaluator
    # An estimate can start from the Hessian at x, unless that is next to nothing.
    if energy(model, start.x - model.x) > FIRST * abs(start.value - model.value):
        estimate = model.successor(start.x, start.value)
        start = estimate if terrain.is_sound(estimate) and not estimate.is_spent else start
    if not terrain.is_sound(start):
        return model
    scout = Run(evaluator, start, resolve("strategy", SCOUT_STRATEGY), None, [])
    evaluator.attempt(scout.iterate, SCOUT_ITERATIONS[start.order])
    return scout.model
