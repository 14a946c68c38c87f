import numpy as np
import pytest

from bayesdeg.engine import Job, sample
from bayesdeg.engine.interface import program_names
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
