import numpy as np
import pytest

from almton_core.linalg.products import ProductMatrix


@pytest.mark.parametrize("unit", [1e-200, 1.0, 1e200])
def test_the_lowest_eigenvalue_by_products_in_any_units(unit):
    diagonal = unit * np.array([-2.0, 1.0, 3.0, 4.0, 7.0])
    matrix = ProductMatrix(5, lambda vector: diagonal * vector, lambda: 5)
    assert matrix.lowest_value / unit == pytest.approx(-2.0, rel=0.1)
