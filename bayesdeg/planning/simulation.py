"""Check a plan's large-sample precision against simulated tests that are refitted."""

from __future__ import annotations

from collections import Counter
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from bayesdeg.errors import ConvergenceWarning, EngineError, collecting_warnings, warn
from bayesdeg.numerics.arrays import Floats, Ints
from bayesdeg.numerics.intervals import quantiles, tails
from bayesdeg.numerics.seeds import stream
from bayesdeg.parallel import run_tasks
from bayesdeg.planning.experiment import Experiment, Preposterior, expected
from bayesdeg.planning.plan import Plan
from bayesdeg.planning.values import experiment_of

_BATCH = 5  # tests in a task
_DRAWS = 1000  # of each refit


@dataclass(frozen=True)
class Simulation:
    """Tests of one plan. Each has its own seed, so workers do not matter."""

    experiment: Experiment
    plan: Plan
    draws: Ints  # those that may be the truth
    is_classical: bool
    level: float
    seed: int

    def summary(
        self, name: object, count: int, target: float | None, executor: Executor | None
    ) -> dict[str, float]:
        """Run the tests, and return the columns that they add to a comparison."""
        batches = [range(first, min(first + _BATCH, count)) for first in range(0, count, _BATCH)]
        done = run_tasks(self.run, batches, executor, f"Simulating {name}")
        results = [one for batch in done for one in batch]
        reasons = Counter(one for one in results if isinstance(one, str))
        columns: dict[str, float] = {"failed": reasons.total()}
        if reasons:
            warn(
                f"{reasons.total()} of {count} simulated tests of {name!r} gave no estimate, so "
                f"the rest flatter the plan. Most often: {reasons.most_common(1)[0][0]}",
                ConvergenceWarning,
            )
        if count - reasons.total() < 2:
            return columns
        truth, estimate, lower, upper = np.array([r for r in results if not isinstance(r, str)]).T
        with np.errstate(invalid="ignore", over="ignore"):
            if self.is_classical:
                low, high = quantiles(estimate - truth, tails(self.level))
                precision = np.exp((high - low) / 2)
            else:
                precision = np.exp(expected(np.nan_to_num((upper - lower) / 2, nan=np.inf)))
        found = {"simulated_precision": precision}
        if target is not None:
            usable = len(self.draws) / len(self.experiment.theta)
            found["simulated_p_demonstrate"] = usable * np.sum(lower > np.log(target)) / count
        return found | {"coverage": np.mean((lower <= truth) & (truth <= upper))} | columns

    def run(self, numbers: range) -> list[Floats | str]:
        """Return each test's true log life, estimate and interval, or the reason it has none."""
        results: list[Floats | str] = []
        for number in numbers:
            rng = stream(self.seed, "plan", str(number))
            draw = int(rng.choice(self.draws))
            try:
                with collecting_warnings():
                    results.append(np.r_[self.experiment.lives[draw], self._refit(draw, rng)])
            except (ValueError, RuntimeError, EngineError) as error:
                results.append(str(error))
        return results

    def _refit(self, draw: int, rng: np.random.Generator) -> Floats:
        """Return the estimate and its interval: the posterior's, or else Wald's."""
        model = self.experiment.model
        data = self.experiment.simulate(draw, self.plan, rng)
        fit = model.fit_classical if self.is_classical else model.fit
        refit = fit(data, seed=int(rng.integers(2**31)), progress=False)
        found = experiment_of(refit, self.experiment.goal, _DRAWS)
        if not self.is_classical:
            lives = np.nan_to_num(found.lives, nan=np.inf, posinf=1e100, neginf=-1e100)
            return quantiles(lives, [0.5, *tails(self.level)])
        information = found.information(self.plan)(self.plan.counts)
        z = ndtri(tails(self.level)[1])
        half = Preposterior.of(found, False).log_precisions(information, z)
        if not np.isfinite(half).any():
            raise ValueError("The life is estimated as 0 or endless, or is not identified.")
        return found.lives + half * np.array([0, -1, 1])
