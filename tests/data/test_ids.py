"""Ids of several columns, and ids that a table's types would spoil."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet

import bayesdeg as bd
from tests.data.tables import CASES, rows_of

LOTS = {"time": "month", "value": "assay", "stress": "celsius"}
BOTH = ["lot", "celsius"]
TABLE = pd.DataFrame(
    {
        "lot": [48] * 4 + [49] * 4,
        "celsius": [25, 25, 40, 40] * 2,
        "month": [1, 3] * 4,
        "assay": np.arange(8.0) + 90,
    }
)
IDS = ("48/25", "48/40", "49/25", "49/40")
MERGED = "lot,celsius,month,assay\n48,25,1,90\n,,3,91\n,40,1,92\n,,3,93\n"
MERGED += "49,25,1,94\n,,3,95\n,40,1,96\n,,3,97\n"


def test_a_lot_in_several_chambers():
    path = CASES / "lot_in_several_chambers.csv"
    with pytest.raises(bd.DataError, match=r"two stresses at one time.*includes 'celsius'"):
        bd.read_paths(path, unit="lot", **LOTS)
    paths = bd.read_paths(path, unit=BOTH, **LOTS)
    frame = paths.select(("A", 25)).to_frame()
    assert (list(frame["month"]), set(frame["celsius"])) == ([0, 3, 6, 9, 12, 18, 24], {25})
    assert (len(paths), len(paths.units), paths.stress.is_stepped) == (64, 12, False)


@pytest.mark.parametrize(
    ("months", "complaint"),
    [
        ([1, 3, 5, 2, 3, 6], pytest.raises(bd.DataError, match="two stresses at one time")),
        ([0, 6, 12, 0, 1, 3], pytest.raises(bd.DataError, match="two stresses at one time")),
        ([1, 3, 5, 2, 4, 6], pytest.warns(bd.DataWarning, match="back and forth")),
    ],
)
def test_chambers_are_not_taken_for_steps(months, complaint):
    table = pd.DataFrame({"lot": "A", "celsius": [25] * 3 + [40] * 3, "month": months, "assay": 1})
    with complaint:
        bd.read_paths(table, unit="lot", **LOTS)


def test_every_layout_takes_several_columns(file):
    expected = rows_of(bd.read_paths(TABLE, unit=BOTH, **LOTS))
    assert expected[2] == ["48/40", 1, 92, 40]
    assert rows_of(bd.read_paths(file(MERGED), unit=BOTH, **LOTS)) == expected
    by_row = "lot,celsius,1,3\n48,25,90,91\n,40,92,93\n49,25,94,95\n,40,96,97\n"
    assert rows_of(bd.read_paths(file(by_row), unit=BOTH, stress="celsius")) == expected
    bare = file(by_row.partition("\n")[2])
    read = bd.read_paths(bare, unit=[0, 1], time=[1, 3], stress=1, stress_unit="celsius")
    assert rows_of(read) == expected
    wide = file("celsius,month,48,49\n25,1,90,94\n25,3,91,95\n40,1,92,96\n40,3,93,97\n")
    with pytest.raises(bd.DataError, match="two stresses at one time"):
        bd.read_paths(wide, time="month", stress="celsius")
    read = bd.read_paths(wide, unit="celsius", time="month", columns=[48, 49], stress="celsius")
    assert rows_of(read.select((40, 48))) == [["40/48", 1, 92, 40], ["40/48", 3, 93, 40]]


def test_every_reader_takes_several_columns(file):
    for source in (TABLE, file(MERGED)):
        signals = bd.read_signals(source, unit=BOTH, time="month", conditions="celsius")
        assert (signals.units, signals.names) == (IDS, ("assay",))
        assert rows_of(signals)[3] == ["48/40", 3, 40, 93]
        records = bd.read_covariates(source, unit=BOTH, time="month", columns=["celsius", "assay"])
        assert (records.unit_name, rows_of(records)) == ("lot/celsius", rows_of(signals))
    lives = file("lot,celsius,month,state\n48,25,9,S\n,40,5,F\n49,25,8,F\n,40,4,F\n")
    lives = bd.read_lifetimes(lives, unit=BOTH, time="month", event="state", covariates="celsius")
    assert (lives.units, list(lives.covariates.values[:, 0])) == (IDS, [25, 40, 25, 40])


def test_a_missing_part_of_an_id_is_not_filled_in(file):
    with pytest.raises(bd.DataError, match="'celsius' has 5 missing ids"):
        bd.read_paths(file(MERGED.replace("49,25", "49,")), unit=BOTH, **LOTS)


@pytest.mark.parametrize("other", ["25.0", "25.", "\uff12\uff15"])
def test_labels_typed_in_two_ways_warn(other):
    table = pd.DataFrame({"lot": "A", "celsius": ["25", other], "month": [1, 2], "assay": 1})
    with pytest.warns(bd.DataWarning, match="'A/25', .* are kept apart"):
        bd.read_paths(table, unit=BOTH, time="month", value="assay")
    with pytest.warns(bd.DataWarning, match="are kept apart"):
        bd.read_signals(
            table.assign(mode=["T25", f"T{other}"]),
            unit="lot",
            time="month",
            conditions="mode",
            columns="assay",
        )


def test_a_tuple_is_an_id():
    paths = bd.read_paths(TABLE, unit=BOTH, **LOTS, start=dict.fromkeys(IDS, 0) | {(48, 25): 1})
    assert list(paths.select((48, 25)).time) == [0, 2]
    assert paths.select([(49, 25.0), "48/40"]).units == paths.select(IDS[1:3]).units == IDS[1:3]
    assert list(paths.until({(48, 40): 1}).ages) == [2, 1, 3, 3]
    plain = bd.read_paths(TABLE[TABLE["celsius"] == 25], unit="lot", **LOTS)
    assert plain.select((48, 49)).units == ("48", "49")


LARGE = [2**60 + 1, 2**60 + 2]


@pytest.mark.filterwarnings("ignore:Skipped 1 empty reading")
def test_a_null_does_not_round_large_ids(tmp_path, file):
    columns = {"id": [*LARGE, None], "t": [1, 2, 3], "y": [1, 2, None]}
    parquet.write_table(pa.table(columns), tmp_path / "a.parquet")
    typed = [
        pd.DataFrame(columns | {"id": pd.array(columns["id"], kind)}) for kind in ("Int64", "O")
    ]
    typed[0].set_index("id").to_parquet(tmp_path / "b.parquet")
    for source in (tmp_path / "a.parquet", tmp_path / "b.parquet", *typed):
        assert bd.read_paths(source, unit="id", time="t", value="y").units == tuple(map(str, LARGE))
    single = pd.DataFrame(columns | {"id": np.float32([2**24, 2**24 + 1, 1])})
    for source in (pd.DataFrame(columns), single, file("id,t,y\n1.15292E+18,1,1\n1.15292E+18,2,2")):
        with pytest.raises(bd.DataError, match="2 rounded ids"):
            bd.read_paths(source, unit="id", time="t", value="y")


@pytest.mark.parametrize("drop", [False, True])
@pytest.mark.parametrize("index", [["lot"], ["lot", "month"]])
def test_an_index_is_a_column(tmp_path, index, drop):
    table = TABLE.set_index(index, drop=drop)
    table.to_parquet(tmp_path / "a.parquet")
    for source in (table, tmp_path / "a.parquet"):
        assert bd.read_paths(source, unit=BOTH, **LOTS) == bd.read_paths(TABLE, unit=BOTH, **LOTS)
    assert table.equals(TABLE.set_index(index, drop=drop))
