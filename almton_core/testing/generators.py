"""Hypothesis strategies. The cubics shrink towards few variables and print as the call that makes them."""

from typing import TYPE_CHECKING, Any

import numpy as np

from almton_core.arrays import Array
from almton_core.errors import import_extra
from almton_core.testing import cubics
from almton_core.testing.cubics import CubicCase

if TYPE_CHECKING:
    from hypothesis.strategies import SearchStrategy

MAX_SEED = 2**32 - 1


def _hypothesis() -> Any:
    return import_extra("hypothesis.strategies", "testing")


def _cases(make: Any, min_n: int, max_n: int, **choices: Any) -> "SearchStrategy[CubicCase]":
    st = _hypothesis()
    cases: SearchStrategy[CubicCase] = st.builds(
        make, st.integers(min_n, max_n), st.integers(0, MAX_SEED), **choices
    )
    return cases


def symmetric_tensors(*, min_n: int = 1, max_n: int = 6) -> "SearchStrategy[Array]":
    """Exactly symmetric (n, n, n) arrays with entries in [-10, 10], sparse and zero ones included."""
    st = _hypothesis()
    arrays = import_extra("hypothesis.extra.numpy", "testing").arrays
    entries = st.floats(-10.0, 10.0, allow_subnormal=False)
    shapes = st.integers(min_n, max_n).map(lambda n: (n, n, n))
    tensors: SearchStrategy[Array] = arrays(np.float64, shapes, elements=entries).map(cubics.symmetrized)
    return tensors


def planted_cubics(
    *, min_n: int = 1, max_n: int = 6, max_condition: float = 1e3, definite: bool | None = None
) -> "SearchStrategy[CubicCase]":
    """Cubics with a known strict local minimizer. `definite` fixes whether Q is positive definite."""
    st = _hypothesis()
    return _cases(
        cubics.planted_cubic,
        min_n,
        max_n,
        condition=st.floats(0.0, 1.0).map(lambda share: float(max_condition**share)),
        definite=st.booleans() if definite is None else st.just(definite),
    )


def cubics_without_minimizer(*, min_n: int = 1, max_n: int = 6) -> "SearchStrategy[CubicCase]":
    """Cubics that clearly have no local minimizer: no stationary point, or nowhere convex."""
    return _cases(cubics.cubic_without_minimizer, min_n, max_n, definite=_hypothesis().booleans())


def degenerate_cubics(*, min_n: int = 1, max_n: int = 6) -> "SearchStrategy[CubicCase]":
    """Cubics with T, Q or g zero, a line of minima or an inflection. "undecided" may be a fair answer."""
    kinds = _hypothesis().sampled_from(cubics.DEGENERACIES)
    return _cases(cubics.degenerate_cubic, min_n, max_n, kind=kinds)


def badly_scaled_cubics(*, min_n: int = 1, max_n: int = 6) -> "SearchStrategy[CubicCase]":
    """Planted cubics in extreme units. Divide an error in the step by the case's `units`."""
    return _cases(cubics.badly_scaled_cubic, min_n, max_n)
