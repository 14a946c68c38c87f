import pandas as pd
import pytest

import bayesdeg as bd

TABLE = pd.DataFrame(
    {
        "id": [1, 1, 2, 2, 3, 3],
        "lot": ["B", None, "A", "A", "B", "B"],
        "t": [0, 1] * 3,
        "y": range(6),
    }
)
LONG = {"unit": "id", "time": "t", "value": "y"}


def test_a_group_may_stand_in_one_of_a_units_rows():
    paths = bd.read_paths(TABLE, **LONG, group="lot")
    assert list(paths.to_frame()["lot"]) == list("BBAABB")
    assert {name: own.units for name, own in paths.by_group().items()} == {
        "A": ("2",),
        "B": ("1", "3"),
    }
    assert list(paths.lifetimes(4.5).to_frame()["lot"]) == list("BAB")
    assert bd.Paths.from_dataset(paths.to_dataset()) == paths != bd.read_paths(TABLE, **LONG)


def test_a_wide_table_takes_a_dict():
    wide = TABLE.pivot(index="t", columns="id", values="y").reset_index()
    paths = bd.read_paths(wide, time="t", group={1: "B", 2: "A", 3: "B"})
    assert list(paths.groups.of_units) == list("BAB")
    with pytest.raises(bd.DataError, match="no group for unit 3"):
        bd.read_paths(wide, time="t", group={1: "B", 2: "A"})
    with pytest.raises(bd.DataError, match="dict by unit"):
        bd.read_paths(wide, time="t", group="lot")


def test_ids_that_groups_share_are_refused_with_the_remedy():
    table = TABLE.assign(id=1, lot=list("AABBCC"), t=range(6))
    with pytest.raises(bd.DataError, match=r"unit 1 in several groups \(A, B, C\).*unit="):
        bd.read_paths(table, **LONG, group="lot")
    paths = bd.read_paths(table, **LONG | {"unit": ["lot", "id"]}, group="lot")
    assert paths.units == ("A/1", "B/1", "C/1")


def test_lives_keep_their_groups():
    table = pd.DataFrame({"t": [5, 3, 9], "state": list("FSF"), "site": ["x", "y", "x"]})
    lives = bd.read_lifetimes(table, time="t", event="state", group="site")
    assert list(lives.by_group()["x"].time) == [5, 9]
    assert bd.Lifetimes.from_dataset(lives.to_dataset()) == lives
