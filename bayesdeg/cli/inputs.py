"""Turn flags into models, data and the keywords of predictions."""

from __future__ import annotations

import ast
import inspect
from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayesdeg
from bayesdeg import priors
from bayesdeg.cli.arguments import DECIDING, MODELS, READING
from bayesdeg.core.parameters import stem_of
from bayesdeg.core.record import is_netcdf
from bayesdeg.data import Covariates, Lifetimes, Paths, read_covariates, read_lifetimes
from bayesdeg.data.indicators import LABEL
from bayesdeg.data.stress import Stresses
from bayesdeg.data.tables.cells import Provenance
from bayesdeg.data.tables.ids import id_columns
from bayesdeg.data.tables.table import Table
from bayesdeg.errors import DataError, DataWarning, listing, warn


def given(arguments: Namespace, names: Iterable[str]) -> dict[str, Any]:
    """Return those of these flags that were given."""
    values = {name.rstrip("!"): getattr(arguments, name.rstrip("!"), None) for name in names}
    return {name: value for name, value in values.items() if value is not None}


def check_output(arguments: Namespace, suffixes: tuple[str, ...] = ()) -> None:
    """Refuse, before any long work, an output that cannot be written or is also an input."""
    if arguments.output is None:
        return
    target = Path(arguments.output).expanduser().resolve()
    if not target.parent.is_dir() or target.is_dir():
        raise ValueError(f"Cannot write {arguments.output}: give a file in a folder that exists.")
    if suffixes and target.suffix.lower() not in suffixes:
        raise ValueError(f"The output's name must end in {' or '.join(suffixes)}.")
    tables = ["data", "units", "covariates", "starts", "future", "lifetimes", "reset"]
    inputs = [*given(arguments, [*tables, "fit", "priors_from", "program"]).values()]
    inputs += getattr(arguments, "plans", [])
    if any(Path(path).expanduser().resolve() == target for path in inputs):
        raise ValueError(f"{arguments.output} is also an input. Give another name for the output.")


def model_and_data(arguments: Namespace) -> tuple[Any, Any, dict[str, Any]]:
    """Return the model, its main data, and any covariates and starts, or lifetimes."""
    flags = MODELS[arguments.model]
    settings = given(arguments, flags.settings)
    columns = given(arguments, flags.columns) | ({} if flags.monitored else _events(arguments))
    if "effects" in settings:
        settings["effects"] = dict(settings["effects"])
    if "guess" in settings:
        settings["guess"] = _numbers("--guess", settings["guess"])
    if flags.is_single:
        settings["priors"] = _priors(arguments)
    if flags.stressed:
        columns |= given(arguments, ["stress", "stress_unit"])
        settings |= _acceleration(arguments.acceleration)
    if columns.get("stress_unit") == "other":
        columns["stress_unit"] = None
    is_elsewhere = flags.conditioned and arguments.covariates and "stress_unit" in columns
    temperature = {"stress_unit": columns.pop("stress_unit")} if is_elsewhere else {}
    if flags.reader == "read_lifetimes" and not arguments.covariates:
        # With no file of covariates, those that have effects are in the table itself.
        names = _covariate_names(columns.get("table_covariates"), settings.get("effects"))
        columns["table_covariates"] = names or None
    if "table_covariates" in columns:
        columns["covariates"] = columns.pop("table_covariates")
    model = getattr(bayesdeg, flags.name)(**settings)
    data = getattr(bayesdeg, flags.reader)(arguments.data, **columns, **given(arguments, READING))
    if flags.monitored:
        return model, data, {"lifetimes": _lifetimes(arguments)}
    if not flags.conditioned:
        return model, data, {}
    conditions = _starts(arguments, data)
    if arguments.covariates:
        names = _covariate_names(arguments.covariate_columns, model.effects)
        if not names:
            raise ValueError("Name the covariates with --effects or --covariate-columns.")
        own = {
            "time": arguments.covariate_time or arguments.time,
            "unit": arguments.covariate_unit or arguments.unit,
        }
        own = {role: None if name == "none" else name for role, name in own.items()}
        conditions["covariates"] = read_covariates(
            arguments.covariates, columns=names, **own, **temperature, **_side_options(arguments)
        )
    elif inspect.signature(model.fit).parameters["covariates"].default is not None:
        raise ValueError(f"The {arguments.model.replace('-', ' ')} model needs --covariates.")
    return model, data, conditions


def _covariate_names(listed: list[str] | None, effects: Iterable[str] | None) -> list[str]:
    """Return the columns to read. An effect may be of one label of a listed column of text."""
    listed = listed or []
    others = [name for name in effects or [] if name.partition(LABEL)[0] not in listed]
    return list(dict.fromkeys([*listed, *others]))


def _priors(arguments: Namespace) -> dict[str, Any]:
    """Return any carried priors, with those of --prior in their place."""
    if arguments.widen is not None and not arguments.priors_from:
        raise ValueError("--widen is for carried priors, so give --priors-from.")
    own = dict(map(_read_prior, arguments.prior or []))
    if not arguments.priors_from:
        return own
    earlier = bayesdeg.load(arguments.priors_from)
    if not isinstance(earlier, bayesdeg.Fit):
        raise ValueError("--priors-from needs a Bayesian fit.")
    carried = earlier.as_priors(**given(arguments, ["widen"]))
    return {name: prior for name, prior in carried.items() if stem_of(name) not in own} | own


def _read_prior(text: str) -> tuple[str, Any]:
    """Read NAME=FAMILY(...), whose arguments are plain values. Nothing is run."""
    name, _, written = text.partition("=")
    families = {family.lower(): getattr(priors, family) for family in priors.__all__}
    try:
        call: Any = ast.parse(written.strip(), mode="eval").body
        family = families[call.func.id.lower()]
        values = [ast.literal_eval(one) for one in call.args]
        keywords = {one.arg: ast.literal_eval(one.value) for one in call.keywords}
    except (AttributeError, KeyError, SyntaxError, ValueError):
        raise ValueError(
            f"--prior takes NAME=Normal(mean, sd), NAME=LogNormal(median, sd_log) or "
            f"life=Life(low, high, ...), not {text!r}."
        ) from None
    return name.strip(), family(*values, **keywords)


def _events(arguments: Namespace) -> dict[str, Any]:
    """Return what the flags say of the values that mean failure."""
    found = given(arguments, ["failed", "codes"])
    if found.get("failed") == ["all"] and not arguments.event:
        found["failed"] = "all"
    return found | ({"codes": dict(found["codes"])} if "codes" in found else {})


def _lifetimes(arguments: Namespace) -> Lifetimes:
    """Read the lives of monitored units. Dates count from the same starts as the signals' do."""
    keywords = given(arguments, ["unit", "event", "entry", "end"]) | _events(arguments)
    keywords["time"] = arguments.life_time or arguments.time
    options: Any = _side_options(arguments)
    if Table(arguments.lifetimes, [keywords["time"]], options).is_dated(keywords["time"]):
        if not arguments.start:
            raise ValueError(
                "The lifetimes have dates, so give --start: the date, or a column that both files "
                "have, at which age is 0."
            )
        keywords["start"] = arguments.start
    return read_lifetimes(arguments.lifetimes, **keywords, **options)


def read_plan_file(file: str) -> pd.DataFrame:
    """Read a table of numbers, which may also name units."""
    table = Table(file, ["count"], {})
    return pd.DataFrame(
        {
            name: table.labels(name) if name == "unit" else table.numbers(name)
            for name in table.names
        }
    )


def _acceleration(words: list[str] | None) -> dict[str, Any]:
    """Turn one form, or several NAME=FORM, into a model's setting."""
    if words is None:
        return {}
    if len(words) == 1 and "=" not in words[0]:
        return {"acceleration": words[0]}
    if not all("=" in word for word in words):
        raise ValueError("--acceleration takes one form, or NAME=FORM for each of some stresses.")
    return {"acceleration": dict(word.rsplit("=", 1) for word in words)}


def question(arguments: Namespace, fit: Any) -> dict[str, Any]:
    """Return the keywords of a saved fit's predictions. Files have the columns that were fitted."""
    keywords = given(arguments, ["threshold", "horizon", "stress", "repeat", "life", "rating"])
    keywords |= given(arguments, [*DECIDING, "group", "as_of", "lower", "upper"]) | {
        "within": arguments.due,
        "mode": arguments.only_mode,
    }
    records = getattr(fit, "covariates", None)
    if arguments.units:
        reader = next(
            flags.reader for flags in MODELS.values() if flags.name == type(fit.model).__name__
        )
        if reader not in ("read_paths", "read_lifetimes", "read_signals"):
            raise ValueError(f"A fit of {type(fit.model).__name__} takes no --units.")
        options = given(arguments, [*READING, "end"])
        if reader == "read_paths":
            options |= _repairs(arguments, fit.data)
        reader = getattr(bayesdeg, reader)
        keywords["units"] = _read_like(reader, arguments.units, fit.data.provenance, options)
    if arguments.reset and not isinstance(keywords.get("units"), Paths):
        raise ValueError("--reset tells when the readings of --units were renewed, so give those.")
    if arguments.covariates:
        if records is None:
            raise ValueError("This fit has no covariates, so it takes no --covariates.")
        keywords["covariates"] = _read_like(
            read_covariates, arguments.covariates, records.provenance, _side_options(arguments)
        )
    if arguments.enter:
        keywords["start"] = tuple(arguments.enter)
    if isinstance(getattr(fit.data, "stress", None), Stresses):
        return keywords | _starts(arguments, fit.data) | _stress(arguments, fit.data)
    return keywords | _starts(arguments, fit.data) | future(arguments, records)


def _repairs(arguments: Namespace, fitted: Paths) -> dict[str, Any]:
    """Return the keyword ``reset`` for new units. A fit keeps its column, but not its file."""
    had_file = fitted.in_service is not None and "reset" not in fitted.provenance.columns
    if had_file and not arguments.reset:
        warn(
            "The fitted units had a table of repairs, and these are read as never repaired. If "
            "any was, give --reset.",
            DataWarning,
        )
    return given(arguments, ["reset"])


def future(arguments: Namespace, records: Covariates | None) -> dict[str, Any]:
    """Return the keyword ``future``, if the flags give one."""
    sources: list[Any] = [_numbers("--constant", arguments.constant)] if arguments.constant else []
    if arguments.future and is_netcdf(arguments.future):
        sources.append(bayesdeg.load(arguments.future))
    elif arguments.future:
        if records is None:
            raise ValueError("This fit has no covariates, so it takes no --future.")
        options = _side_options(arguments)
        columns = records.provenance.columns
        names = [name for name in columns["columns"] if name not in dict(arguments.constant or [])]
        unit = _unit_of_schedule(arguments, columns["unit"])
        sources.append(
            _read_like(
                read_covariates,
                arguments.future,
                records.provenance,
                options | {"unit": unit, "columns": names},
            )
        )
    return {"future": sources} if sources else {}


def _stress(arguments: Namespace, fitted: Paths) -> dict[str, Any]:
    """Return the keyword ``stress``, if --constant or --future gives it."""
    if len(given(arguments, ["stress", "constant", "future"])) > 1:
        raise ValueError("Give the stress by only one of --stress, --constant and --future.")
    if not arguments.future:
        return {"stress": _numbers("--constant", arguments.constant)} if arguments.constant else {}
    columns = fitted.provenance.columns
    schedule = read_covariates(
        arguments.future,
        time=columns["time"],
        columns=columns["stress"],
        unit=_unit_of_schedule(arguments, columns["unit"]),
        **_side_options(arguments),
    )
    return {"stress": schedule}


def _numbers(flag: str, pairs: list[tuple[str, str]]) -> dict[str, float]:
    try:
        return {name: float(value) for name, value in pairs}
    except ValueError as error:
        raise ValueError(f"{flag} takes NAME=NUMBER ({error}).") from error


def _unit_of_schedule(arguments: Namespace, column: str | None) -> str | None:
    """Return the column of units, unless the schedule lacks it and so is one for all."""
    try:
        Table(arguments.future, id_columns(column), _side_options(arguments))  # type: ignore[arg-type]
    except DataError:
        return None
    return column


def _read_like(reader: Any, path: str, how: Provenance, options: dict[str, Any]) -> Any:
    return reader(path, **how.columns | {"time_unit": how.time_unit} | options)


def _side_options(arguments: Namespace) -> dict[str, Any]:
    return given(arguments, set(READING) - {"sheet", "header"})


def _starts(arguments: Namespace, data: Any) -> dict[str, Any]:
    if not arguments.starts:
        return {}
    unit = data.provenance.columns.get("unit") or getattr(data, "unit_name", "unit")
    options: Any = {"time_unit": data.provenance.time_unit} | _side_options(arguments)
    table = Table(arguments.starts, [*id_columns(unit), "start"], options)
    every = np.full(len(table.rows), True)
    ids = table.ids(unit, every).tolist()
    times = table.times("start", every)
    if len(set(ids)) < len(ids):
        raise DataError(
            f"{arguments.starts} repeats unit {listing({i for i in ids if ids.count(i) > 1})}."
        )
    return {"starts": dict(zip(ids, times, strict=True))}
