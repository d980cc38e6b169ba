"""The reference backends: the paper's SDP in CVXPY."""

from almton_backend_mosek.backend import CvxpyBackend, MosekBackend
from almton_core import CubicLocalMinOracle, hookimpl

__all__ = ["CvxpyBackend", "MosekBackend"]


@hookimpl
def almton_backends() -> list[type[CubicLocalMinOracle]]:
    return [CvxpyBackend, MosekBackend]
