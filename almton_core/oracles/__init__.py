"""The bundled sources of derivatives. Each imports its library only when it is first used."""

from almton_core.hookspecs import hookimpl
from almton_core.interfaces import TaylorOracle
from almton_core.oracles.differences.oracle import FiniteDifferenceOracle
from almton_core.oracles.supplied import SuppliedOracle

__all__: list[str] = []


@hookimpl
def almton_oracles() -> list[type[TaylorOracle]]:
    return [SuppliedOracle, FiniteDifferenceOracle]
