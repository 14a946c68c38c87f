import numpy as np
import pytest
import stanli
from scipy.integrate import quad

from bayesdeg.engine.interface import program_text
from bayesdeg.numerics.splines import MonotoneSpline, slope_basis

KNOTS = np.array([0, 0.1, 0.5, 1.2])
SLOPE = np.array([[0.5, 3.0, 0.01, 2.0], [1.0, 1.0, 1.0, 1.0]])
POINTS = np.array([0, 0.05, 0.1, 0.3, 0.9, 1.2, 4.0])


def test_spline_is_the_integral_of_its_slopes():
    integrals = [quad(np.interp, 0, x, (KNOTS, SLOPE[0]), points=KNOTS)[0] for x in POINTS]
    np.testing.assert_allclose(MonotoneSpline(KNOTS, SLOPE)(POINTS[None]), [integrals, POINTS])
    np.testing.assert_allclose(slope_basis(POINTS, KNOTS) @ SLOPE[0], integrals)


def test_inverse():
    spline = MonotoneSpline(KNOTS, SLOPE)
    np.testing.assert_allclose(spline.inverse(spline(POINTS[None])), [POINTS, POINTS])
    assert spline.inverse(np.array([[-1, np.inf]])).tolist() == [[0, np.inf]] * 2


def test_stan_twin():
    function = stanli.Function("monotone_spline", stan_code=program_text("frailty"))
    expected = MonotoneSpline(KNOTS, SLOPE)(POINTS[None])[0]
    assert function(x=POINTS, knots=KNOTS, slope=SLOPE[0]) == pytest.approx(expected, abs=1e-12)
