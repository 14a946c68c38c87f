"""Read destructive measurements."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any, Unpack

import numpy as np

from bayesdeg.data.aging_test import TEMPERATURES, AgingTest
from bayesdeg.data.options import ReadOptions
from bayesdeg.data.source import Source
from bayesdeg.data.table import Table
from bayesdeg.errors import DataError, DataWarning, check_choice, counted, rows_named, warn
from bayesdeg.transforms import ZERO_CELSIUS


def read_aging_test(
    source: Source,
    *,
    time: Hashable,
    stress: Hashable,
    value: Hashable,
    stress_unit: str | None = "celsius",
    start: Any = None,
    **options: Unpack[ReadOptions],
) -> AgingTest:
    """Read one destructive measurement per row.

    Parameters
    ----------
    source : path or DataFrame
    time, stress, value : str
        The columns of ageing time, of the stress while ageing, and of the measurement. Rows at
        time 0 may have any stress or none.
    stress_unit : {"celsius", "kelvin", "fahrenheit", None}
        None is for a stress that is not a temperature. Answers come in the same unit.
    start : str or date, optional
        If the times are dates: the column, or the one date, at which ageing began.
    **options
        As for ``read_paths``.

    Examples
    --------
    >>> import pandas as pd
    >>> table = pd.DataFrame({"weeks": [0, 4, 4], "C": [None, 50, 70], "N": [86, 75, 38]})
    >>> read_aging_test(table, time="weeks", stress="C", value="N")
    AgingTest: 3 specimens in 3 batches, at 2 levels of C for up to 4 weeks
    """
    check_choice("stress_unit", stress_unit, [*TEMPERATURES, None])
    table = Table(source, [time, stress, value], options)
    values = table.numbers(value)
    kept = ~np.isnan(values)
    times = table.ages(time, kept, table.starts(start, time, table.rows.astype(str), kept))
    aged = kept & (times > 0)
    stresses = table.numbers(stress, aged)
    table.refuse(
        stress, np.isnan(stresses) & aged, "missing stress", "Only rows at time 0 need none."
    )
    if not kept.all():
        skipped = f"{counted(int((~kept).sum()), 'empty measurement')} in column {value!r}"
        warn(f"Skipped {skipped} ({rows_named(table.rows[~kept])}).", DataWarning)
    order = np.lexsort((values, times, np.nan_to_num(stresses), aged))
    order = order[kept[order]]
    names = (table.time_name(time), str(stress), str(value))
    arrays = (times[order], stresses[order], values[order])
    how = table.provenance(time=time, stress=stress, value=value)
    test = AgingTest(*arrays, stress_unit, *names, table.rows[order], _how=how)
    if stress_unit is not None:
        remedy = (
            f"They are below absolute zero in {stress_unit}. Correct them, or give "
            "stress_unit=None."
        )
        table.refuse(
            stress, test._celsius(stresses) <= -ZERO_CELSIUS, "impossible temperature", remedy
        )
    if len(test._stresses) < 2:
        raise DataError(
            f"Column {stress!r} has "
            f"{'only one stress level' if len(test._stresses) else 'no stress'} after time 0. "
            "Acceleration is learnt by comparing levels, so at least two are needed."
        )
    return test
