"""The paper's SDP through Clarabel's native interface."""

from almton_backend_clarabel.backend import ClarabelBackend
from almton_core import CubicLocalMinOracle, hookimpl

__all__ = ["ClarabelBackend"]


@hookimpl
def almton_backends() -> list[type[CubicLocalMinOracle]]:
    return [ClarabelBackend]
