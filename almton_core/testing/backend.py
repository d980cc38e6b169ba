"""The contract of a `CubicLocalMinOracle`."""

import contextlib
import io
import pickle
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
from scipy import sparse

from almton_core.calls.minimization import minimize
from almton_core.calls.subproblem import cubic_local_min, make_cubic
from almton_core.linalg.matrices import as_symmetric
from almton_core.linalg.third import MatrixFreeThird, SparseThird
from almton_core.linalg.vectors import norm
from almton_core.plugins.registry import resolve
from almton_core.taylor.backend import CubicLocalMinOracle
from almton_core.taylor.certificate import certify
from almton_core.taylor.cubic import Cubic, CubicSolution
from almton_core.testing import cubics
from almton_core.testing.checks import Check, require, require_close, run_all
from almton_core.testing.cubics import CubicCase, planted_cubic
from almton_core.testing.problems import NONCONVEX, ExactOracle

# The certificate's 1e-8 on the residual, times the worst condition number used here.
STEP_TOLERANCE = 1e-5
ILL_CONDITIONED = 1e3
SIZES_AND_SEEDS = [(n, seed) for n in (1, 2, 3, 6) for seed in range(2)]
THREADS = 4


def _planted(*, condition: float = 10.0, definite: bool = True) -> list[CubicCase]:
    return [planted_cubic(*key, condition=condition, definite=definite) for key in SIZES_AND_SEEDS]


def _without_minimizer() -> list[CubicCase]:
    return [cubics.cubic_without_minimizer(n, seed, definite=seed == 0) for n, seed in SIZES_AND_SEEDS]


def _short_step(n: int, seed: int) -> CubicCase:
    """What a strategy falls back on: a cubic so strongly regularized that it is nearly a quadratic."""
    base = planted_cubic(n, seed)
    assert base.minimizer is not None
    Q, s = base.Q + 50.0 * np.eye(n), base.minimizer
    return CubicCase(-(Q + 0.5 * base.T @ s) @ s, Q, base.T, s, base.units, f"{base} with 50 I added to Q")


def _cubic(case: CubicCase) -> Cubic:
    return make_cubic(case.g, case.Q, case.T)


def _judge(case: CubicCase, solution: CubicSolution, *, decided: bool = True) -> None:
    """Require the known answer, or with `decided=False` that or "undecided"."""
    require(isinstance(solution, CubicSolution), f"solve must return a CubicSolution, not {solution!r:.60}.")
    expected = "none" if case.minimizer is None else "found"
    allowed = [expected] if decided else [expected, "undecided"]
    require(solution.outcome in allowed, f"The outcome for {case} is {solution.outcome!r}, not {expected!r}.")
    if solution.outcome == "found":
        require(certify(_cubic(case), solution.step), f"The step for {case} fails the certificate.")
        assert solution.step is not None
        assert case.minimizer is not None
        step, minimizer = solution.step / case.units, case.minimizer / case.units
        require_close(step, minimizer, STEP_TOLERANCE, f"The step for {case}", size=1.0)


def _solves(backend: CubicLocalMinOracle, cases: Iterable[CubicCase]) -> None:
    for case in cases:
        _judge(case, backend.solve(_cubic(case)))


def finds_short_steps(backend: CubicLocalMinOracle) -> None:
    """Strongly regularized cubics are solved even with `decide=False`, or no run could recover."""
    for case in (_short_step(*key) for key in SIZES_AND_SEEDS):
        for decide in (True, False):
            _judge(case, backend.solve(_cubic(case), decide=decide))


def solves_quadratics_and_stationary_starts(backend: CubicLocalMinOracle) -> None:
    """With Q positive definite, T = 0 and g = 0 are ordinary cases."""
    for n in (1, 3):
        _solves(
            backend, [cubics.degenerate_cubic(n, 0, "quadratic"), cubics.degenerate_cubic(n, 0, "stationary")]
        )


def is_never_wrong(backend: CubicLocalMinOracle) -> None:
    """Every "none" and every "found" is true, with `decide` on or off."""
    hard = _planted(condition=ILL_CONDITIONED) + _planted(definite=False) + _without_minimizer()
    for case in hard + [cubics.badly_scaled_cubic(*key) for key in SIZES_AND_SEEDS]:
        for decide in (True, False):
            _judge(case, backend.solve(_cubic(case), decide=decide), decided=False)


def survives_degenerate_cubics(backend: CubicLocalMinOracle) -> None:
    """Singular cubics give an outcome, not an exception, and no false one gets past the core."""
    for case in (cubics.degenerate_cubic(n, 0, kind) for n in (1, 3) for kind in cubics.DEGENERACIES):
        _judge(case, cubic_local_min(case.g, case.Q, case.T, backend=backend), decided=False)


def accepts_every_form_of_the_data(backend: CubicLocalMinOracle) -> None:
    """Q may be sparse, and T sparse or known only through its products."""
    case = _short_step(3, 0)
    listed = np.array([index for index in np.ndindex(case.T.shape) if sorted(index) == list(index)])
    for third in (SparseThird(3, listed, case.T[tuple(listed.T)]), MatrixFreeThird(3, lambda d: case.T @ d)):
        _judge(case, backend.solve(Cubic(case.g.copy(), as_symmetric(sparse.csr_array(case.Q)), third)))


def leaves_the_cubic_unchanged(backend: CubicLocalMinOracle) -> None:
    """A run uses g, Q and T again with another sigma."""
    for case in (_short_step(3, 0), planted_cubic(3, definite=False), cubics.cubic_without_minimizer(3)):
        cubic = _cubic(case)
        backend.solve(cubic)
        for name, after, before in zip("gQT", cubic.toarrays(), (case.g, case.Q, case.T), strict=True):
            require(np.array_equal(after, before), f"solve changed {name} of {case}.")


def steps_outlive_later_solves(backend: CubicLocalMinOracle) -> None:
    """One instance serves cubics of several sizes, and shares no buffer between their answers."""
    cases = [_short_step(n, seed) for seed in range(2) for n in (2, 3)]
    for case, solution in [(case, backend.solve(_cubic(case))) for case in cases]:
        _judge(case, solution)


def can_be_shared_between_threads(backend: CubicLocalMinOracle) -> None:
    """Threads that share the instance each get their own cubic's answer."""
    with ThreadPoolExecutor(THREADS) as pool:
        cases = [_short_step(3, seed) for seed in range(4 * THREADS)]
        for case, solution in zip(cases, pool.map(backend.solve, map(_cubic, cases)), strict=True):
            _judge(case, solution)


def pickles_after_use(backend: CubicLocalMinOracle) -> None:
    """`multistart` sends the instance to other processes."""
    case = _short_step(2, 0)
    backend.solve(_cubic(case))
    _solves(pickle.loads(pickle.dumps(backend)), [case])


def prints_nothing(backend: CubicLocalMinOracle) -> None:
    """Nothing is written to sys.stdout or sys.stderr."""
    printed = io.StringIO()
    with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(printed):
        for case in (_short_step(2, 0), cubics.cubic_without_minimizer(2)):
            backend.solve(_cubic(case))
    require(not printed.getvalue(), f"solve printed {printed.getvalue()!r:.80}.")


def serves_a_minimization(backend: CubicLocalMinOracle) -> None:
    """The default strategy and the paper's reach a minimizer of a nonconvex function."""
    for strategy in ("valley", "heuristic-s2"):
        result = minimize(ExactOracle(NONCONVEX), NONCONVEX.x0, strategy=strategy, backend=backend, gtol=1e-8)
        reached = result.success and norm(NONCONVEX.jac(result.x)) <= 1e-8
        require(reached, f"Minimizing {NONCONVEX} with {strategy!r} failed: {result.message}")


def finds_planted_minimizers(backend: CubicLocalMinOracle) -> None:
    """Well-conditioned minimizers at a distance where T matters are found."""
    _solves(backend, _planted())


def finds_ill_conditioned_minimizers(backend: CubicLocalMinOracle) -> None:
    """So are those with a condition number of 1e3 at both ends of the step."""
    _solves(backend, _planted(condition=ILL_CONDITIONED))


def finds_minimizers_from_an_indefinite_start(backend: CubicLocalMinOracle) -> None:
    """A minimizer may exist although Q is not positive definite."""
    _solves(backend, _planted(definite=False))


def finds_minimizers_in_any_units(backend: CubicLocalMinOracle) -> None:
    """The units of the value and of each variable do not change the answer."""
    _solves(backend, (cubics.badly_scaled_cubic(*key) for key in SIZES_AND_SEEDS))


def shows_that_there_is_none(backend: CubicLocalMinOracle) -> None:
    """Cubics that clearly have no minimizer get "none". One may be "undecided", as solvers stall."""
    open_cases = []
    for case in _without_minimizer():
        _judge(case, solution := backend.solve(_cubic(case)), decided=False)
        open_cases += [case] * (solution.outcome == "undecided")
    require(len(open_cases) <= 1, f"The outcome is 'undecided', not 'none', for {open_cases}.")


RULES = (
    finds_short_steps,
    solves_quadratics_and_stationary_starts,
    is_never_wrong,
    survives_degenerate_cubics,
    accepts_every_form_of_the_data,
    leaves_the_cubic_unchanged,
    steps_outlive_later_solves,
    can_be_shared_between_threads,
    pickles_after_use,
    prints_nothing,
    serves_a_minimization,
)
DECISIVE_RULES = (
    finds_planted_minimizers,
    finds_ill_conditioned_minimizers,
    finds_minimizers_from_an_indefinite_start,
    finds_minimizers_in_any_units,
    shows_that_there_is_none,
)


def backend_checks(backend: str | CubicLocalMinOracle, *, decisive: bool = True) -> list[Check]:
    """The checks of a backend, given by name or as an instance. Each is a named function without arguments.

    With `decisive=False` the backend may say "undecided" on all but strongly regularized cubics.
    """
    rules = RULES + DECISIVE_RULES if decisive else RULES
    return [Check(rule, partial(resolve, "backend", backend)) for rule in rules]


def check_backend(backend: str | CubicLocalMinOracle, *, decisive: bool = True) -> list[str]:
    """Run `backend_checks`. Returns their names, or raises ConformanceError with every failure."""
    return run_all(backend_checks(resolve("backend", backend), decisive=decisive))
