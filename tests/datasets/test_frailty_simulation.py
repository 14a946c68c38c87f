import numpy as np
import pytest
from scipy import stats

from bayesdeg.datasets import simulate_frailty


@pytest.mark.parametrize("offset", [False, True])
@pytest.mark.parametrize("shape", ["convex", "s-shaped", "concave"])
def test_noise_free_paths_stop_just_after_their_lives(shape, offset):
    truth = simulate_frailty(shape, readings=500, noise=0, offset=offset, seed=0)
    last = truth.paths.to_frame().groupby("unit", sort=False).last()
    failed = last["value"] >= truth.threshold
    assert failed.any()
    assert (last["time"] - truth.lives)[failed].between(0, 0.004).all()
    assert (truth.lives > last["time"])[~failed].all()


def test_true_reliability_of_the_convex_model():
    times = np.array([1.2, 1.6, 2.5])
    expected = stats.beta.cdf(np.log(5) / times - 0.5, 1.2, 1.5)
    np.testing.assert_allclose(simulate_frailty(seed=0).reliability(times), expected, atol=0.005)
