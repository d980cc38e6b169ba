"""A run from its start to its verdict: what can happen each time that the loop stops."""

from dataclasses import replace
from functools import partial

from almton_core.linalg.vectors import EPS
from almton_core.models.choice import ModelFactory
from almton_core.plugins.registry import registry
from almton_core.result import Status
from almton_core.run.loop import Run
from almton_core.run.refinement import finish_estimate, refined, without_drift
from almton_core.run.short_run import short_run
from almton_core.run.start import beyond_start
from almton_core.taylor.oracle import TaylorOracle
from almton_core.verdict.decision import Verdict, decide
from almton_core.verdict.faults import gradient_factor
from almton_core.verdict.findings import Finding
from almton_core.verdict.scales import FAINT
from almton_core.verdict.stopping import Stop

# An oracle that needs replacing more often than this is of a function that keeps changing.
MAX_REPLACEMENTS = 5
# A valley in which the loop has stalled this often is too narrow to follow.
MAX_STALLS = 30
# Findings that small jumps in f, or a mis-scaled gradient, can bring about.
ROUGH = Finding.STALLED, Finding.NOISY, Finding.JUMPS, Finding.KINK, Finding.WRONG_DERIVATIVES


def run_to_end(run: Run, factory: ModelFactory, maxiter: float) -> Verdict:
    """The verdict on the last point, unless the user's gradient proved mis-scaled on the way there."""
    verdict, objective = _iterate_and_judge(run, factory, maxiter), run.evaluator.oracle.objective
    return verdict if objective is None or objective.jac_factor == 1.0 else Verdict(Finding.MIS_SCALED)


def _iterate_and_judge(run: Run, factory: ModelFactory, maxiter: float) -> Verdict:
    """Iterate until the loop stops at a point from which there is no way on."""
    escapes = stalls = ignore_gtol = 0
    while run.evaluator.replacements <= MAX_REPLACEMENTS:
        stop, ignore_gtol = run.iterate(maxiter, ignore_gtol), 0
        may_move = run.strategy.leaves_saddles and len(run.history) <= maxiter

        # 1. No iterations are left.
        if stop is Stop.OUT_OF_ITERATIONS:
            return _judge(run, stop)

        # 2. f keeps falling short of the prediction: go on, with the gradient rescaled if it is to blame.
        if stop is Stop.STEADY_SHORTFALL:
            _rescale_gradient(run, factory)
            continue

        # 3. The model has given all that it can, or the oracle proves wrong here: go on with a better one.
        if _improve_model(run, factory, stop, maxiter) or _replace_oracle(run, factory):
            continue

        # 4. x has drifted along a direction that f ignores: move it back before it is judged.
        if may_move and (back := without_drift(run.scales, run.model, run.history[0].x, run.gtol)):
            run.move_to(back, "escape")

        # 5. The verdict finds a fault that jumps in f or the gradient's scale may explain: mend that, and go
        # on.
        verdict = _judge(run, stop)
        if verdict.finding in ROUGH and may_move and (beyond := beyond_start(run)):
            run.move_to(beyond, "escape")
            continue
        if verdict.finding in ROUGH and (_widen_differences(run, factory) or _rescale_gradient(run, factory)):
            continue

        # 6. Products have passed x only by allowing for much noise: go on with a matrix, if that is in reach.
        if _rests_on_noise(run, verdict) and (model := factory.with_matrix(run.evaluator, run.model)):
            run.model = model
            continue

        # 7. The verdict is final, unless it has found a better point and the run may go on from there.
        stalls += verdict.finding.status is Status.STALLED
        if verdict.lower is None or not may_move or stalls > MAX_STALLS:
            return verdict
        run.move_to(verdict.lower, "escape")
        # Past a saddle the gradient may stay within gtol for long. Steps cost less there than verdicts.
        ignore_gtol = 2**escapes if verdict.finding is Finding.SADDLE else 0
        escapes += 1
    return Verdict(Finding.WRONG_DERIVATIVES)


def _rests_on_noise(run: Run, verdict: Verdict) -> bool:
    level = FAINT * max(run.scales.rounding(run.model), EPS * run.scales.gain(run.model))
    return run.model.by_products and verdict.finding.is_minimizer and verdict.noise > level


def _judge(run: Run, stop: Stop) -> Verdict:
    run.take_lowest_sample()
    # A model that is still an estimate here has no finite true Hessian.
    model = run.model if stop is Stop.OUT_OF_ITERATIONS or run.model.is_estimate else run.model.true()
    verdict = decide(run.stopping, stop, model, run.history, partial(short_run, run.evaluator))
    if verdict.finding is Finding.PRECISION_LIMIT and run.strategy.leaves_saddles:
        return verdict._replace(lower=refined(run.scales, run.model, run.gtol or 0.0))
    return verdict


def _improve_model(run: Run, factory: ModelFactory, stop: Stop, maxiter: float) -> bool:
    """Whether the loop has more to do, with the model that the run now has."""
    model = run.model
    if (replacement := model.replacement()) is not None:
        run.model = replacement
        return True
    if not model.is_estimate:
        return False
    is_stalled = model.is_stalled or (stop is Stop.NO_PROGRESS and not model.is_exhausted)
    if is_stalled and _widen_differences(run, factory):
        return True
    return not (run.evaluator.oracle.jumps or finish_estimate(run, maxiter) or stop is Stop.DIVERGING)


def _replace_oracle(run: Run, factory: ModelFactory) -> bool:
    return _go_on_with(run.evaluator.oracle.replacement(run.model.x), run, factory)


def _widen_differences(run: Run, factory: ModelFactory) -> bool:
    return _go_on_with(run.evaluator.oracle.above_jumps(run.model.x, run.model.value), run, factory)


def _rescale_gradient(run: Run, factory: ModelFactory) -> bool:
    """The higher derivatives then come from differences of it, since the user's may be mis-scaled too."""
    objective = run.evaluator.oracle.objective
    if objective is None or not run.strategy.leaves_saddles:
        return False
    if (factor := gradient_factor(run.scales, run.model)) is None:
        return False
    rescaled = replace(objective, jac_factor=objective.jac_factor * factor, hess=None, hessp=None, third=None)
    return _go_on_with(registry().find("derivatives", "finite-differences")(rescaled), run, factory)


def _go_on_with(oracle: TaylorOracle | None, run: Run, factory: ModelFactory) -> bool:
    if oracle is not None:
        evaluator, x = run.evaluator, run.model.x
        evaluator.replace_oracle(oracle)
        if (model := factory.first_model(evaluator, x, evaluator.value(x))).is_smooth():
            run.model = model
    return oracle is not None
