"""The paper's SDP in PICOS."""

from almton_backend_picos.backend import PicosBackend
from almton_core import CubicLocalMinOracle, hookimpl

__all__ = ["PicosBackend"]


@hookimpl
def almton_backends() -> list[type[CubicLocalMinOracle]]:
    return [PicosBackend]
