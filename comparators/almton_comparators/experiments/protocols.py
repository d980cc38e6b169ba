"""The cases, limits, methods and test of success of each experiment."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cache, lru_cache, partial
from itertools import product

import numpy as np

from almton_comparators import problems
from almton_comparators.methods import Audit, Limits
from almton_comparators.problems import Landscape, Problem
from almton_core.arrays import Array
from almton_core.linalg.vectors import norm

SIZES = (5, 10, 20, 30, 50, 75, 100)
STIFFNESS_SIZES, STIFFNESSES = (20, 50), (1.0, 100.0, 1e4)
GAPS, DIRECTIONS = (10, 100), 5
LANDSCAPE_POINTS, HAIRPIN_POINTS = 30, 20
# The quick subset: this many grid lines each way, and problems up to this size.
QUICK_LINES, QUICK_SIZE = 5, 10
FIXED_START = (0.5, 0.0)

# The paper's audits.
TARGET_GAP, TARGET_DISTANCE, STRICT_CURVATURE = 1e-8, 1e-4, 1e-8
HAIRPIN_CURVATURE, HAIRPIN_DISTANCE = -1e-8, 1e-3


@dataclass(frozen=True, eq=False)
class Case:
    """A problem and a start, each built when needed. Stored results refer to it by `name`."""

    name: str
    track: str
    problem: Callable[[], Problem]
    start: Callable[[], Array]
    quick: bool
    factors: dict[str, str | float] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Experiment:
    """`on_target(problem, x0, x, audit)` is what success asks of a stationary point."""

    number: int
    title: str
    limits: Limits
    methods: tuple[str, ...]
    cases: dict[str, Case]
    on_target: Callable[[Problem, Array, Array, Audit], bool]

    @property
    def tracks(self) -> list[str]:
        return list(dict.fromkeys(case.track for case in self.cases.values()))


def _grid_cases(landscape: Landscape, track: str, points: int) -> Iterator[Case]:
    quick = set(np.linspace(0, points - 1, QUICK_LINES).round().tolist())
    for index, start in enumerate(landscape.grid(points)):
        row, column = divmod(index, points)
        name, factors = f"{track}/{column},{row}", {"column": column, "row": row}
        yield Case(name, track, lambda: landscape.problem, start.copy, {row, column} <= quick, {**factors})


def landscape_track(landscape: Landscape) -> str:
    return landscape.problem.name.lower()


def _landscape_cases() -> Iterator[Case]:
    for landscape in problems.LANDSCAPES:
        yield from _grid_cases(landscape, landscape_track(landscape), LANDSCAPE_POINTS)


def _hairpin_cases() -> Iterator[Case]:
    yield Case(
        "fixed-start", "fixed-start", lambda: problems.HAIRPIN.problem, np.array(FIXED_START).copy, True
    )
    yield from _grid_cases(problems.HAIRPIN, "basin", HAIRPIN_POINTS)


# Cases of one problem follow each other, and the largest problems hold 8 MB.
_low_rank = lru_cache(maxsize=2)(problems.low_rank)
_rosenbrock = lru_cache(maxsize=2)(problems.rosenbrock)


def _low_rank_cases() -> Iterator[Case]:
    regimes = (4.0, "convex"), (14.0, "convex"), (14.0, "nonconvex")
    for n in SIZES:
        ranks = sorted({min(p, n) for p in (1, 2, 4, 8, n)})
        for p, coordinates, (rho, start) in product(ranks, ("identity", "block", "haar"), regimes):
            yield Case(
                f"lr3/n={n}/p={p}/rho={rho:g}/{coordinates}/{start}",
                "lr3",
                partial(_low_rank, n, p, rho, coordinates),
                partial(problems.low_rank_start, n, p, coordinates, convex=start == "convex"),
                n <= QUICK_SIZE,
                {"n": n, "p": p, "rho": rho, "coordinates": coordinates, "start": start},
            )


def _rosenbrock_cases() -> Iterator[Case]:
    for n in SIZES:
        cells = product(STIFFNESSES, ("identity", "haar")) if n in STIFFNESS_SIZES else [(100.0, "identity")]
        for c, coordinates in cells:
            starts: dict[str, Callable[[], Array]] = {
                "standard": partial(problems.standard_start, n, coordinates),
                "alternating": partial(problems.alternating_start, n, coordinates),
            }
            for gap, k in product(GAPS, range(DIRECTIONS)):
                starts[f"gap{gap}-{k}"] = partial(
                    problems.gap_matched_start, n, c, gap * (n - 1), k, coordinates
                )
            for label, start in starts.items():
                yield Case(
                    f"rosenbrock/n={n}/c={c:g}/{coordinates}/{label}",
                    "rosenbrock",
                    partial(_rosenbrock, n, c, coordinates),
                    start,
                    n <= QUICK_SIZE,
                    {"n": n, "c": c, "coordinates": coordinates, "start": label},
                )


def _anywhere(problem: Problem, x0: Array, x: Array, audit: Audit) -> bool:
    return True


def _at_global_minimum(problem: Problem, x0: Array, x: Array, audit: Audit) -> bool:
    """Both families have the minimum 0."""
    assert problem.minimizer is not None
    low = audit.fun <= TARGET_GAP * max(1.0, abs(problem.fun(x0)))
    return low and norm(x - problem.minimizer) <= TARGET_DISTANCE * math.sqrt(x.size)


def _at_hairpin_minimum(problem: Problem, x0: Array, x: Array, audit: Audit) -> bool:
    assert problem.minimizer is not None
    return audit.min_eigenvalue >= HAIRPIN_CURVATURE and norm(x - problem.minimizer) <= HAIRPIN_DISTANCE


@cache
def experiment(number: int) -> Experiment:
    """Experiment 1, 2 or 3. Its methods are the paper's and `valley`, and in 2 also `newton-cg-gtol`."""
    title, limits, methods, cases, on_target = {
        1: (
            "five landscapes",
            Limits(1e-8, 100),
            "gd-0.01 newton-cg uton ar2-simple ar3-simple simple-s2 heuristic-s2",
            [_landscape_cases],
            _anywhere,
        ),
        2: (
            "LR3 and generalized Rosenbrock",
            Limits(1e-6, 1000, 300.0),
            "ar3-interp strong-newton newton-cg newton-cg-gtol l-bfgs simple simple-s2",
            [_low_rank_cases, _rosenbrock_cases],
            _at_global_minimum,
        ),
        3: (
            "Hairpin Turn",
            Limits(1e-8, 1000),
            "gd-0.01 gd-0.05 newton safeguarded-newton ar2-simple ar3-simple simple-s2 heuristic-s2",
            [_hairpin_cases],
            _at_hairpin_minimum,
        ),
    }[number]
    named = {case.name: case for make in cases for case in make()}
    return Experiment(number, title, limits, (*methods.split(), "valley"), named, on_target)
