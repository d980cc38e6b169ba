"""The outcome of `almton minimize`, as text and as JSON."""

import textwrap
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from almton_core.cli.console import print_json
from almton_core.cli.problem import Problem
from almton_core.linalg.vectors import norm
from almton_core.problem.box import Box
from almton_core.result import Result
from almton_core.result_text import COUNTS, WIDTH

# The text lists this many minima, and this many variables of each. JSON has all.
MOST_MINIMA, MOST_COLUMNS = 20, 6


@dataclass(frozen=True)
class Search:
    """Many starts: their seed, their results in order, and the distinct minima from the lowest up."""

    seed: int
    runs: list[Result]
    minima: list[Any]

    @property
    def statuses(self) -> dict[str, int]:
        return dict(Counter(run.status.name for run in self.runs).most_common())


def print_text(problem: Problem, best: Result, search: Search | None) -> None:
    sections = [_run_text(problem, best)]
    if search is not None:
        sections = [_search_text(problem, search), "The best run:\n" + sections[0]]
    print("\n\n".join(sections))


def print_as_json(problem: Problem, best: Result, search: Search | None) -> None:
    fields: dict[str, Any] = {
        "objective": problem.text,
        "variables": problem.variables,
        "x": best.x.tolist(),
        "fun": best.fun,
        "success": best.success,
        "status": best.status.name,
        "message": best.message,
        "gradient_norm": _gradient_norm(problem, best),
    }
    names = ("min_eigenvalue", *COUNTS, "derivatives", "derivatives_note", "strategy", "backend")
    fields |= {name: best.get(name) for name in names}
    if problem.bounds is not None:
        fields |= {"bounds": problem.bounds.tolist(), "active_mask": _sides(problem, best)}
    if search is not None and problem.box is not None:
        fields["starts"] = {
            "count": len(search.runs),
            "seed": search.seed,
            "box": problem.box.tolist(),
            "statuses": search.statuses,
        }
        fields["minima"] = [{"x": m.x.tolist(), "fun": m.fun, "count": m.count} for m in search.minima]
    print_json("minimize", fields)


def _sides(problem: Problem, result: Result) -> list[int]:
    return [0] * result.x.size if problem.bounds is None else Box(*problem.bounds.T).sides(result.x).tolist()


def _gradient_norm(problem: Problem, result: Result) -> float:
    """Without the variables that a bound holds."""
    if (gradient := result.get("jac")) is None:
        return float(result.get("gradient_norm", np.nan))
    if problem.bounds is not None:
        gradient = np.where(Box(*problem.bounds.T).held(result.x, gradient), 0.0, gradient)
    return norm(gradient)


def _run_text(problem: Problem, result: Result) -> str:
    verdict = result.message if result.success else f"Not converged ({result.status.name}). {result.message}"
    objective = "f" if "f" not in problem.variables else "f(...)"
    values = [*zip(problem.variables, result.x.tolist(), strict=True), (objective, result.fun)]
    width = max(len(name) for name, _ in values)
    # Adding zero turns -0.0 into 0.0.
    lines = [f"  {name:<{width}} = {value + 0.0:.15g}" for name, value in values]
    for index, side in enumerate(_sides(problem, result)):
        lines[index] += f"  (on its {'upper' if side > 0 else 'lower'} bound)" if side else ""
    lines = [textwrap.fill(verdict, WIDTH), "", *lines]
    if result.get("strategy"):
        lines += [
            "",
            f"gradient norm {_gradient_norm(problem, result):.2g}, "
            f"least eigenvalue {result.min_eigenvalue:.3g}",
            f"iterations {result.nit}, evaluations of f {result.nfev} "
            f"(strategy {result.strategy}, backend {result.backend}, derivatives {result.derivatives})",
        ]
    if note := result.get("derivatives_note"):
        lines.append(textwrap.fill(note, WIDTH))
    return "\n".join(lines)


def _search_text(problem: Problem, search: Search) -> str:
    endings = ", ".join(f"{count} {status}" for status, count in search.statuses.items())
    starts = f"Starts: {len(search.runs)} (seed {search.seed})"
    lines = [f"{starts}: {endings}. Distinct minima: {len(search.minima)}."]
    if search.minima:
        more = "  ..." if len(problem.variables) > MOST_COLUMNS else ""
        heads = "".join(f" {name:>15}" for name in ("f", *problem.variables[:MOST_COLUMNS]))
        lines += ["", f"  starts{heads}{more}"]
        for minimum in search.minima[:MOST_MINIMA]:
            cells = "".join(f" {value + 0.0:>15.8g}" for value in (minimum.fun, *minimum.x[:MOST_COLUMNS]))
            lines.append(f"{minimum.count:>8}{cells}{more}")
    if len(search.minima) > MOST_MINIMA:
        lines.append(f"  and {len(search.minima) - MOST_MINIMA} more, which --json lists.")
    return "\n".join(lines)
