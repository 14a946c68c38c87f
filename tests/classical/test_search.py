import numpy as np
import pytest

from bayesdeg.classical import least


def test_a_search_leaves_a_region_where_rounding_hides_the_slope():
    def loss(point):
        height = (point[0] - 1) ** 2
        return np.round(height, 4) if point[0] > 5 else height

    assert least(loss, [14.0], [(-14, 14)]) == pytest.approx([1], abs=1e-4)
