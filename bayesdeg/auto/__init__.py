"""A weighted mixture of path models, which earn their weights on readings they have not seen."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import xarray as xr

from bayesdeg.auto.fit import AutoFit
from bayesdeg.auto.mixture import MixtureLaw, Part, Rescaling
from bayesdeg.auto.selection import Selection, select
from bayesdeg.conditions.groups import Grouping
from bayesdeg.core.mixture import share_out
from bayesdeg.core.model import model_named
from bayesdeg.core.parameters import Parameter
from bayesdeg.core.problem import Problem
from bayesdeg.core.record import Context, Record
from bayesdeg.core.sampling import SamplerOptions
from bayesdeg.data import Paths
from bayesdeg.engine import choose_engine
from bayesdeg.errors import DataError
from bayesdeg.models.fpca import FPCAModel
from bayesdeg.models.frailty import FrailtyModel
from bayesdeg.models.parametric import ParametricPathModel
from bayesdeg.models.process import ProcessModel
from bayesdeg.models.state_space import StateSpaceModel
from bayesdeg.numerics.transforms import TRANSFORMS
from bayesdeg.paths.fit import ClassicalPathFit
from bayesdeg.paths.model import PathModel, StressModel
from bayesdeg.paths.population import like_fitted_units
from bayesdeg.paths.stress.clock import PilotClock
from bayesdeg.paths.trials import sample_of
from bayesdeg.version import __version__

MOST_UNITS = 500  # from which the candidates learn; a larger fleet is sampled

_CANDIDATES: tuple[PathModel, ...] = (
    StateSpaceModel(),
    StateSpaceModel(transform="log"),
    FPCAModel(),
    FPCAModel(transform="log"),
    FrailtyModel(),
    ProcessModel(),
    ProcessModel("gamma", time_scale="power"),
    ParametricPathModel("power"),
    ParametricPathModel("paris", transform="log"),
)


@dataclass(frozen=True)
class AutoModel(StressModel[AutoFit, ClassicalPathFit]):
    """Several models of repeated readings, weighted by how well they forecast held-out ones.

    ``fit(paths)`` takes the readings of at least three units, and needs no threshold and no
    failures. It also takes ``executor``, which runs the candidates; the results do not depend on
    it. The sampler's options are for the candidates that earn a weight. There is no classical fit.
    Of over 500 units the candidates learn from a sample, and the printout says so.

    Parameters
    ----------
    candidates : list of models, optional
        Any that fit ``Paths`` without covariates, each with its own settings and priors. By default
        the state-space, FPCA, frailty, process and parametric models, some on the log scale too.
    transform : {None, "log", "log10"}
        Put every default candidate on this scale.
    direction : {"increasing", "decreasing"}, optional
        By default, the way that the readings end up going.
    acceleration : str or dict, optional
        As for ``FrailtyModel``. It holds for every candidate.

    Examples
    --------
    >>> import bayesdeg as bd
    >>> paths = bd.datasets.simulate_frailty(units=6, seed=1).paths
    >>> fit = bd.AutoModel([bd.StateSpaceModel(), bd.ProcessModel()]).fit(paths, seed=1)
    >>> list(fit.candidates)
    ['weight', 'score', 'coverage', 'diagnostics', 'note']
    """

    candidates: Sequence[PathModel] | None = None

    fit_class = AutoFit
    extrapolation = (
        "Each candidate continues the paths in its own way, and the intervals span them."
    )

    def __post_init__(self) -> None:
        if self.priors:
            raise ValueError(
                "AutoModel has no priors of its own. Give them to its candidates, as in "
                "AutoModel([StateSpaceModel(priors=...), ...])."
            )
        if self.candidates is not None:
            object.__setattr__(self, "candidates", _check_candidates(self.candidates))
            if self.transform is not None:
                raise ValueError("With candidates of your own, give each its own transform.")
        super().__post_init__()

    def parameters(self) -> dict[str, Parameter]:
        """Return nothing: the parameters are the candidates'."""
        return {}

    def problem(self, paths: Paths, use_likelihood: bool) -> Problem:
        """Refuse, as only a prior would need this."""
        raise ValueError(
            "AutoModel has no prior of its own, since the data set its weights. Ask one of its "
            "candidates for prior_predictive."
        )

    def run(
        self, paths: Paths, options: SamplerOptions, *, executor: Executor | None = None
    ) -> Record:
        """Try, weigh and fit the candidates."""
        sample = sample_of(paths, MOST_UNITS)
        clock = self.pilot_clock(sample, "any", may_turn=True)  # which checks any stresses
        scaling = clock.scaling
        direction = "increasing" if scaling.sign > 0 else "decreasing"
        models: dict[str, PathModel] = {}
        for model in self._models(paths):
            if model.direction not in (None, direction):
                raise DataError(
                    f"The readings are taken as {direction}, but the candidate {model.describe()} "
                    "says otherwise. Give the direction to AutoModel itself."
                )
            label = model.describe()  # candidates may differ in their priors alone
            label += f" #{len(models) + 1}" if label in models else ""
            models[label] = self._as_fitted(model, direction)
        # Unless one is named, the engine is that which has no programs to compile.
        options = options | {"engine": choose_engine(options["engine"], "laplace").name}
        selection = select(models, paths, sample, scaling.sign, options, executor)
        record = _record(selection, paths, clock, options)
        if sample is paths:
            return record
        return replace(record, run=record.run | {"sample_units": len(sample.units)})

    def law(self, record: Record) -> MixtureLaw:
        """Return the members' laws, each with its share of the draws."""
        owner = record.draws("member")
        own_draw = record.draws("member_draw").astype(np.intp)
        shared = TRANSFORMS[self.transform]
        sign = int(record.constants["sign"])
        parts = []
        for member, (model, own) in enumerate(self.members(record).values()):
            rows = np.flatnonzero(owner == member)
            if rows.size:
                scale = Rescaling(shared, TRANSFORMS[model.transform], sign)
                law = like_fitted_units(model.law(own), model, own)
                parts.append(Part(member, law.take(own_draw[rows]), scale, rows))
        return MixtureLaw(tuple(parts), is_from_sample="sample_units" in record.run)

    def members(self, record: Record) -> dict[str, tuple[PathModel, Record]]:
        """Return the candidates that have a weight, with their records."""
        members = {}
        for saved, own in zip(record.run["members"], record.members, strict=True):
            # The defaults may change between releases, so a fit keeps those that it used.
            model = self.candidates[saved["position"]] if self.candidates else _decoded(saved)
            model = self._as_fitted(model, saved["settings"]["direction"])
            members[saved["label"]] = model, own
        return members

    def describe(self) -> str:
        """Write the call that makes this model."""
        if self.candidates is None:
            return super().describe()
        candidates = ", ".join(one.describe() for one in self.candidates)
        settings = {"direction": self.direction, "acceleration": self.acceleration}
        given = "".join(f", {name}={one!r}" for name, one in settings.items() if one is not None)
        return f"AutoModel([{candidates}]{given})"

    def encode(self) -> dict[str, Any]:
        """Write the settings in a form that JSON takes."""
        saved = None if self.candidates is None else [_encoded(one) for one in self.candidates]
        return super().encode() | {"candidates": saved}

    @classmethod
    def decode(cls, settings: Mapping[str, Any]) -> Self:
        """Undo ``encode``."""
        saved = settings["candidates"]
        candidates = None if saved is None else [_decoded(one) for one in saved]
        return super().decode({**settings, "candidates": candidates})

    def _as_fitted(self, candidate: PathModel, direction: str | None) -> PathModel:
        if isinstance(candidate, StressModel):
            return replace(candidate, direction=direction, acceleration=self.acceleration)
        return replace(candidate, direction=direction)

    def _models(self, paths: Paths) -> Iterable[PathModel]:
        if self.candidates is not None:
            return self.candidates
        models = _CANDIDATES
        # A straight line can forecast well, and yet distort the effects on speed.
        if paths.stress is not None or Grouping.of(paths):
            bent = ProcessModel(time_scale="power")
            models = tuple(bent if one == ProcessModel() else one for one in models)
        if self.transform is None:
            return models
        return dict.fromkeys(replace(one, transform=self.transform) for one in models)


def _check_candidates(given: Any) -> tuple[PathModel, ...]:
    if not isinstance(given, Sequence) or isinstance(given, str) or not given:
        raise ValueError(
            f"candidates must be a list such as [StateSpaceModel(), FPCAModel()], not {given!r}."
        )
    for one in given:
        if not isinstance(one, PathModel) or one.conditioned or isinstance(one, AutoModel):
            raise TypeError(
                "A candidate must be a single model of repeated readings that takes no covariates, "
                f"such as FPCAModel(), not {one!r}."
            )
        if isinstance(one, StressModel) and one.acceleration is not None:
            raise ValueError("Give acceleration to AutoModel itself, and not to a candidate.")
    return tuple(given)


def _encoded(model: PathModel) -> dict[str, Any]:
    return {"model": model.saved_name, "settings": model.encode()}


def _decoded(saved: Mapping[str, Any]) -> Any:
    return model_named(saved["model"]).decode(saved["settings"])


def _record(
    selection: Selection, paths: Paths, clock: PilotClock, options: SamplerOptions
) -> Record:
    """Deal the draws out to the members, and keep the members' records whole."""
    positions = np.flatnonzero(selection.weights).tolist()
    members: list[Any] = [selection.candidates[i] for i in positions]
    shape = options["chains"], options["draws"]
    count = shape[0] * shape[1]
    owner = share_out(selection.weights[positions], count)
    own_draw = np.concatenate([np.arange(n) * count // max(n, 1) for n in np.bincount(owner)])
    index = {"chain": np.arange(shape[0]), "draw": np.arange(shape[1])}
    draws = {"member": owner, "member_draw": own_draw}
    run = {
        "seed": options["seed"],
        "prior_only": False,
        "engine": options["engine"],
        "versions": {"bayesdeg": __version__, **members[0].record.run["versions"]},
        "members": [
            {"label": one.label, "position": i, **_encoded(one.model)}
            for i, one in zip(positions, members, strict=True)
        ],
        "candidates": selection.table.to_dict("tight"),
        "held_out": selection.held_out.to_dict("tight"),
    }
    return Record(
        xr.Dataset(
            {name: (tuple(index), one.reshape(shape)) for name, one in draws.items()}, index
        ),
        xr.Dataset(coords=index),
        clock.context(Context({}, xr.Dataset(clock.scaling.constants), {})).constants,
        {"paths": paths.to_dataset()},
        {},
        run,
        members=tuple(one.record for one in members),
    )
