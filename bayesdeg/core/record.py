"""Everything that a fit consists of, and the netCDF file that keeps it (docs/saving.md)."""

from __future__ import annotations

import hashlib
import io
import itertools
import json
import sys
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesdeg.core.parameters import decode_priors, encode_priors, stem_of
from bayesdeg.data import Covariates
from bayesdeg.errors import DataError, check_count
from bayesdeg.files import PathLike, replacing
from bayesdeg.numerics.arrays import Floats, Ints, Labelled, spaced
from bayesdeg.numerics.seeds import Streams
from bayesdeg.priors import Prior
from bayesdeg.version import __version__

FORMAT_VERSION = 3  # the newest that can be read

_MARK = "bayesdeg_format_version"
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


@dataclass(frozen=True)
class Context:
    """What a fit keeps beside its draws, whichever way they were made."""

    coords: dict[str, Any]  # the labels of the draws' dimensions
    constants: xr.Dataset
    data: dict[str, xr.Dataset]

    def gather(self, labelled: Labelled) -> xr.Dataset:
        """Join labelled draws into one set."""
        chains, draws = next(iter(labelled.values()))[1].shape[:2]
        index = {"chain": np.arange(chains), "draw": np.arange(draws)}
        arrays = {
            name: ((*index, *dims), values.copy(order="C"))
            for name, (dims, values) in labelled.items()
        }
        return xr.Dataset(arrays, coords=index | self.coords)


@dataclass(frozen=True)
class Estimation:
    """How a classical estimate was made, and its bootstrap."""

    method: str
    bootstrap: int
    failed: int
    bias_corrected: bool
    log_likelihood: float | None
    selection: pd.DataFrame | None
    replicates: xr.Dataset | None  # laid out as a posterior
    aic: float | None = None
    # By parameter, the maximum of the log likelihood with that one held at 0.
    log_likelihood_without: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Record:
    """The outcome of one run, in the user's units.

    A classical fit's ``posterior`` repeats its estimate, so that predictions can simulate from it.
    """

    posterior: xr.Dataset  # (chain, draw, ...); draws of the prior if ``prior_only``
    sample_stats: xr.Dataset
    constants: xr.Dataset  # what the model derived from the data, such as knots
    data: dict[str, xr.Dataset]
    priors: dict[str, Prior]
    run: dict[str, Any]  # the seed, sampler settings, engine and versions
    estimation: Estimation | None = None
    members: tuple[Record, ...] = ()  # of a mixture

    @property
    def prior_only(self) -> bool:
        """Whether the likelihood was switched off."""
        return self.run["prior_only"]

    @property
    def approximate(self) -> bool:
        """Whether the draws come from the Laplace approximation, and not from NUTS."""
        return self.run.get("method") == "laplace"

    @property
    def classical(self) -> bool:
        """Whether the draws are a point estimate, or its bootstrap replicates."""
        return self.run["engine"] == "classical"

    @property
    def bootstrapped(self) -> bool:
        """Whether the draws are bootstrap replicates."""
        return self.classical and self.estimation is None

    @property
    def replicates(self) -> Record | None:
        """A point estimate's bootstrap replicates, if it has any."""
        if self.estimation is None or self.estimation.replicates is None:
            return None
        return replace(self, posterior=self.estimation.replicates, estimation=None)

    @property
    def streams(self) -> Streams:
        """The random streams of all predictions."""
        return Streams(self.run["seed"])

    @cached_property
    def fingerprint(self) -> str:
        """Tells these draws from any other fit's, also after saving."""
        tables = [one.posterior for one in (self, *self.members)]
        firsts = [draws.values[0, :20].tobytes() for table in tables for draws in table.values()]
        return hashlib.sha256(b"".join(firsts)).hexdigest()

    @property
    def count(self) -> int:
        """The number of draws in all chains."""
        return self.posterior.sizes["chain"] * self.posterior.sizes["draw"]

    def pick(self, most: int | None) -> Ints:
        """Spread at most this many draws over the chains. This checks a user's ``draws=``."""
        if most is None:
            return np.arange(self.count)
        check_count("draws", most, 1)
        return spaced(self.count, most)

    def take(self, draws: Ints) -> Record:
        """Keep the draws at these (chain, draw) of their places among all."""
        places = np.divmod(draws, self.posterior.sizes["draw"])
        picked = {
            dim: xr.Variable(("chain", "draw"), x)
            for dim, x in zip(("chain", "draw"), places, strict=True)
        }
        index = {"chain": np.arange(len(draws)), "draw": np.arange(draws.shape[1])}
        posterior, statistics = (
            table.drop_vars(list(index)).isel(picked).assign_coords(index)
            for table in (self.posterior, self.sample_stats)
        )
        return replace(self, posterior=posterior, sample_stats=statistics)

    def draws(self, name: str) -> Floats:
        """Return a variable with its chains joined: (draw, ...)."""
        values = self.posterior[name].values
        return values.reshape(-1, *values.shape[2:])

    def column(self, name: str, absent: float | None = None) -> Floats:
        """Return a scalar as (draw, 1). ``absent`` is its value in a model that lacks it."""
        if absent is not None and name not in self.posterior:
            return np.full((self.count, 1), absent)
        return self.draws(name)[:, None]

    @cached_property
    def elements(self) -> tuple[pd.Index, Floats]:
        """Every parameter's name, as in "beta[UV]", and the draws as (chain, draw, parameter)."""
        names = []
        columns = [np.empty((self.posterior.sizes["chain"], self.posterior.sizes["draw"], 0))]
        for name, values in self.posterior.items():
            labels = itertools.product(*(values[dim].values for dim in values.dims[2:]))
            names += [f"{name}[{', '.join(map(str, at))}]" if at else name for at in labels]
            columns.append(values.values.reshape(*values.shape[:2], -1))
        return pd.Index(names, name="parameter"), np.concatenate(columns, axis=2)

    @property
    def varying(self) -> xr.Dataset:
        """The draws without those that the data fix, on which ArviZ's plots and R-hat fail."""
        return self.posterior[[name for name, v in self.posterior.items() if np.ptp(v.values)]]

    def brief(self, summary: pd.DataFrame) -> pd.DataFrame:
        """Leave the long vectors out of a table by parameter."""
        sizes = {name: values[0, 0].size for name, values in self.posterior.items()}
        sizes |= {"typical": 1}  # a written formula's coefficients, which are its main result
        return summary[[sizes[stem_of(name)] <= 3 for name in summary.index]]

    @cached_property
    def covariates(self) -> Covariates | None:
        """The fitted covariates, if there were any."""
        saved = self.data.get("covariates")
        return None if saved is None else Covariates.from_dataset(saved)

    @property
    def starts(self) -> Floats | None:
        """Each unit's calendar time at age 0, if the fit was given those."""
        return self.data["starts"]["start"].values if "starts" in self.data else None

    def starts_of(self, units: Sequence[str]) -> dict[str, float] | None:
        """Return the starts as a user gives them."""
        return None if self.starts is None else dict(zip(units, self.starts.tolist(), strict=True))


def saved_conditions(covariates: Covariates | None, starts: Floats | None) -> dict[str, xr.Dataset]:
    """Lay out covariates and starts as a record's data."""
    data = {} if covariates is None else {"covariates": covariates.to_dataset()}
    return data if starts is None else data | {"starts": xr.Dataset({"start": ("unit", starts)})}


def write_record(path: PathLike, model: str, settings: dict[str, Any], record: Record) -> None:
    """Save a fit atomically, in the oldest version that can hold it."""
    header = {_MARK: _oldest_version(record), "model": model, "settings": json.dumps(settings)}
    groups = _groups(record, "")
    groups["/"].attrs |= header
    # Checksums turn a damaged block into an error, where it would have given wrong draws.
    encoding = {
        group: {
            name: {"zlib": True, "complevel": 1, "fletcher32": True}
            for name, values in table.data_vars.items()
            if values.ndim and values.size
        }
        for group, table in groups.items()
    }
    # HDF5 crashes the process if a write of its own fails, so it writes to memory.
    image = io.BytesIO()
    # With a Dask client open, xarray would ask its cluster to lock that memory.
    dask = sys.modules.get("dask")
    with dask.config.set(scheduler="synchronous") if dask else nullcontext():
        xr.DataTree.from_dict(groups).to_netcdf(image, engine="h5netcdf", encoding=encoding)
    with replacing(path) as partial:
        partial.write_bytes(image.getbuffer())


def read_record(path: PathLike) -> tuple[str, dict[str, Any], Record]:
    """Return a saved fit's model name, settings and record, and leave the file closed."""
    file = Path(path).expanduser()
    with file.open("rb") as opened:
        start = opened.read(len(_HDF5_SIGNATURE))
    if not _HDF5_SIGNATURE.startswith(start):
        raise DataError(f"{file} is not a saved bayesdeg fit: it is not a netCDF-4 file.")
    try:
        _check_version(file)
        with xr.open_datatree(file, engine="h5netcdf") as lazy:
            tree = lazy.load()
        return tree.attrs["model"], json.loads(tree.attrs["settings"]), _from_tree(tree)
    except DataError:
        raise
    except (OSError, KeyError, RuntimeError, TypeError, ValueError) as error:
        raise DataError(
            f"{file} is cut off or damaged ({error}). Copy it again, or refit and save."
        ) from error


def is_netcdf(path: PathLike) -> bool:
    """Say whether a file begins as a saved fit does."""
    with Path(path).expanduser().open("rb") as file:
        return file.read(len(_HDF5_SIGNATURE)) == _HDF5_SIGNATURE


def _oldest_version(record: Record) -> int:
    """Return the first version whose loader would pass nothing over, and misread nothing."""
    if any(
        {"program", "conflicts", "sample_units"} & set(one.run)
        or {"formula", "plain_population"} & set(one.constants.attrs)
        or any(
            {"unit_group", "unit_mode", "censoring"} & set(data) or "in_service" in data.attrs
            for data in one.data.values()
        )
        or (one.covariates is not None and one.covariates.temperatures)
        for one in (record, *record.members)
    ):
        return 3
    is_new = [
        record.estimation is not None or record.approximate or record.members,
        "acceleration" in record.constants.attrs,
        {"count", "after", "gaps"} & set(record.data.get("lifetimes", ())),
        record.covariates is not None and record.covariates.provenance.has_gaps,
    ]
    return 2 if any(is_new) else 1


def _groups(record: Record, root: str) -> dict[str, xr.Dataset]:
    """Lay a record out under this group, and its members' in the same way under that."""
    header = {"priors": json.dumps(encode_priors(record.priors)), "run": json.dumps(record.run)}
    groups = {
        f"{root}/posterior": record.posterior,
        f"{root}/sample_stats": record.sample_stats,
        f"{root}/constants": record.constants,
        f"{root}/data": xr.Dataset(),  # a member may have none
        **{f"{root}/data/{name}": table for name, table in record.data.items()},
    }
    if record.estimation is not None:
        header["estimation"] = _encode_estimation(record.estimation)
        if record.estimation.replicates is not None:
            groups[f"{root}/replicates"] = record.estimation.replicates
    for position, member in enumerate(record.members):
        groups |= _groups(member, f"{root}/members/{position}")
    return {root or "/": xr.Dataset(attrs=header)} | groups


def _from_tree(tree: Any) -> Record:
    members = tree["members"].children if "members" in tree.children else {}
    return Record(
        _plain(tree["posterior"]),
        _plain(tree["sample_stats"]),
        _plain(tree["constants"]),
        data={name: _plain(node) for name, node in tree["data"].children.items()},
        priors=decode_priors(json.loads(tree.attrs["priors"])),
        run=json.loads(tree.attrs["run"]),
        estimation=_decode_estimation(tree) if "estimation" in tree.attrs else None,
        members=tuple(_from_tree(members[str(position)]) for position in range(len(members))),
    )


def _encode_estimation(estimation: Estimation) -> str:
    table = estimation.selection
    facts = {name: value for name, value in vars(estimation).items() if name != "replicates"}
    return json.dumps(facts | {"selection": None if table is None else table.to_dict("tight")})


def _decode_estimation(tree: xr.DataTree) -> Estimation:
    facts = json.loads(tree.attrs["estimation"])
    if facts["selection"] is not None:
        facts["selection"] = pd.DataFrame.from_dict(facts["selection"], orient="tight")
    replicates = _plain(tree["replicates"]) if "replicates" in tree.children else None
    return Estimation(**facts, replicates=replicates)


def _check_version(file: Path) -> None:
    import h5py

    with h5py.File(file, "r") as raw:
        version = raw.attrs.get(_MARK)
    if version is None:
        raise DataError(f"{file} is not a saved bayesdeg fit: fit.save did not write it.")
    if version.item() > FORMAT_VERSION:
        raise DataError(
            f"{file} has format version {version.item()}, which is newer than bayesdeg "
            f"{__version__} can read ({FORMAT_VERSION}). Upgrade bayesdeg."
        )


def _plain(node: Any) -> xr.Dataset:
    return node.to_dataset().drop_encoding()
