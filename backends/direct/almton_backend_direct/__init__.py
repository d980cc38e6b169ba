"""The default backend: the strict local minimizer of a cubic without an SDP."""

from almton_backend_direct.backend import DirectBackend
from almton_core import CubicLocalMinOracle, hookimpl

__all__ = ["DirectBackend"]


@hookimpl
def almton_backends() -> list[type[CubicLocalMinOracle]]:
    return [DirectBackend]
