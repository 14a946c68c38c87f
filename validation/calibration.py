"""Simulation-based calibration: the rank of a prior draw among its posterior's is uniform."""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from bayesdeg.engine import Draws, Job, sample
from bayesdeg.numerics.seeds import stream
from validation.programs import CASES, Values
from validation.runner import Rows

_RANKS = 100  # 99 posterior draws, thinned
_THIN = 4
_PRIOR_DRAWS, _PRIOR_THIN = 1000, 10


def _like(numbers: Any, default: Any) -> np.ndarray:
    """Put a prior's two numbers in the place of the default's. An sd's has a third."""
    prior = np.array(default, float)
    prior[..., :2] = numbers
    return prior


def _sample(program: str, changes: Values, seed: int, draws: int) -> Draws:
    case = CASES[program]()
    data = case.problem.stan_data | {
        f"prior_{k}": _like(v, case.problem.stan_data[f"prior_{k}"]) for k, v in case.priors.items()
    }
    start = case.problem.start(stream(seed, "start")) | case.starts(data | changes)
    return sample(
        Job(
            case.problem.program,
            data | changes,
            [start],
            seed,
            draws,
            300,
            0.95,
            text=case.problem.text,
        )
    )


@cache
def _prior(program: str) -> Values:
    case = CASES[program]()
    unguided = {name: 0 * case.problem.stan_data[name] for name in case.guides}
    return _sample(
        program, unguided | {"use_likelihood": 0}, 0, _PRIOR_DRAWS * _PRIOR_THIN
    ).variables


def ranks(program: str, number: int) -> Rows:
    """Simulate from one prior draw, and rank it among the draws of its posterior."""
    case = CASES[program]()
    truth = {name: values[0, number * _PRIOR_THIN] for name, values in _prior(program).items()}
    draws = _sample(
        program, case.simulate(truth, stream(number, "data")), number + 1, (_RANKS - 1) * _THIN
    )
    return [
        {
            "parameter": name,
            "rank": int(
                np.sum(
                    draws.variables[name][0, ::_THIN].reshape(_RANKS - 1, -1)[:, 0]
                    < np.ravel(truth[name])[0]
                )
            ),
            "divergent": float(draws.statistics["diverging"].any()),
        }
        for name in case.tracked
    ]


def summarise(rows: pd.DataFrame) -> dict[str, object]:
    """Test each parameter's ranks for uniformity in ten bins."""
    p = rows.groupby("parameter")["rank"].apply(
        lambda r: stats.chisquare(np.bincount(r * 10 // _RANKS, minlength=10)).pvalue
    )
    return {
        "Parameters": len(p),
        "Smallest p": f"{p.min():.3f} (`{p.idxmin()}`)",
        "Adjusted p": min(1.0, len(p) * p.min()),
        "Ranks in the middle 90%": rows["rank"].between(5, 94).mean(),
        "Runs with a divergence": rows["divergent"].mean(),
    }
