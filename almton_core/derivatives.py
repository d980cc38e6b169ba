"""Choosing a source of derivatives for the user's function."""

from typing import Any

from almton_core.errors import UnsupportedObjectiveError
from almton_core.interfaces import TaylorOracle
from almton_core.objective import Objective, starting_point
from almton_core.registry import registry, require_available


def taylor_oracle(
    fun: Any,
    x0: Any,
    args: Any = (),
    *,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    third: Any = None,
    derivatives: str | TaylorOracle = "auto",
    **parameters: Any,
) -> TaylorOracle:
    """The oracle that `minimize` would build. Pass it as `fun` to reuse it over many starts."""
    if isinstance(fun, TaylorOracle):
        return fun
    if isinstance(derivatives, TaylorOracle):
        return derivatives
    x, shape = starting_point(x0)
    objective = Objective(
        fun, x, shape, args if isinstance(args, tuple) else (args,), jac, hess, hessp, third
    )
    oracle: TaylorOracle
    if derivatives != "auto":
        source = registry().find("derivatives", derivatives)
        require_available(source)
        oracle = source(objective, **parameters)
        return oracle
    sources = [entry.plugin for entry in registry().plugins["derivatives"].values()]
    for source in sorted((s for s in sources if s.priority is not None), key=lambda s: -s.priority):
        try:
            oracle = source(objective)
        except UnsupportedObjectiveError:
            continue
        return oracle
    raise UnsupportedObjectiveError("No source of derivatives can handle fun.")
