"""From a finished run to its result."""

import math
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from almton_core.arrays import Array
from almton_core.linalg.matrices import SymmetricMatrix, as_symmetric
from almton_core.linalg.products import ProductMatrix
from almton_core.linalg.spectrum import lowest_eigenvalue
from almton_core.models.choice import Choice
from almton_core.models.model import Model
from almton_core.problem.scope import LimitError
from almton_core.result import History, Result, Status
from almton_core.result_text import COUNTS
from almton_core.run.loop import Run
from almton_core.taylor.evaluator import Evaluator
from almton_core.verdict.decision import Verdict

# Up to this size the result's Hessian is always a NumPy array (8 MB), however it was stored.
DENSE_RESULT = 1000
# A curvature with this relative error says nothing.
USELESS = 1e-2


def result_of(run: Run, verdict: Verdict, choice: Choice, shape: tuple[int, ...]) -> Result:
    evaluator, status = run.evaluator, verdict.finding.status
    model, oracle, x = run.model, evaluator.oracle, run.model.x
    is_hurried, curvature = status is Status.INTERRUPTED, {}
    try:
        true = model if is_hurried else model.true()
        if not true.is_estimate and (true is model or evaluator.attempt(Model.is_smooth, true)):
            model, curvature = true, _curvature(evaluator, true)
    except LimitError:
        pass
    gradient = model.whole_gradient if is_hurried else _with_fixed_slopes(evaluator, model)
    if not is_hurried:
        scope = evaluator.scope
        # With maxfev=1, the only call was at x.
        scope.deadline, scope.most_calls = math.inf, scope.most_calls + (scope.calls > 1)
        with suppress(LimitError):
            oracle.leave_at(x)
    evaluator.collect_inner_calls()
    factor = 1.0 if oracle.objective is None else oracle.objective.jac_factor
    message = verdict.finding.message(
        verdict.noise, evaluator.not_finite, evaluator.last_domain_error, factor
    )
    if oracle.warning:
        message += f" Note that {oracle.warning}"
    result = Result(
        x=x.reshape(shape).copy(),
        fun=model.value,
        jac=gradient.reshape(shape),
        success=status is Status.CONVERGED,
        status=status,
        message=message,
        nit=len(run.history) - 1,
        **_counts(evaluator),
        history=History(run.history),
        derivatives=oracle.name,
        derivatives_note=oracle.note,
        model=choice.model,
        model_note=choice.reason,
        strategy=run.strategy.name,
        backend=evaluator.backend.name,
    )
    for name, value in (curvature or _unknown_curvature(x.size)).items():
        result.defer(name, value) if callable(value) else result.__setitem__(name, value)
    if curvature and not model.by_products:
        result.note_hessian_error(_relative_error(model))
    if evaluator.box is not None:
        result["active_mask"] = evaluator.box.sides(x).reshape(shape)
    return result


def _with_fixed_slopes(evaluator: Evaluator, model: Model) -> Array:
    """The run has left the fixed variables out. Their slopes are still what fixing them costs."""
    box, slopes = evaluator.box, None
    if box is not None and box.has_fixed and not evaluator.oracle.by_values:
        with suppress(LimitError):
            slopes = evaluator.attempt(evaluator.oracle.gradient, model.x)
            evaluator.njev += 1
    return (
        model.whole_gradient
        if slopes is None or box is None
        else np.where(box.fixed, slopes, model.whole_gradient)
    )


def add_progress(state: Result, run: Run, shape: tuple[int, ...]) -> None:
    """What a callback's result has beyond its row of the history."""
    evaluator, model = run.evaluator, run.model
    evaluator.collect_inner_calls()
    state.update(jac=model.whole_gradient.reshape(shape).copy(), **_counts(evaluator))
    if model.box is not None:
        state["active_mask"] = model.box.sides(model.x).reshape(shape)


def _counts(evaluator: Evaluator) -> dict[str, int]:
    # The scope counts the calls of fun, and the evaluator those of an oracle that has its own copy of it.
    # The evaluator may also have counted one that `maxfev` then refused.
    scope = evaluator.scope
    return {
        "nfev": int(min(max(evaluator.nfev, scope.calls), scope.most_calls)),
        "njev": evaluator.njev,
        "nhev": evaluator.nhev,
        "ntev": evaluator.ntev,
        "nsub": evaluator.nsub,
    }


def _relative_error(model: Model) -> float:
    """The error of the Hessian's eigenvalues, once it is scaled to a unit diagonal."""
    if model.curvature.errors is None:
        stated = model.stated_error
        return stated if stated < USELESS else 0.0
    diagonal = np.abs(model.hessian.diagonal())
    shares = model.hessian_errors[diagonal > 0.0] / diagonal[diagonal > 0.0]
    # A variable that is all error would hide what is known of the others.
    return float(shares[shares < USELESS].max(initial=0.0))


def _unknown_curvature(n: int) -> dict[str, Any]:
    unknown = (
        np.broadcast_to(math.nan, (n, n)) if n <= DENSE_RESULT else sparse.diags_array(np.full(n, math.nan))
    )
    return {"hess": unknown, "min_eigenvalue": math.nan}


def _curvature(evaluator: Evaluator, model: Model) -> dict[str, Any]:
    """The fields, or functions that compute them if the run itself had no need to."""
    if not model.by_products:
        return {
            "hess": _exported(model.whole_hessian),
            "min_eigenvalue": _lowest(model.whole_hessian, model.free),
        }
    x, free = model.x, model.free
    formed: list[SymmetricMatrix] = []

    @np.errstate(all="ignore")
    def matrix() -> SymmetricMatrix:
        if not formed:
            try:
                formed.append(evaluator.hessian(x))
            except MemoryError:
                formed.append(ProductMatrix(x.size, evaluator.hessian_product(x), partial(int, DENSE_RESULT)))
        return formed[0]

    return {"hess": lambda: _exported(matrix()), "min_eigenvalue": lambda: _lowest(matrix(), free)}


def _exported(matrix: SymmetricMatrix) -> Any:
    if isinstance(matrix, ProductMatrix):
        from scipy.sparse.linalg import LinearOperator

        return LinearOperator(matrix.shape, lambda v: matrix @ np.ravel(v).astype(float), dtype=float)
    return matrix.toarray() if matrix.shape[0] <= DENSE_RESULT else matrix.export()


def _lowest(matrix: SymmetricMatrix, free: Any) -> float:
    """Of the variables that no bound holds."""
    if free is None:
        return lowest_eigenvalue(matrix)
    if isinstance(matrix, ProductMatrix):
        return lowest_eigenvalue(matrix.restricted(free, free))
    return lowest_eigenvalue(as_symmetric(matrix.export()[free][:, free])) if free.any() else math.inf


def result_without_run(start: Array, status: Status, message: str, **fields: Any) -> Result:
    """A result with every field, for a start of which little or nothing is known."""
    blank = Result(
        x=start.copy(),
        fun=math.nan,
        jac=np.full(start.shape, math.nan),
        success=False,
        status=status,
        message=message,
        **_unknown_curvature(start.size),
        **dict.fromkeys(COUNTS, 0),
        history=History(),
        **dict.fromkeys(
            ("derivatives", "derivatives_note", "model", "model_note", "strategy", "backend"), ""
        ),
    )
    blank.update(fields)
    return blank
