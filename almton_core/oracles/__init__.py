"""The bundled sources of derivatives. Each imports its library only when it is first used."""

from almton_core.oracles.casadi_source import CasadiOracle
from almton_core.oracles.differences.oracle import FiniteDifferenceOracle
from almton_core.oracles.jax_source import JaxOracle
from almton_core.oracles.supplied import SuppliedOracle
from almton_core.oracles.sympy_source import SympyOracle
from almton_core.oracles.torch_source import TorchOracle
from almton_core.oracles.traced_source import TracedSource
from almton_core.plugins.hookspecs import hookimpl
from almton_core.taylor.oracle import TaylorOracle

__all__: list[str] = []


@hookimpl
def almton_oracles() -> list[type[TaylorOracle]]:
    return [
        SuppliedOracle,
        TracedSource,
        FiniteDifferenceOracle,
        JaxOracle,
        TorchOracle,
        SympyOracle,
        CasadiOracle,
    ]
