"""Meeting a gtol that lies within what the rounding of x does to the gradient."""

import numpy as np

from almton_core.linalg.vectors import TINY, dot
from almton_core.taylor.model import TaylorModel
from almton_core.verdict.terrain import Terrain

# Refinement steps, each of which costs a gradient.
MAX_REFINEMENTS = 50
# The variables that make up for the rounding of the others. Each costs a column of the Hessian.
FINEST = 8


def refined(terrain: Terrain, model: TaylorModel, gtol: float) -> TaylorModel | None:
    """A point within gtol from iterative refinement with the last Hessian, if rounding allows one."""
    if (solve := model.hessian_solver) is None:
        return None
    point, H, visited = model, model.hessian, {model.x.tobytes()}
    grains = np.sqrt(np.abs(H.diagonal())) * np.spacing(np.abs(model.x))
    finest = [i for i in np.argsort(grains) if model.free is None or model.free[i]][:FINEST]
    columns = {i: H @ np.eye(1, grains.size, i)[0] for i in reversed(finest)}
    for _ in range(MAX_REFINEMENTS):
        x = point.x - solve(point.gradient)
        # Rounding x leaves a gradient. From the coarsest on, each variable takes up what it can of that.
        left = point.gradient + H @ (x - point.x)
        for i, column in columns.items():
            before, x[i] = x[i], x[i] - dot(column, left) / (dot(column, column) + TINY)
            left += (x[i] - before) * column
        if x.tobytes() in visited or not (point := terrain.probe(x)).value <= model.value + terrain.noise(
            model
        ):
            break
        visited.add(x.tobytes())
        if point.gradient_norm <= gtol:
            return point if point.is_smooth() else None
    return None
