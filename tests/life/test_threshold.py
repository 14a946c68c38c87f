import math

import numpy as np
import pytest

from bayesdeg.life.threshold import read_threshold
from bayesdeg.numerics.transforms import TRANSFORMS

START = np.array([90.0, 100.0, 110.0])
TIMES = np.array([0.0, 1.0])


def falling(given, transform="log10"):
    return read_threshold(given, TRANSFORMS[transform], -1, TRANSFORMS[transform].forward(START))


def test_percentage_follows_each_draw_in_measured_units():
    np.testing.assert_allclose(falling("70%").levels(TIMES)[:, 0], -np.log10(0.7 * START))


def test_function_may_take_only_single_numbers():
    limit = falling(lambda time: 50 * math.exp(time) if time else 10, transform=None)
    np.testing.assert_allclose(limit.levels(TIMES), [[-10, -50 * math.e]])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (120, "already past"),
        ("130%", "already past"),
        (-1, "must be positive"),
        ("70", "percentage"),
        ("nan%", "percentage"),
        (None, "finite number"),
        (np.inf, "finite number"),
        (lambda time: np.nan, "gives nan at time 0"),
    ],
)
def test_bad_thresholds(given, message):
    with pytest.raises(ValueError, match=message):
        falling(given)


def test_percentage_of_a_start_near_zero_is_refused():
    with pytest.raises(ValueError, match="clearly above 0"):
        read_threshold("150%", TRANSFORMS[None], 1, START - 100)
