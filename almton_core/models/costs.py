"""Predicted work, in units of one multiplication in a long array. It comes from counts, never the clock."""

import math

from almton_core.taylor.costs import Costs

# One call of NumPy from Python, one operation on scalars, and one operation of a matrix product.
ARRAY_CALL, SCALAR_CALL, FLOP = 900.0, 100.0, 0.04
# One iteration of the loop, apart from f and its derivatives.
ITERATION = 60_000.0
# One call of a function of which nothing is known, apart from its passes over x.
OPAQUE_CALL = 50_000.0
# One step asks for about this many matrices T[d], or as much work in products.
STEP_MATRICES = 5
# Up to this size a Hessian is always worth forming, rather than used by its products.
FEW = 200
# A Hessian and its factors are not planned for if they need more memory than this.
PLANNED_BYTES = 2**29


def secant_iterations(n: int) -> float:
    """About what a secant method needs: some to get near, and one for each direction that it must learn."""
    return 15.0 + min(n, 10.0 * math.sqrt(n))


def dense_factorization(n: int) -> float:
    return FLOP * n**3 + 4.0 * n * n


def may_be_dense(n: int, product: float) -> bool:
    """Whether a dense matrix and its factors fit the planned memory, or no products can replace them."""
    return 80 * n * n <= PLANNED_BYTES or product == math.inf


def by_calls(n: int, gradient: float, hessian: float, third: float, product: float) -> Costs:
    """The costs of dense derivatives that each take this many calls of an opaque function."""
    call, fits = OPAQUE_CALL + 20.0 * n, may_be_dense(n, product)
    return Costs(
        call,
        gradient * call,
        hessian * call if fits else math.inf,
        third * call,
        product * call,
        dense_factorization(n),
    )
