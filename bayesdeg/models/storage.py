"""The saved format: one netCDF file, described in docs/saving.md."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import xarray as xr

from bayesdeg._version import __version__
from bayesdeg.errors import DataError
from bayesdeg.files import PathLike, replacing
from bayesdeg.models.prior_table import decode_priors, encode_priors
from bayesdeg.models.record import Record

FORMAT_VERSION = 1

_MARK = "bayesdeg_format_version"
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def write_record(path: PathLike, model: str, settings: dict[str, Any], record: Record) -> None:
    """Save a fit atomically."""
    header = {
        _MARK: FORMAT_VERSION,
        "model": model,
        "settings": json.dumps(settings),
        "priors": json.dumps(encode_priors(record.priors)),
        "run": json.dumps(record.run),
    }
    groups = {
        "/posterior": record.posterior,
        "/sample_stats": record.sample_stats,
        "/constants": record.constants,
        **{f"/data/{name}": table for name, table in record.data.items()},
    }
    # Checksums turn a damaged block into an error, where it would have given wrong draws.
    encoding = {
        group: {
            name: {"zlib": True, "complevel": 1, "fletcher32": True}
            for name, values in table.data_vars.items()
            if values.ndim and values.size
        }
        for group, table in groups.items()
    }
    tree = xr.DataTree.from_dict({"/": xr.Dataset(attrs=header), **groups})
    with replacing(path) as partial:
        tree.to_netcdf(partial, engine="h5netcdf", encoding=encoding)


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
        record = Record(
            _plain(tree["posterior"]),
            _plain(tree["sample_stats"]),
            _plain(tree["constants"]),
            data={name: _plain(node) for name, node in tree["data"].children.items()},
            priors=decode_priors(json.loads(tree.attrs["priors"])),
            run=json.loads(tree.attrs["run"]),
        )
        return tree.attrs["model"], json.loads(tree.attrs["settings"]), record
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
