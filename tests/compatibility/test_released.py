"""Programs written against a release keep working, and keep their answers.

Never record a release again. Where a wrong result is mended, ``correct.py`` pins the right one.
"""

import pkgutil

import numpy as np
import pytest

import bayesdeg as bd
from tests.compatibility import observe, pins
from tests.compatibility.correct import correct

each_release = pytest.mark.parametrize("release", pins.RELEASES, ids=lambda path: path.name)

# Every classical fit of 73104c1 had these three, which raised where the model had no such answer.
ONLY_RAISED = {
    "ADDTModel.fit_classical()::remaining_life",
    "CumulativeExposureModel.fit_classical()::predict_level",
    *(
        f"CovariateModel.fit_classical()::{name}"
        for name in ("failure_time", "remaining_life", "predict_level")
    ),
}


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
    objects = observe.public_objects()
    broken = {}
    for name, before in pins.read(release / "interface.json").items():
        if name in ONLY_RAISED:
            continue
        owner, _, member = name.partition("::")
        thing = objects[owner] if owner in objects else pkgutil.resolve_name(owner)
        now = observe.parameters_of(observe.member(thing, member) if member else thing)
        # A method that took anything and passed it on is pinned by the answers.
        passed_on = before and all(kind.startswith("VAR") for _, kind, *_ in before)
        if before is not None and not passed_on and not accepts(now, before):
            broken[name] = (before, now)
    assert not broken


@each_release
def test_flags(release):
    now = observe.flags()
    before = pins.read(release / "flags.json")
    for name, flag in before.items():
        assert set(flag.pop("choices")) <= set(now[name].pop("choices")), name
        assert now[name].pop("required") <= flag.pop("required"), name
        assert now[name] == flag, name
    commands = {name.rpartition(" ")[0] for name in before}
    added = [name for name in now.keys() - before if name.rpartition(" ")[0] in commands]
    assert not [name for name in added if now[name]["required"]]


@pytest.mark.slow
@pytest.mark.parametrize(("stem", "kind"), pins.GROUPS)
def test_answers(stem, kind):
    assert pins.pinned(stem, kind)
    moved = pins.moved(stem, kind)
    assert not moved, "\n".join(f"{question}: {how}" for question, how in moved.items())


@pytest.mark.parametrize(
    ("labels", "values"),
    [
        (["a"], [1.0001, 2, np.inf]),
        (["a"], [1, 2.7, np.inf]),
        (["a"], [1, np.nan, np.inf]),
        (["a"], [1, 2, 1e300]),
        (["a"], [1, 2]),
        (["b"], [1, 2, np.inf]),
    ],
)
def test_a_moved_answer_is_noticed(labels, values):
    pin = {"labels": ["a"], "size": 3, "values": [1, 2, np.inf], "sd": [0, 0.1, 0]}
    assert not pins.difference(["a"], np.array([1, 2.5, np.inf]), pin, 1e-9)
    assert pins.difference(labels, np.array(values), pin, 1e-9)


def test_a_correction_pins_the_new_answer_of_what_it_names(tmp_path, monkeypatch):
    summary = {"labels": ["parameter"], "size": 0, "values": []}
    failed = {"labels": [], "size": 1, "values": [7.0]}
    (tmp_path / "old").mkdir()
    pins.write(
        tmp_path / "old/ADDTModel-2-estimate.json", {"fit.summary()": summary, "fit.failed": failed}
    )
    monkeypatch.setattr(pins, "RELEASES", [tmp_path / "old"])
    monkeypatch.setattr(pins, "CORRECTED", tmp_path)

    correct("ADDTModel-2 estimate", "failed", "None failed.")
    assert list(pins.moved("ADDTModel-2", "estimate")) == ["fit.summary()"]
    now = pins.pinned("ADDTModel-2", "estimate")["fit.failed"]
    assert now == failed | {"values": [0.0], "reasons": ["None failed."]}


def test_an_estimate_that_the_data_do_not_determine_says_so():
    fit = observe.load("GeneralPathModel-1")
    with pytest.warns(bd.DataWarning, match="cannot tell the covariates' effects"):
        fit.model.fit_classical(*observe.inputs(fit))
