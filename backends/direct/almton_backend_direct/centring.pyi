from almton_core import Array, SparseThird

CENTRED: int
MOVING: int
STUCK: int
CENTRED_DECREMENT: float

class Barrier:
    def __init__(self, Q: Array, T: Array | SparseThird) -> None: ...
    def centre(
        self, slope: Array, start: Array, mu: float, ridge: float, iterations: int
    ) -> tuple[int, Array, float]: ...
