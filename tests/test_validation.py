import numpy as np
import pytest

from bayesdeg.engine import Job, sample
from bayesdeg.engine.interface import program_names
from validation import __main__ as command
from validation.programs import CASES


def test_every_program_is_calibrated():
    """The state-space posterior is approximate, so a study of its coverage stands in."""
    assert {name.partition(",")[0] for name in CASES} == set(program_names()) - {"state_space"}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_each_calibration_case_simulates_data_for_its_program(name):
    case, rng = CASES[name](), np.random.default_rng(0)
    data, start = case.problem.stan_data, case.problem.start(rng)
    draws = sample(Job(case.problem.program, data, [start], 1, 8, 20, 0.8)).variables
    simulated = case.simulate({name: values[0, -1] for name, values in draws.items()}, rng)
    assert simulated
    assert simulated.keys() <= data.keys()
    assert set(case.tracked) <= draws.keys()


def test_a_study_is_cached_for_its_own_part_alone(tmp_path, monkeypatch):
    monkeypatch.setattr(command, "_ROOT", tmp_path)

    def found(part, value):
        studies = {"Lasers": lambda _: [{"value": value}]}
        return command.Runs(part, 1, None).once(studies)["Lasers"]["value"].item()

    assert [found("populations", 1), found("published", 2), found("populations", 3)] == [1, 2, 1]
