"""Programs written against a release keep working, and keep their answers.

``record.py`` pins a release. Never record one again: where a wrong result is corrected, list the
question in ``CORRECTED``, and test the right value elsewhere.
"""

import functools
import json
import re

import numpy as np
import pytest

from tests.compatibility import observe
from tests.compatibility.questions import CASES

each_release = pytest.mark.parametrize(
    "release", sorted(observe.RELEASED.iterdir()), ids=lambda path: path.name
)

# Optimisers stop at slightly different points under other versions of SciPy and BLAS.
TOLERANCE = {"posterior": 1e-9, "classical": 1e-3, "stan": 1e-3}
MONTE_CARLO_ERRORS = 6  # each of which was estimated from 11 seeds

# Every classical fit of 73104c1 had these three, which raised where the model had no such answer.
ONLY_RAISED = {
    "ADDTModel.fit_classical()::remaining_life",
    "CumulativeExposureModel.fit_classical()::predict_level",
    *(
        f"CovariateModel.fit_classical()::{name}"
        for name in ("failure_time", "remaining_life", "predict_level")
    ),
}

# Patterns of "fixture kind question", and how far each may have moved, as a share of the answer's
# largest value. With None only its labels are held.
CORRECTED = {
    # SEMOR's bootstrap draws frailties from the kernel estimate.
    r"FrailtyModel-1 classical fit\.(summary|failure_time)": 0.4,
    # Bands carry the error of the mean curve.
    r"fpca-falling-1 classical fit\.mean": 0.02,
    # A point estimate's CDF is integrated more finely.
    r"(ParametricPathModel|parametric-paris)-1 classical fit\.failure_time": 0.01,
    # A formula's crossing is exact, and no longer interpolated on a grid.
    r"(ParametricPathModel|parametric-paris)-1 posterior fit\.remaining_life": 0.002,
    # Life under a Brownian residual is the first crossing.
    r"frailty-brownian-1 posterior fit\.failure_time": 0.02,
    # Simulated in another order. The pinned sd is 0 where every recorded seed reached 1.
    r"GeneralPathModel-1 posterior fit\.failure_time\(limit, future=weather.*(cdf|reliab)": 0.05,
    # The mean includes the far tail.
    r"(CumulativeExposureModel|exposure-truncated)-1 posterior fit\.failure_time.*mean": 1e-5,
    # Predictions are calibrated by the bootstrap.
    r"(CumulativeExposureModel|exposure-truncated)-1 classical fit\.remaining_life": None,
}
UNREAD = {"seen"}  # which the program now works out itself
# Stan data that guide the sampler and leave the posterior alone, so that a release may change them.
GUIDES = {
    "guess",
    "guess_root",
    "guess_sd",
    "middle",
    "axes",
    "polynomial",
    "slope_axes",
    "slope_pull",
}
GUIDES |= {"target_accept", "dense"}


def pinned(release, name):
    return json.loads((release / f"{name}.json").read_text(encoding="utf-8"))


def accepts(now, before):
    """Say whether every call that fitted the signature ``before`` still means the same."""
    required = {q[0] for q in before if len(q) == 2}
    now = [p[:2] if p[0] in required else p for p in now]  # it may have gained a default
    kept = [p for p in now if p[0] in {q[0] for q in before}]
    added = [p for p in now if p not in kept]
    positional = [[p for p in each if p[1] == "POSITIONAL_OR_KEYWORD"] for each in (now, before)]
    return (
        sorted(kept) == sorted(before)
        and positional[0][: len(positional[1])] == positional[1]
        and all(len(p) == 3 or p[1].startswith("VAR") for p in added)
    )


@pytest.mark.parametrize(
    "now",
    [
        [["b", "POSITIONAL_OR_KEYWORD"]],
        [["a", "KEYWORD_ONLY"]],
        [["a", "POSITIONAL_OR_KEYWORD"], ["b", "KEYWORD_ONLY"]],
        [["b", "POSITIONAL_OR_KEYWORD", "1"], ["a", "POSITIONAL_OR_KEYWORD"]],
    ],
)
def test_a_breaking_signature_is_noticed(now):
    assert not accepts(now, [["a", "POSITIONAL_OR_KEYWORD"]])


@each_release
def test_names_and_signatures(release):
    objects, broken = observe.public_objects(), {}
    for name, before in pinned(release, "interface").items():
        if name in ONLY_RAISED:
            continue
        owner, *members = name.split("::")
        with observe.quietly():
            now = observe.parameters_of(functools.reduce(getattr, members, objects[owner]))
        # A method that took anything and passed it on is pinned by the answers.
        passed_on = before and all(kind.startswith("VAR") for _, kind, *_ in before)
        if before is not None and not passed_on and not accepts(now, before):
            broken[name] = (before, now)
    assert not broken


@each_release
def test_flags(release):
    now, before = observe.flags(), pinned(release, "flags")
    for name, flag in before.items():
        assert set(flag.pop("choices")) <= set(now[name].pop("choices")), name
        assert now[name].pop("required") <= flag.pop("required"), name
        assert now[name] == flag, name
    commands = {name.rpartition(" ")[0] for name in before}
    added = [name for name in now.keys() - before if name.rpartition(" ")[0] in commands]
    assert not [name for name in added if now[name]["required"]]


def assert_close(values, before, tolerance, name, allowance=0.0):
    values, before = observe.thinned(values), np.array(before)
    size = np.abs(before[np.isfinite(before)]).max(initial=0)
    with np.errstate(invalid="ignore"):
        close = np.abs(values - before) <= tolerance * (np.abs(before) + 1e-3 * size) + allowance
    same = (values == before) | (np.isnan(values) & np.isnan(before)) | np.isinf(allowance)
    assert (same | (close & np.isfinite(before))).all(), f"{name}: {values} for {before}"


@pytest.mark.slow
@each_release
@pytest.mark.parametrize("verb", ["fit", "prior_predictive"])
def test_stan_data(release, verb):
    for stem, arrays in pinned(release, f"stan-{verb}").items():
        now = observe.stan_data(stem, verb)
        for name in arrays.keys() - GUIDES - UNREAD:
            if not name.startswith("start "):  # of a chain
                floor = 1e-9 + 1e-4 * np.abs(arrays[name]).max(initial=0)
                # FPCA's smoothing stops early, on gradients by differences, so rounding moves it.
                tolerance = TOLERANCE["stan"] * (10 if "FPCA" in stem else 1)
                assert_close(now[name], arrays[name], tolerance, f"{stem} {name}", floor)


@pytest.mark.slow
@each_release
@pytest.mark.parametrize(
    ("stem", "kind"),
    [(s, k) for s in CASES for k in ("posterior", "classical") if observe.questions(s, k)],
)
def test_answers(release, stem, kind):
    now = observe.answers(stem, kind)
    for question, before in pinned(release, f"{stem}-{kind}").items():
        labels, values = now[question]
        assert labels == before["labels"], question
        asked = f"{stem} {kind} {question}"
        moved = next((share for one, share in CORRECTED.items() if re.match(one, asked)), 0.0)
        # An answer has no size where even that depends on the simulation.
        if before["size"] is not None and moved is not None:
            assert len(values) == before["size"], question
            largest = np.abs(np.nan_to_num(before["values"], posinf=0, neginf=0)).max(initial=0)
            allowance = MONTE_CARLO_ERRORS * np.array(before.get("sd", 0.0)) + moved * largest
            assert_close(values, before["values"], TOLERANCE[kind], question, allowance)
