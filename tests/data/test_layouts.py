"""Tables as engineers keep them: each is read right, or refused for its true reason."""

import os
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayesdeg as bd
from bayesdeg.data.tables import source
from tests.data.tables import CASES, workbook
from tests.examples import paths_of

WEAR = {"unit": "unit", "time": "hours", "value": "wear"}
ASSAY = {"unit": "unit", "time": "months", "value": "assay"}
DATED = {"unit": "unit", "time": "date", "value": "wear"}
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=40)


def readings(paths):
    return [paths.units, *(list(one) for one in (paths.unit_index, paths.time, paths.value))]


@pytest.mark.parametrize(
    ("name", "reader", "columns", "message"),
    [
        ("formulas_cached_as_zero.xlsx", bd.read_paths, WEAR, r"rows 4, 7.*result was not saved"),
        ("error_ids.xlsx", bd.read_paths, WEAR, r"spreadsheet errors \(rows 4, 5\)"),
        (
            "last_rows_dropped.csv",
            bd.read_lifetimes,
            {"unit": "unit", "time": "hours", "event": "state"},
            r"\(rows 5, 6, 7\).*let the event say",
        ),
        (
            "empty_values.csv",
            bd.read_aging_test,
            {"time": "weeks", "stress": "celsius", "value": "strength"},
            "'strength' is empty",
        ),
    ],
)
def test_refusals_name_the_cause(name, reader, columns, message):
    with pytest.raises(bd.DataError, match=message):
        reader(CASES / name, **columns)


def test_averages_and_limits_are_named(file):
    with pytest.warns(bd.DataWarning, match="'Average', 'Limit'.*columns="):
        bd.read_paths(CASES / "wide_average.csv", time="hours")
    paths = bd.read_paths(CASES / "wide_average.csv", time="hours", columns=["A", "B", "C"])
    assert paths.units == ("A", "B", "C")
    assert "Columns not used: 'Average', 'Limit'" in repr(paths)
    with pytest.warns(bd.DataWarning, match="limit: 'X'"):
        bd.read_paths(file("t,A,B,X\n1,1,1,9\n2,2,3,9\n3,3,4,9\n4,4,6,9"), time="t")


def test_one_century_rule_and_months(file):
    paths = bd.read_paths(CASES / "two_digit_years.csv", **DATED, time_unit="years")
    np.testing.assert_allclose(paths.time, [0, 1, 2, 3], atol=0.002)
    with pytest.raises(bd.DataError, match="write them in full"):
        bd.read_paths(file("unit,date,wear\nA,01-Jun-68,1\nA,01-Jun-69,2"), **DATED)
    for dates in (["2023-11", "2024-02"], ["Nov 2023", "Feb 2024"], ["11/2023", "2/2024"]):
        table = pd.DataFrame({"unit": "A", "date": dates, "wear": 1})
        assert list(bd.read_paths(table, **DATED, time_unit="months").time) == [0, 3]


def test_spaces_do_not_split_a_unit_and_capitals_warn():
    with pytest.warns(bd.DataWarning, match="'Rig A', 'rig A' differ only in case"):
        paths = bd.read_paths(CASES / "split_id.csv", **DATED)
    assert list(paths.time) == [0, 31, 60, 0]


def test_marks_percentages_and_switches(tmp_path, file):
    with pytest.warns(bd.DataWarning, match=r"2 empty readings.*rows 3, 4"):
        assert list(bd.read_paths(CASES / "missing_marks.csv", **ASSAY).time) == [0, 9]
    rows = [list(ASSAY.values()), ["L1", 0, 1], ["L1", 3, 0.984], ["L1", 6, 0.969]]
    paths = bd.read_paths(CASES / "percent.csv", **ASSAY)
    assert paths == bd.read_paths(workbook(tmp_path / "a.xlsx", rows), **ASSAY)
    assert "read as shares" in repr(paths)
    for cells, message in [
        ("98%\nA,2,97", "without a percent sign"),
        ("<LOQ", "needs its number"),
    ]:
        with pytest.raises(bd.DataError, match=message):
            bd.read_paths(file(f"unit,months,assay\nA,1,{cells}"), **ASSAY)
    columns = {"unit": "unit", "time": "week", "columns": "alarm"}
    for table in (
        CASES / "true_false_covariate.csv",
        pd.read_csv(CASES / "true_false_covariate.csv"),
    ):
        assert list(bd.read_covariates(table, **columns).values[:, 0]) == [0, 1, 0, 0]


def test_several_header_rows():
    paths = bd.read_paths(CASES / "three_header_rows.csv", time="Cycle")
    assert paths.units == ("End Edge 1", "End Edge 2", "Side Edge 1", "Side Edge 2")
    assert list(paths.select("Side Edge 2").value) == [0.05, 0.09]
    assert "more of the header: rows 2, 3" in repr(paths)
    with pytest.raises(bd.DataError, match=r"no column 'Cycles'.*Row \d was taken as its header"):
        bd.read_paths(CASES / "three_header_rows.csv", time="Cycles")


def test_a_second_table_is_named(file):
    with pytest.warns(bd.DataWarning, match="second table begins at row 7"):
        assert len(bd.read_paths(CASES / "summary_below.csv", time="Cycles")) == 9
    with pytest.raises(bd.DataError, match="second table begins at row 5"):
        bd.read_paths(file("t,A,B\n1,1,1\n2,2,2\n\nt,C,D\n1,3,3\n2,4,4"), time="t")


@pytest.mark.parametrize(
    "rows",
    ["A,0,1\nA,1,2\n\nA,,3", "A,lost,lost\nA,0,1\nA,1,2", "A 1,0,1\nA 1,1,2\n\nA 2,>9,n.d."],
)
def test_damaged_rows_are_not_taken_for_notes_or_units(file, rows):
    with pytest.raises(bd.DataError, match=r"\(row [25]\)"):
        bd.read_paths(file(f"unit,hours,wear\n{rows}\n"), **WEAR)


def test_data_above_the_header_are_refused(file):
    with pytest.raises(bd.DataError, match="data above its header in row 2, in row 1"):
        bd.read_paths(file("A,0,1\nunit,hours,wear\nA,1,2\nA,2,3"), **WEAR)


def test_merged_cells_in_a_workbook_and_in_its_export(tmp_path, file):
    rows = [["A", 80, 1, 1], [None, None, 2, 2], ["B", 90, 1, 3], [None, None, 2, 4]]
    names = ["unit", "celsius", "hours", "wear"]
    table = pd.DataFrame(rows, columns=names)
    book = workbook(tmp_path / "a.xlsx", [names, *rows], ["A2:A3", "B2:B3", "A4:A5", "B4:B5"])
    expected = bd.read_paths(table.ffill(), **WEAR, stress="celsius")
    for one in (book, file(table.to_csv(index=False))):
        assert bd.read_paths(one, **WEAR, stress="celsius") == expected


def test_strict_workbooks_are_refused_by_name(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.xlsx", "w") as archive:
        archive.writestr("xl/workbook.xml", '<w xmlns="http://purl.oclc.org/ooxml/spreadsheetml"/>')
    with pytest.raises(bd.DataError, match="Strict Open XML"):
        bd.read_paths(tmp_path / "a.xlsx", **WEAR)


def test_durations_in_a_workbook(tmp_path):
    rows = [["A", pd.Timedelta(hours=hours).to_pytimedelta(), 1] for hours in (720, 1440, 2160)]
    book = workbook(tmp_path / "a.xlsx", [list(WEAR.values()), *rows])
    assert list(bd.read_paths(book, **WEAR, time_unit="hours").time) == [720, 1440, 2160]


@pytest.mark.slow
@pytest.mark.published
@pytest.mark.filterwarnings("ignore:Skipped .* empty reading")
def test_the_cells_workbook_reads_as_published():
    book = Path(os.environ["BAYESDEG_DATA"]) / "harris2017.xlsx"
    with pytest.warns(bd.DataWarning, match="second table begins at row 598"):
        paths = bd.read_paths(book, time="Cycles", sheet="ZP2A")
    assert (len(paths.units), paths.time.max(), paths.value[1]) == (24, 593, 0.99901)


def test_units_as_rows():
    paths = bd.read_paths(CASES / "units_as_rows.csv", unit="unit")
    assert (paths.units, list(paths.select("B").time)) == (("A", "B", "C"), [0, 100, 200, 300])
    table = pd.DataFrame({"id": ["A"], "2024-01-01": [np.nan], "2024-01-05": 1, "2024-01-08": 2})
    with pytest.warns(bd.DataWarning, match="1 empty reading"):
        assert list(bd.read_paths(table, unit="id").time) == [0, 3]
    with pytest.raises(bd.DataError, match="2 times for 3 columns"):
        bd.read_paths(table.fillna(0), unit="id", time=[0, 1])


def layouts(units, times, values):
    """Each is rows of cells, and the keywords that read them."""
    long = [
        [u, t, v]
        for u, own in zip(units, values, strict=True)
        for t, v in zip(times, own, strict=True)
    ]
    wide = [[t, *own] for t, own in zip(times, zip(*values, strict=True), strict=True)]
    by_row = [[u, *own] for u, own in zip(units, values, strict=True)]
    names, by_time, blank = list(WEAR.values()), {"time": "hours"}, [None] * len(units)
    side = [[None, "Operator", "Lee"], [None, "Limit", 3]] + [[]] * len(times)
    return [
        ([["Wear test"], [], names, [None, "h", "mm"], *long, [], ["Checked by QA"]], WEAR),
        ([names, *([u if t == times[0] else None, t, v] for u, t, v in long)], WEAR),
        ([[*names, "remarks"], *([*row, "as before"] for row in long)], WEAR),
        ([["hours", *units, "remarks"], *([*row, "fine"] for row in wide)], by_time),
        (
            [[*row, *more] for row, more in zip([["hours", *units], *wide], side, strict=False)],
            by_time,
        ),
        ([["hours", *units], ["(h)", *["mm" for _ in blank]], *wide], by_time),
        ([["unit", *times], *by_row], {"unit": "unit"}),
        (
            [["unit", *(f"{t} h" for t in times), "note"], *([*r, "ok"] for r in by_row)],
            {"unit": "unit"},
        ),
        ([[None, *times], *by_row], {"unit": 0}),
        (by_row, {"unit": 0, "time": times}),
    ]


@pytest.mark.parametrize("layout", range(10))
@settings(seeded, max_examples=8)
@given(st.data(), st.sampled_from([",", ";", "\t", "xlsx"]))
def test_any_layout_reads_back_equal(tmp_path_factory, layout, data, kind):
    units = [f"S{n}" for n in data.draw(st.sets(st.integers(0, 99), min_size=2, max_size=4))]
    times = sorted(data.draw(st.sets(st.integers(0, 999), min_size=2, max_size=3)))
    row = st.lists(
        st.integers(-9999, 9999).map(lambda n: n / 100), min_size=len(times), max_size=len(times)
    )
    values = [data.draw(row) for _ in units]
    rows, keywords = layouts(units, times, values)[layout]
    path = tmp_path_factory.getbasetemp() / "layout"
    if kind == "xlsx":
        workbook(path, rows)
    else:
        path.write_text("\n".join(kind.join("" if c is None else str(c) for c in r) for r in rows))
    expected = paths_of(np.repeat(units, len(times)), times * len(units), np.ravel(values))
    assert readings(bd.read_paths(path, **keywords)) == readings(expected)


def test_a_large_file_reads_as_a_small_one_does(file, monkeypatch):
    text = 'Test\n\nunit,hours,wear\n,h,mm\n"A, 1",0,1.5\n\n'
    text += '"A, 1", 1,"1,200.5"\nB,2,3,\n\nNote: done\n'
    small = bd.read_paths(file(text), **WEAR)
    monkeypatch.setattr(source, "_LARGE", 0)
    large = bd.read_paths(file(text), **WEAR)
    assert (large, repr(large), list(large.value)) == (small, repr(small), [1.5, 1200.5, 3])
    with pytest.raises(bd.DataError, match=r"more cells than its 3 column names in row 303"):
        bd.read_paths(file("unit,hours,wear\n" + "A,1,2\n" * 301 + "A,1,2,5\n"), **WEAR)


READERS = [
    lambda path: bd.read_paths(path, unit="a", time="b", value="c"),
    lambda path: bd.read_paths(path, time="a", stress="b", time_unit="months"),
    lambda path: bd.read_paths(path, unit="a"),
    lambda path: bd.read_paths(path, unit=0, time=[1, 2]),
    lambda path: bd.read_covariates(path, unit="a", time="b", columns="c"),
    lambda path: bd.read_aging_test(path, time="a", stress="b", value="c"),
    lambda path: bd.read_lifetimes(path, after="a", time="b", count="c"),
    lambda path: bd.read_lifetimes(path, unit="a", entry="b", time="c", event="d", end=5),
]
CELLS = ["", "", "0", "1", "1", "2", "2.5", "-1", "A", "a", "mm", "F", "left", "2024-01", "1/2/70"]
CELLS += ["5%", "<1", "*", "inf", "1e999", '"', "#N/A", "Note:", "9" * 400, "0001-01-01", "TRUE"]


def read_every_way(path):
    for reader in READERS:
        with warnings.catch_warnings(action="ignore", category=bd.DataWarning):
            try:
                data = reader(path)
            except bd.DataError:
                continue
        assert len(data)
        assert (data.time >= 0).all() or isinstance(data, bd.Covariates)
        assert np.isfinite(getattr(data, "value", data.time)).all()


@settings(seeded, max_examples=150)
@given(st.lists(st.lists(st.sampled_from(CELLS), max_size=5), max_size=5), st.integers(0, 1))
def test_any_cells_give_data_or_a_data_error(tmp_path_factory, rows, place):
    path = tmp_path_factory.getbasetemp() / "fuzz.csv"
    path.write_text("\n".join(map(",".join, [*rows[:place], [*"abcd"], *rows[place:]])))
    read_every_way(path)


@settings(seeded, max_examples=25)
@given(st.floats(0, 1, exclude_max=True), st.integers(1, 255))
def test_a_damaged_workbook_gives_data_or_a_data_error(tmp_path_factory, place, flip):
    content = bytearray((CASES / "error_ids.xlsx").read_bytes())
    content[int(place * len(content))] ^= flip
    path = tmp_path_factory.getbasetemp() / "fuzz.xlsx"
    path.write_bytes(content)
    with pytest.raises(bd.DataError):
        bd.read_paths(path, **WEAR)
