"""What an oracle says of its own work. `models/costs.py` has the units."""

from typing import NamedTuple


class Costs(NamedTuple):
    """The work for each quantity at one point; infinite if it is not to be had, or does not fit in memory.

    `third` is for all the products with T that one step needs, and `factorization` for one of the Hessian.
    """

    value: float
    gradient: float
    hessian: float
    third: float
    product: float
    factorization: float
