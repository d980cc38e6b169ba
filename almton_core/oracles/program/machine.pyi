from typing import Any

from almton_core.oracles.program.listing import Listing

BLOCK_SIZE: int
VOIGT_PARTS: Any

def has_loop(ufunc: Any) -> bool: ...

class Machine:
    def __init__(self, listing: Listing) -> None: ...
