"""Formulas of the user's own: reading them, and their answers against known truths."""

import json

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, softmax

import bayesdeg as bd
from bayesdeg.engine.interface import program_text
from bayesdeg.numerics.expressions import FUNCTIONS, parse
from tests.conftest import QUIET, shared, thorough
from tests.examples import (
    changed,
    cracks,
    levelling,
    levelling_paths,
    likelihood_changes,
    lines,
    paths_from,
    problem_of,
)

pytestmark = pytest.mark.filterwarnings("ignore::bayesdeg.ExtrapolationWarning")

LEVELLING = "top * (1 - exp(-t / scale))"


@shared
def levelling_fit():
    return bd.ParametricPathModel(LEVELLING).fit(levelling_paths(), **QUIET)


@pytest.mark.parametrize(
    ("text", "place", "reason"),
    [
        ("a + __import__('os').system('x') * t", "__import__('os').system", "The functions are"),
        ("a * t + open(b)", "open", "The functions are"),
        ("a * t.real", "t.real", "Only numbers"),
        ("a * t + [b][0]", "[b][0]", "Only numbers"),
        ("a * (lambda: t)", "lambda: t", "Only numbers"),
        ("a * t + 'b'", "'b'", "Only numbers"),
        ("a * t + True", "True", "Only numbers"),
        ("a * t % 2", "a * t % 2", "Only numbers"),
        ("a * exp(t, b)", "exp(t, b)", "one argument"),
        ("a * exp + t", "exp", "is a function"),
        ("a(1 - t)", "a", "needs a \\*"),
        ("a * t + 9 ** 9 ** 9", "9 ** 9 ** 9", "not a finite number"),
        ("a * t + _b", "_b", "underscore"),
        ("a * t # }", "#", "not allowed"),
        ("a * τ + t", "?", "not allowed"),
        ("a * (t + b", "(", "not arithmetic"),
    ],
)
def test_a_wrong_formula_is_pointed_at(text, place, reason):
    with pytest.raises(ValueError, match=reason) as error:
        bd.ParametricPathModel(text)
    shown, marks = str(error.value).splitlines()[-2:]
    assert shown[marks.index("^") : len(marks)] == place


@pytest.mark.parametrize(
    ("text", "settings", "message"),
    [
        ("lnear", {}, "knee"),
        ("a + b * x", {}, "has no t"),
        ("2 * t", {}, "needs 1 to 8"),
        ("-" * 300 + "t", {}, "too deeply"),
        ("a + t" * 100, {}, "400 characters"),
        ("a * t", {"positive": ["b"]}, "coefficients are 'a'"),
        ("a * t", {"common": "a"}, "must differ between units"),
        ("t / a", {"positive": "a", "guess": {"a": -1}}, "positive number"),
        ("linear", {"common": ["initial"]}, "Write its formula out"),
    ],
)
def test_wrong_settings(text, settings, message):
    with pytest.raises(ValueError, match=message):
        bd.ParametricPathModel(text, **settings)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a + b * c * t", "tell 'b' and 'c' apart|tell 'b', 'c' apart"),
        ("a + b / t", "no finite value"),
        ("a + b * log(t)", "no finite value"),
        ("b * t", "starts at about 0"),
    ],
)
def test_a_formula_that_the_readings_cannot_take(text, message):
    paths = paths_from(lambda t, b: 5 + b * t, [[1, 2, 3, 4]], 1, 0.05, from_zero=True)
    with pytest.raises(bd.DataError, match=message):
        bd.ParametricPathModel(text).fit(paths, **QUIET)


def test_a_hostile_formula_in_a_saved_fit_is_not_run(tmp_path):
    file, trace = tmp_path / "fit.nc", tmp_path / "x"
    levelling_fit().save(file)
    with h5py.File(file, "r+") as saved:
        saved.attrs["settings"] = json.dumps({"path": f"t + open('{trace}', 'w')", "priors": {}})
    with pytest.raises(bd.DataError, match=r"cannot be read(.|\n)*\^\^\^\^"):
        bd.load(file)
    assert not trace.exists()


def test_a_caret_is_a_power_with_a_power_s_precedence():
    assert parse("-a * t^2^c / 4")({"a": 3.0, "t": 2.0, "c": 2.0}) == -12


def test_the_program_in_stan_models_is_the_generated_one():
    assert bd.ParametricPathModel(LEVELLING).stan_code() == program_text("formula")


@pytest.mark.parametrize("transform", [None, "log10"])
def test_stan_and_numpy_agree_on_every_function(transform):
    calls = [f"{name}({'t, c' if name in ('min', 'max') else 'c * t'})" for name in FUNCTIONS]
    text = f"a + b * t + ({' + '.join(calls)} + (t - 2) ** 2 + 2 / (1 + t) + 2 ** t) / 1000"
    model, paths = bd.ParametricPathModel(text, transform=transform, common="c"), lines([1, 2, 3])
    setup = model._scale(paths)[1]

    def expected(point, values):
        terms = np.column_stack([values["coefficient"], np.full(3, values["means"][2])])
        mean = setup.scales.formula(terms[paths.unit_index].T, setup.time)
        return stats.norm.logpdf(setup.level, mean, point["sigma"]).sum()

    np.testing.assert_allclose(*likelihood_changes(problem_of(model, paths), expected), atol=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayesdeg.DataWarning")  # cracks are not straight
@pytest.mark.parametrize(
    ("name", "text", "settings"),
    [
        ("linear", "a + b * t", {}),
        thorough("power", "a + b * t ** c", {}),
        thorough("exponential", "a * exp(b * t)", {"positive": ["a", "b"]}),
        thorough("paris", "a * (1 - c * b * t) ** (-1 / c)", {"positive": ["a", "b"]}),
    ],
)
def test_built_in_paths_written_out(name, text, settings):
    transform = None if name in ("linear", "power") else "log"
    fits = [
        bd.ParametricPathModel(name, transform=transform).fit(cracks(), **QUIET),
        bd.ParametricPathModel(text, transform=transform, **settings).fit(cracks(), **QUIET),
    ]
    built_in, written = (fit.failure_time(1.6).quantile([0.1, 0.5]) for fit in fits)
    np.testing.assert_allclose(built_in["estimate"], written["estimate"], rtol=0.02)
    np.testing.assert_allclose(built_in, written, rtol=0.05)  # the draws fix the ends less well
    left = [fit.remaining_life(1.6).summary().loc["15":, "median"] for fit in fits]
    np.testing.assert_allclose(*left, rtol=0.03, atol=0.001)


def knee(t, start, rate, extra, at):
    return start + rate * t - 40 * extra * np.logaddexp(0, (t - at) / 40)


# The formula; its true curve; the medians and the sds of the coefficients' logs, with their signs;
# the end of the test, the noise and the threshold.
TRUTHS = {
    LEVELLING: (levelling, [10, 800], [0.1, 0.2], 2000, 0.15, 6),
    "a - b * sqrt(t)": (lambda t, a, b: a - b * t**0.5, [100, 0.2], [0.01, 0.1], 1e4, 0.5, 80),
    "top * logistic((t - middle) / 4)": (
        lambda t, top, middle: top * expit((t - middle) / 4),
        *([0.005, 30], [0.1, 0.15], 60, 1e-4, 0.003),
    ),
    "knee": (knee, [1, -1e-4, 1e-3, 600], [0.01, 0.1, 0.2, 0.12], 1000, 0.004, 0.8),
    "levelling": (lambda t, *c: 50 - levelling(t, *c), [10, 800], [0.1, 0.2], 2000, 0.15, 44),
    "logarithm": (lambda t, b, s: b * np.log1p(t / s), [2, 30], [0.15, 0.3], 1000, 0.1, 7),
}


@pytest.mark.slow
@pytest.mark.parametrize("text", [text if text == LEVELLING else thorough(text) for text in TRUTHS])
def test_a_known_truth(text):
    curve, medians, sds, end, noise, threshold = TRUTHS[text]
    rng = np.random.default_rng(0)
    # The tested units have exactly the population's moments, so that no luck of the draw enters.
    normals = rng.standard_normal((30, len(sds)))
    normals = np.linalg.qr(normals - normals.mean(axis=0))[0] * np.sqrt(29)
    tested, population = (
        (medians * np.exp(sds * z)).T for z in (normals, rng.standard_normal((4000, len(sds))))
    )
    paths = paths_from(curve, tested, end, noise, from_zero=text in ("levelling", "logarithm"))
    fit = bd.ParametricPathModel(text).fit(paths, **QUIET)
    ages = np.linspace(0, 5 * end, 2001)
    levels = curve(ages, *population[:, :, None])
    crossed = np.sign(threshold - levels[0, 0]) * (levels - threshold) >= 0
    true = np.quantile(np.where(crossed.any(axis=1), ages[crossed.argmax(axis=1)], 1e9), [0.1, 0.5])
    found = fit.failure_time(threshold).quantile([0.1, 0.5], level=0.5)
    assert fit.diagnostics.ok
    assert (np.abs(found["estimate"] - true) < found["upper"] - found["lower"]).all()
    np.testing.assert_allclose(found["estimate"], true, rtol=0.08)
    assert fit.summary().loc["sigma", "estimate"] == pytest.approx(noise, rel=0.15)


@pytest.mark.parametrize("threshold", [6, 9.5, lambda t: 8 - t / 500])
def test_cdf_equals_simulation_though_some_never_fail(threshold):
    fit, rng = levelling_fit(), np.random.default_rng(0)
    draws = fit.idata["posterior"]
    mean, sd = (draws[name].values.reshape(-1, 2) for name in ("mean", "sd"))
    rho = draws["correlation"].values.reshape(-1)
    one, other = rng.standard_normal((2, 50, len(rho)))
    top = np.exp(mean[:, 0] + sd[:, 0] * one)
    scale = np.exp(mean[:, 1] + sd[:, 1] * (rho * one + np.sqrt(1 - rho**2) * other))
    ages = [500, 700, 1000, 2500, 6000]
    limit = threshold if callable(threshold) else lambda t: threshold
    simulated = [np.mean(levelling(age, top, scale) >= limit(age)) for age in ages]
    found = fit.failure_time(threshold).cdf(ages)["estimate"]
    np.testing.assert_allclose(found, simulated, atol=0.008)


def test_a_young_unit_equals_brute_force():
    fit, young = levelling_fit(), levelling_paths(units=1, seed=5).until(400)
    law, rng = fit.law, np.random.default_rng(0)
    terms = law.mean + np.einsum("dkl,ndl->ndk", law.root, rng.standard_normal((200, 4000, 2)))
    top, scale = np.exp(law.scales.shift + terms).T
    errors = young.value - levelling(young.time, top[..., None], scale[..., None])
    weights = softmax(-np.sum(errors**2, axis=-1) / (2 * law.noise.sigma**2), axis=1).ravel()
    lives = (-scale * np.log(np.maximum(1 - 6 / top, 1e-9))).ravel()
    order = np.argsort(lives)
    expected = np.interp([0.05, 0.5, 0.95], np.cumsum(weights[order]) / 4000, lives[order])
    found = fit.remaining_life(6, young).quantile([0.05, 0.5, 0.95]).iloc[0] + young.ages[0]
    np.testing.assert_allclose(found, expected, rtol=0.02)


@pytest.mark.slow
@pytest.mark.thorough
def test_a_common_coefficient_for_new_units_in_a_classical_fit_and_saved(tmp_path):
    tops = np.random.default_rng(1).lognormal(np.log(10), 0.1, 12)
    paths = paths_from(levelling, [tops, np.full(12, 800)], 1000, 0.1)
    model = bd.ParametricPathModel(LEVELLING, common=["scale"], guess={"scale": 500})
    fit, classical = model.fit(paths, **QUIET), model.fit_classical(paths, bootstrap=60, **QUIET)
    table = bd.compare_estimates(fit, classical, threshold=7)
    assert list(table.index[:2]) == ["B10", "median life"]
    assert table.loc["typical[scale]", "estimate"] == pytest.approx(800, rel=0.05)
    rows = table.loc[["B10", "median life", "typical[top]", "typical[scale]"]]
    np.testing.assert_allclose(rows["estimate_classical"], rows["estimate"], rtol=0.03)
    widths = (rows["upper_classical"] - rows["lower_classical"]) / (rows["upper"] - rows["lower"])
    assert widths.between(0.5, 1.5).all()

    own, new = (fit.remaining_life(8, units).quantile([0.1, 0.9]) for units in (None, paths))
    np.testing.assert_allclose(new + 1000, own + 1000, rtol=0.02)
    for one in (fit, classical):
        one.save(tmp_path / "fit.nc")
        again = bd.load(tmp_path / "fit.nc")
        assert again.model == model
        pd.testing.assert_frame_equal(*(f.failure_time(7).quantile(0.1) for f in (one, again)))


@pytest.mark.slow
def test_units_of_measurement_do_not_matter():
    other = bd.ParametricPathModel(LEVELLING).fit(changed(levelling_paths(), 1e-5, -1e4), **QUIET)
    np.testing.assert_allclose(
        other.failure_time(-6e4).quantile([0.1, 0.5]) * 1e5,
        levelling_fit().failure_time(6).quantile([0.1, 0.5]),
        rtol=0.03,
    )


@pytest.mark.slow
@pytest.mark.parametrize("is_stepped", [thorough(False), True])
def test_under_stress(is_stepped):
    rng, hours = np.random.default_rng(0), np.linspace(100, 1200, 12)
    top, scale = rng.lognormal(np.log([[10], [3000]]), [[0.05], [0.1]], (2, 24))[..., None]
    load = np.repeat([2.0, 3, 4], 8)[:, None] + is_stepped * (hours > 600)
    value = levelling(np.cumsum(100 * load**1.5, axis=1), top, scale) + rng.normal(
        0, 0.1, load.shape
    )
    columns = {"unit": np.repeat(range(24), 12), "hours": np.tile(hours, 24)}
    table = pd.DataFrame(columns | {"load": load.ravel(), "y": value.ravel()})
    paths = bd.read_paths(table, unit="unit", time="hours", value="y", stress="load")
    fit = bd.ParametricPathModel(LEVELLING, acceleration="power").fit(paths, **QUIET)
    assert (
        fit.summary(0.99).loc["beta[load]", "lower"]
        < 1.5
        < fit.summary(0.99).loc["beta[load]", "upper"]
    )
    life = fit.failure_time(5, stress=1).quantile(0.5, level=0.99).iloc[0]
    assert life["lower"] < 3000 * np.log(2) < life["upper"] < 2 * life["lower"]


@pytest.mark.slow
def test_among_the_candidates_of_auto_model(tmp_path):
    candidates = [bd.ParametricPathModel(LEVELLING), bd.ParametricPathModel("linear")]
    fit = bd.AutoModel(candidates).fit(levelling_paths(), **QUIET)
    assert "top" in fit.candidates.index[0]
    assert fit.candidates["weight"].iloc[0] > 0.8
    fit.save(tmp_path / "fit.nc")
    found, alone = (
        f.failure_time(6).quantile(0.5) for f in (bd.load(tmp_path / "fit.nc"), levelling_fit())
    )
    assert found.iloc[0, 0] == pytest.approx(alone.iloc[0, 0], rel=0.06)
