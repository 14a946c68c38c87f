"""Properties that hold for any input. Hypothesis runs derandomised, so failures repeat."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayesdeg as bd
from bayesdeg.core.questions import Question
from bayesdeg.models.general_path.effects import choose_effect
from bayesdeg.numerics.splines import MonotoneSpline
from tests.examples import paths_of

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=60)
positive = st.floats(1e-3, 1e3)
ids = st.text('A07é;," =N', min_size=1, max_size=4).map(str.strip).filter(bool)
tables = st.dictionaries(
    st.tuples(ids, st.integers(0, 10**6)), st.floats(-1e9, 1e9), min_size=1, max_size=8
)


@seeded
@given(
    tables,
    st.sampled_from([",.", ";,", "\t.", "\t,"]),
    st.sampled_from(["utf-8", "utf-16", "cp1252"]),
    st.randoms(),
)
def test_any_table_survives_a_file_and_a_shuffle(
    tmp_path_factory, readings, marks, encoding, random
):
    rows = [(*key, value) for key, value in readings.items()]
    path = tmp_path_factory.getbasetemp() / "any.csv"
    shuffled = pd.DataFrame(random.sample(rows, len(rows)), columns=["unit", "time", "value"])
    shuffled.to_csv(path, sep=marks[0], decimal=marks[1], encoding=encoding, index=False)
    assert bd.read_paths(
        path, unit="unit", time="time", value="value", decimal=marks[1]
    ) == paths_of(*zip(*rows, strict=True))


@seeded
@given(st.text('ab01,;."\n\t /-:', max_size=40))
def test_any_text_gives_data_or_a_data_error(tmp_path_factory, text):
    path = tmp_path_factory.getbasetemp() / "any.txt"
    path.write_text("a,b\n" + text)
    try:
        with warnings.catch_warnings(action="ignore", category=bd.DataWarning):
            paths = bd.read_paths(path, time="a")
    except bd.DataError:
        return
    assert np.isfinite(paths.value).all()


@seeded
@given(
    st.lists(st.tuples(positive, positive), min_size=2, max_size=6),
    st.lists(positive, min_size=2, max_size=6),
)
def test_monotone_spline_rises_and_inverts(pieces, points):
    widths, slopes = np.transpose(pieces)
    spline, x = MonotoneSpline(np.r_[0, np.cumsum(widths[1:])], slopes[None]), np.sort(points)[None]
    assert (np.diff(spline(x)) >= 0).all()
    np.testing.assert_allclose(spline.inverse(spline(x)), x, rtol=1e-5)


@seeded
@given(
    st.lists(st.integers(0, 12), min_size=2, max_size=40),
    st.integers(1, 4),
    st.integers(0, 6),
    st.sampled_from(["increasing", "convex"]),
)
def test_effects_keep_their_shape_however_the_records_tie(records, order, knots, shape):
    effect = choose_effect(
        "x", shape, np.array(records, float), np.ones(len(records)), order, knots, 1
    )
    assert effect.n_free + effect.n_positive < len(set(records))
    terms = effect.basis(np.linspace(*effect.range, 50))[:, effect.n_free :]
    assert (np.diff(terms, 1 if shape == "increasing" else 2, axis=0) >= -1e-9).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["frailty", "fpca", "parametric", "process", "general-path", "exposure", "addt"]
)
def test_a_cdf_never_falls_and_bounds_are_ordered(name, cases, fitted):
    life = Question(fitted(name), cases[name][2]).ask("failure_time")
    median = life.quantile(0.5).iloc[0, 0]

    @seeded
    @given(st.lists(st.floats(0, 5), min_size=2, max_size=8), st.floats(0.5, 0.99))
    def check(multiples, level):
        table = life.cdf(median * np.sort(multiples), level)
        assert (table.diff().dropna() >= -1e-12).all().all()
        assert (
            (table["lower"] >= 0) & (table["lower"] <= table["upper"]) & (table["upper"] <= 1)
        ).all()

    check()


@pytest.mark.parametrize("name", ["state-space", "frailty", "fpca", "parametric", "process"])
@pytest.mark.filterwarnings("ignore::bayesdeg.ExtrapolationWarning")
@settings(seeded, max_examples=4)
@given(st.lists(st.integers(1, 8), min_size=1, unique=True))
def test_a_units_prediction_does_not_depend_on_the_others_or_their_order(
    name, cases, fitted, units
):
    fit, threshold = fitted(name), cases[name][2]["threshold"]
    early = fit.data.select(range(1, 9)).until(fit.data.time.max() / 3)
    some = fit.remaining_life(threshold, early.select(units)).summary()
    pd.testing.assert_frame_equal(
        some, fit.remaining_life(threshold, early).summary().loc[some.index], rtol=1e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["frailty", "fpca", "parametric", "process", "general-path", "exposure"]
)
@pytest.mark.filterwarnings("ignore::bayesdeg.ExtrapolationWarning")
def test_remaining_lives_counts_and_spares_agree(name, cases, fitted):
    fit, keywords = fitted(name), dict(cases[name][2])
    if name != "exposure":
        keywords["units"] = fit.data.until(fit.data.time.max() / 3)
    remaining = Question(fit, keywords).ask("remaining_life", draws=300)
    typical = min(remaining.summary()["median"].median(), remaining.horizon / 3)

    @settings(seeded, max_examples=8)
    @given(st.lists(st.integers(1, 30), min_size=2, max_size=4, unique=True), st.floats(0.05, 0.95))
    def check(tenths, p):
        times = typical * np.sort(tenths) / 10
        chances, counts = remaining.cdf(times)[~remaining.failed], remaining.failure_count(times)
        np.testing.assert_allclose(counts["expected"], chances.sum(), atol=1e-6)
        periods = remaining.failure_count(times, per_period=True)["expected"]
        np.testing.assert_allclose(periods.cumsum(), counts["expected"], atol=1e-6)
        np.testing.assert_allclose(remaining.count_distribution(times).sum(), 1)
        assert (remaining.spares(times, 0.975) == counts["upper"]).all()
        # A quantile lies before a time exactly when the CDF there has passed its probability.
        before = remaining.quantile(p)[~remaining.failed].to_numpy() <= times
        clear = np.abs(chances.to_numpy() - p) > 0.08  # about three Monte Carlo errors
        assert (before == (chances.to_numpy() >= p))[clear].all()
        grid = np.linspace(0, times[-1], 61)
        area = np.trapezoid(remaining.reliability(grid), grid)
        np.testing.assert_allclose(remaining.mean(horizon=times[-1]), area, atol=0.05 * times[-1])

    check()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["auto", "frailty", "fpca", "parametric", "process"])
@pytest.mark.filterwarnings("ignore::bayesdeg.ExtrapolationWarning")
def test_a_further_threshold_lengthens_life_and_a_constant_function_is_its_number(
    name, cases, fitted
):
    fit, limit = fitted(name), cases[name][2]["threshold"]
    near, same, far = (
        fit.failure_time(one, draws=100).quantile([0.1, 0.5, 0.9])["estimate"]
        for one in (limit, lambda _: limit, 1.1 * limit)
    )
    np.testing.assert_allclose(same, near, rtol=0.03)
    assert (far > near).all()
