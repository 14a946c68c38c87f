"""Run a classical estimator and its bootstrap, and dress the results as fits."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol, TypedDict

import numpy as np
import xarray as xr

from bayesdeg._version import __version__
from bayesdeg.errors import ConvergenceWarning, check_count, check_keywords, warn
from bayesdeg.models.classical_fit import ClassicalFit
from bayesdeg.models.fit import Fit
from bayesdeg.models.model import Model
from bayesdeg.models.record import Record
from bayesdeg.models.sampling import Labelled, posterior_of
from bayesdeg.parallel import run_tasks
from bayesdeg.seeds import resolve_seed, stream

_COPIES = 1000  # of the point estimate, as draws for predictions that simulate
_BATCH = 20  # replicates in a task


class BootstrapOptions(TypedDict, total=False):
    """The keywords that every model's ``fit_classical`` takes."""

    bootstrap: int
    seed: int | None
    executor: Executor | None
    progress: bool


class Resampler(Protocol):
    """An estimator with its data."""

    def replicate(self, fit: Any, rng: np.random.Generator) -> Any:
        """Estimate again from one bootstrap sample."""


@dataclass(frozen=True)
class Estimated:
    """A point estimate, with all that a bootstrap and predictions need."""

    method: str
    resampler: Resampler
    estimate: Any
    label: Callable[[Callable[[str], np.ndarray]], Labelled]  # from (1, draw, ...) by attribute
    saved: dict[str, Any]  # coordinates, constants and data
    bias_corrected: bool = False
    log_likelihood: float | None = None
    selection: Any = None  # a table of the AIC of each candidate


def classical_fit(
    model: Model,
    kind: type[Fit],
    found: Estimated,
    options: BootstrapOptions,
    wrapper: type[ClassicalFit] = ClassicalFit,
) -> ClassicalFit:
    """Bootstrap if asked, and return the result."""
    check_keywords(options, BootstrapOptions.__annotations__)
    count, seed = options.get("bootstrap", 0), resolve_seed(options.get("seed"))
    check_count("bootstrap", count, 0)
    batches = [range(first, min(first + _BATCH, count)) for first in range(0, count, _BATCH)]
    task = partial(_replicates, found.resampler, found.estimate, seed)
    bar = bool(count and options.get("progress", True))
    results = [
        one
        for batch in run_tasks(task, batches, options.get("executor"), "Bootstrap" if bar else None)
        for one in batch
    ]
    good = [result for result in results if not isinstance(result, str)]
    if len(good) < count:
        reasons = Counter(result for result in results if isinstance(result, str))
        warn(
            f"{count - len(good)} of {count} bootstrap replicates failed and are left out, so the "
            f"intervals may be too narrow. Most often: {reasons.most_common(1)[0][0]}",
            ConvergenceWarning,
        )

    def as_fit(estimates: list[Any]) -> Fit:
        labelled = found.label(lambda name: np.array([[_attribute(e, name) for e in estimates]]))
        run = {
            "seed": seed,
            "prior_only": False,
            "engine": "classical",
            "versions": {"bayesdeg": __version__},
        }
        posterior = posterior_of(labelled, found.saved["coords"])
        return kind(
            model,
            Record(posterior, xr.Dataset(), found.saved["constants"], found.saved["data"], {}, run),
        )

    return wrapper(
        found,
        as_fit([found.estimate] * _COPIES),
        as_fit(good) if len(good) > 1 else None,
        count,
        count - len(good),
    )


def _attribute(estimate: Any, name: str) -> Any:
    for part in name.split("."):
        estimate = getattr(estimate, part)
    return estimate


def _replicates(resampler: Resampler, estimate: Any, seed: int, numbers: range) -> list[Any]:
    """Return each replicate's estimate, or the reason why it has none."""
    results = []
    for number in numbers:
        try:
            results.append(resampler.replicate(estimate, stream(seed, "bootstrap", str(number))))
        except (ValueError, RuntimeError) as error:  # NumPy's and SciPy's failures are these too
            results.append(str(error))
    return results
