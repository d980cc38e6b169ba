import numpy as np
import pytest

import almton_core as almton

STARTS = np.random.default_rng(0).uniform(-3, 3, (16, 2))


@pytest.mark.parametrize("derivatives", ["auto", "finite-differences"])
def test_minima_on_bounds_are_told_apart_and_f_stays_inside(derivatives):
    outside = []

    def ridge(x):
        if isinstance(x, np.ndarray) and abs(x[0]) > 1:
            outside.append(x)
        return -((x[0] - 0.1) ** 2) + (x[1] - x[0]) ** 2 / 4

    before = STARTS.copy()
    results = almton.multistart(
        ridge, STARTS, bounds=zip([-1, None], [1, None], strict=True), derivatives=derivatives
    )
    assert np.array([each.x for each in results.minima]) == pytest.approx(np.array([[-1, -1], [1, 1]]))
    assert sum(each.count for each in results.minima) == len(STARTS)
    assert not outside
    np.testing.assert_array_equal(STARTS, before)


def test_a_steep_slope_on_a_bound_does_not_blur_close_minima():
    def wells(x):
        return 1e3 * x[0] + (x[0] + x[1]) ** 2 * 1e-6 + 1e6 * ((x[1] - 1) ** 2 - 1e-6) ** 2

    results = almton.multistart(
        wells, [[0, 0.9985], [0, 1.0015]], options={"bounds": [(0, None), (None, None)]}
    )
    assert [each.x[1] for each in results.minima] == pytest.approx([0.999, 1.001], abs=1e-5)
