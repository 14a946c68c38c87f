"""Systems of parts with exponential lives, whose answers have closed forms."""

import itertools
import pickle
from functools import partial

import numpy as np
import pytest

import bayesdeg as bd
from bayesdeg.life.bootstrap import BootstrapLife

RATES = np.sort(np.random.default_rng(1).lognormal(0, 0.3, 1000))


def exponential_cdf(rates, times):
    return -np.expm1(-rates[:, None] * times)


def life(rates, source=None, **keywords):
    keywords = {"scale": 1.0, "time_name": "years", "failure": "failure"} | keywords
    return bd.LifeDistribution(
        partial(exponential_cdf, np.asarray(rates)), source=source, **keywords
    )


def classical(name, replicates=RATES):
    spread = None if replicates is None else life(replicates, f"{name} replicates")
    return BootstrapLife(life(np.ones(5), name), spread, False)


def total_rates(system):
    return -np.log(system.with_uncertainty().reliabilities_at(1.0))


@pytest.mark.parametrize("need", [1, 2, 3, 4])
def test_k_of_n_against_every_state(need):
    rates = np.array([0.2, 0.5, 0.5, 2.0])
    works = np.exp(-rates)
    states = np.array([one for one in itertools.product([0, 1], repeat=4) if sum(one) >= need])
    expected = np.where(states, works, 1 - works).prod(axis=1).sum()
    found = bd.system([life([rate]) for rate in rates], need=need)
    assert found.reliability(1)["estimate"].item() == pytest.approx(expected)


def test_like_parts_share_their_uncertainty_and_separate_fits_do_not():
    one, other = life(RATES, "a"), life(RATES, "b")
    assert total_rates(bd.system([one] * 2)) == pytest.approx(2 * RATES)
    assert total_rates(bd.system([one, life(3 * RATES, "a")])) == pytest.approx(4 * RATES)
    assert total_rates(bd.system([one, other])).var() == pytest.approx(2 * RATES.var(), rel=0.1)
    nested = bd.system({"pair": bd.system([one, other]), "third": one})
    assert total_rates(nested) == pytest.approx(total_rates(bd.system([one, one, other])))
    assert total_rates(nested).var() == pytest.approx(5 * RATES.var(), rel=0.1)


def test_quantiles_of_fits_with_unlike_numbers_of_draws():
    joined = pickle.loads(pickle.dumps(bd.system([life(RATES), life(RATES[::7] * 2)])))
    assert joined.invert(np.array([0.5]))[:, 0] == pytest.approx(np.log(2) / total_rates(joined))
    assert "independently" in joined.notes[-1]


def test_a_system_is_compared_with_its_part_draw_by_draw():
    one = life(RATES, "a")
    ratios = bd.compare_lives({"part": one, "system": bd.system([one, life([1.0], "b")])})
    expected = np.quantile(RATES / (RATES + 1), [0.5, 0.025, 0.975])
    assert ratios.iloc[0].tolist() == pytest.approx([*expected, 0], rel=0.01)


def test_classical_lives():
    row = bd.system([classical("a"), classical("b")]).mean().iloc[0]
    expected = np.quantile(1 / (RATES + RATES[:, None]), [0.025, 0.975])
    assert row["estimate"] == pytest.approx(0.5, rel=1e-4)
    assert [row["lower"], row["upper"]] == pytest.approx(expected, rel=0.03)
    assert np.isnan(bd.system([classical("a"), classical("b", None)]).cdf(1)["lower"].item())
    mixed = bd.system([classical("a"), life(RATES, "b")])
    assert total_rates(mixed).var() == pytest.approx(2 * RATES.var(), rel=0.1)
    with pytest.warns(bd.DataWarning, match="taken as exact"):
        bd.system([classical("a", None), life(RATES, "b")])


def test_horizons_and_bad_input():
    one = life(RATES, "a")
    with pytest.raises(ValueError, match="only up to 2"):
        bd.system([one, life(RATES, "b", horizon=2.0)]).cdf(3)
    with pytest.raises(ValueError, match="has 2 parts"):
        bd.system([one, one], need=3)
    with pytest.raises(TypeError, match="list of results"):
        bd.system(one)
    with pytest.warns(bd.DataWarning, match="one unit of time"):
        bd.system([one, life(RATES, "b", time_name="km")])
    with pytest.warns(bd.DataWarning, match="same draws="):
        bd.system([one, life(RATES[::2], "a")])
