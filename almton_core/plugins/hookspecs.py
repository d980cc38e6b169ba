"""The hooks through which a distribution registers its plugins, in the entry point group "almton"."""

from collections.abc import Iterable

import pluggy

from almton_core.taylor.backend import CubicLocalMinOracle
from almton_core.taylor.oracle import TaylorOracle
from almton_core.taylor.strategy import Strategy

PROJECT = "almton"

hookspec = pluggy.HookspecMarker(PROJECT)
hookimpl = pluggy.HookimplMarker(PROJECT)


@hookspec
def almton_oracles() -> Iterable[type[TaylorOracle]]:
    """Return the TaylorOracle subclasses to offer under `derivatives=`."""
    return ()


@hookspec
def almton_backends() -> Iterable[type[CubicLocalMinOracle]]:
    """Return the CubicLocalMinOracle subclasses to offer under `backend=`."""
    return ()


@hookspec
def almton_strategies() -> Iterable[type[Strategy]]:
    """Return the Strategy subclasses to offer under `strategy=`."""
    return ()
