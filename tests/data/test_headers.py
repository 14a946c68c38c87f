"""Tables with no header, a header of several rows, or two kinds of row."""

import pandas as pd
import pytest

import bayesdeg as bd
from tests.data.tables import CASES, rows_of, workbook

POSITIONS = {"unit": 0, "time": 1, "value": 2}
TIMES = [0, 100, 200, 300]


@pytest.mark.parametrize("columns", [POSITIONS, {k: str(v) for k, v in POSITIONS.items()}])
def test_a_long_table_with_no_header(columns, tmp_path):
    paths = bd.read_paths(CASES / "no_header_long.csv", **columns)
    assert (paths.units, list(paths.time)) == (("1", "2", "3"), [0, 10, 20] * 3)
    assert list(paths.value) == [2, 2.4, 2.9, 2, 2.6, 3.1, 2, 2.3, 2.7]
    cells = pd.read_csv(CASES / "no_header_long.csv", header=None)
    assert bd.read_paths(workbook(tmp_path / "a.xlsx", cells.values.tolist()), **columns) == paths


@pytest.mark.parametrize(
    ("reader", "columns", "expected"),
    [
        (bd.read_lifetimes, {"time": 2, "event": 0}, [["1", 2, True, 0], ["2", 7, False, 0]]),
        (bd.read_covariates, {"unit": 0, "time": 1, "columns": 2}, [["0", 5, 7], ["1", 0, 2]]),
        (bd.read_signals, {"unit": 0, "time": 1}, [["0", 5, 7], ["1", 0, 2]]),
        (bd.read_paths, {"time": 1, "columns": [2]}, [["2", 0, 2], ["2", 5, 7]]),
        (
            bd.read_aging_test,
            {"time": 2, "stress": 1, "value": 0, "stress_unit": None},
            [[2, 0, 1], [7, 5, 0]],
        ),
    ],
)
@pytest.mark.parametrize("text", ["1,0,2\n0,5,7\n", "Run\n\n1 0 2\n0 5 7", "1;0;2;\n0;5;7;\n"])
def test_every_reader_takes_positions(file, text, reader, columns, expected):
    assert rows_of(reader(file(text), **columns)) == expected


def test_a_row_that_counts_the_columns_may_be_names(file):
    path = file("0,1,2\n0,2,3\n0,3,5\n")
    with pytest.warns(bd.DataWarning, match="counts the columns.*header=False"):
        assert len(bd.read_paths(path, **POSITIONS)) == 2
    assert len(bd.read_paths(path, **POSITIONS, header=True)) == 2
    assert len(bd.read_paths(path, **POSITIONS, header=False)) == 3


@pytest.mark.parametrize(
    ("text", "columns", "message"),
    [
        ("id,t,y\n1,0,2\n1,5,3", POSITIONS, "no column 0. Its columns are 'id'"),
        ("1,0,2,lost\n1,5,3,4", POSITIONS, "both numbers and words. Give header="),
        ("1,0,2\n1,5,3,5\n1,9,4", POSITIONS, "3 cells in most rows, but not in row 2"),
        ("1,0,2\n1,5,3", {"unit": "id", "time": "t", "value": "y"}, "by its position"),
        ("t,A\n1,2", {"time": "t", "header": False}, "by its position"),
        ("A,1.1,2.3\nB,0.9,2.4\nC,1.2,2.0", {"unit": 0}, "list the times in time="),
        ("0,1,2\n0,1.1,2.3\n0,0.9,1.8", {"time": [0, 1, 2]}, "may be a unit's readings"),
        ("t0,t1\n1,2\n3,4", {"time": [0, 1]}, "give header=True"),
        ("0,24,48\n1,1.1,1.3\n1,1.2,1.3", {"time": [0, 1, 2]}, "times in another unit"),
    ],
)
def test_a_doubtful_first_row_is_refused(file, text, columns, message):
    with pytest.raises(bd.DataError, match=message):
        bd.read_paths(file(text), **columns)


def test_a_frame_whose_first_row_became_its_names():
    with pytest.raises(bd.DataError, match="header=None"):
        bd.read_paths(pd.read_csv(CASES / "no_header_long.csv"), **POSITIONS)


def test_listed_times_that_the_first_row_repeats(file):
    path = CASES / "times_in_first_row_no_ids.csv"
    paths = bd.read_paths(path, time=TIMES)
    assert (len(paths.units), list(paths.select(1).value)) == (4, [0, 1.1, 2.3, 3.2])
    assert "Passed over as the times: row 1" in repr(paths)
    assert bd.read_paths(pd.read_csv(path, header=None), time=TIMES) == paths
    assert len(bd.read_paths(path, time=TIMES, header=False).units) == 5
    assert list(bd.read_paths(path, time=[0, 1, 2, 3], header=True).value) == list(paths.value)
    with_ids = bd.read_paths(file("id;0,0;0,5\nA;1;2\nB;1;3"), unit=0, time=[0, 0.5])
    assert with_ids.units == ("A", "B")
    assert bd.read_paths(file("A,0,1\nB,0,1.2"), unit="0", time=[0, 1]).units == ("A", "B")
    assert list(bd.read_paths(file(",5,50\nA,1,2"), unit="0").time) == [5, 50]
    with pytest.warns(bd.DataWarning, match="looks like a unit's readings"):
        bd.read_paths(file("0,100,200\n1,1.1,2.3\n2,0.9,2.0"), unit=0)


def test_readings_with_no_time_and_a_closing_separator(file):
    with pytest.warns(bd.DataWarning, match="Column 3 has no time"):
        assert list(bd.read_paths(file(",id,,5\n0,A,1,2\n1,B,1,3"), unit="id").value) == [2, 3]
    assert list(bd.read_paths(file("1,2,\n1,3,\n"), time=[0, 5]).value) == [1, 2, 1, 3]


def test_a_short_first_unit_is_no_title(file):
    with pytest.warns(bd.DataWarning, match="2 empty readings"):
        paths = bd.read_paths(file("A,1,,\nB,1,2,4\nC,1,3,4"), unit=0, time=[0, 1, 2])
    assert paths.units == ("A", "B", "C")


@pytest.mark.filterwarnings("ignore:These are read as units, but look like an average")
@pytest.mark.parametrize("place", [0, 2, "merged", "tabs"])
def test_headings_span_their_columns(file, tmp_path, place):
    text = (CASES / "grouped_header_partly_filled.csv").read_text().removeprefix("Pass")
    lines = text.splitlines()
    row = 2 if place == 2 else 0
    lines[row] = "Pass" + lines[row]
    path = file("\n".join(lines).replace(",", "\t" if place == "tabs" else ","))
    if place == "merged":
        rows = [[cell or None for cell in line.split(",")] for line in lines]
        path = workbook(tmp_path / "a.xlsx", rows, ["A1:A3", "B1:E1", "B2:C2", "D2:E2"])
    names = [f"Flank Tooth {tooth} {what}" for tooth in (1, 2) for what in ("Area", "Max")]
    paths = bd.read_paths(path, time="Pass")
    assert list(paths.units) == names
    assert list(paths.select(names[2]).value) == [0.012, 0.021, 0.029]
    records = bd.read_covariates(path, time="Pass", columns=names[3])
    assert list(records.values[:, 0]) == [0.04, 0.08, 0.11]


@pytest.mark.parametrize("repeats_names", [False, True])
def test_cycles_are_read_from_among_their_steps(file, repeats_names):
    text = (CASES / "cycle_rows_between_step_rows.csv").read_text()
    if repeats_names:
        names = ",Step,Kind,Volts\n"
        text = text.replace(names, "").replace(",1,charge", names + ",1,charge")
    with pytest.warns(bd.DataWarning, match="two kinds of row"):
        paths = bd.read_paths(file(text), time="Cycle", columns="Discharge (Ah)")
    assert (list(paths.time), list(paths.value)) == ([1, 2, 3], [1.99, 1.97, 1.96])
    with pytest.raises(bd.DataError, match="two kinds of row"):
        bd.read_paths(file(text), unit="Cycle", time="Step", value="Volts")
    with pytest.raises(bd.DataError, match="two kinds of row"):
        bd.read_paths(file(text), time="Cycle", columns="Discharge")


def test_two_kinds_of_row_that_are_all_numbers_or_not_indented(file):
    text = "Cycle,Ah\n,Step,Volts\n1,1.99\n,1,4.2\n,2,3.0\n2,1.97\n,1,4.2\n,2,3.0\n"
    with pytest.warns(bd.DataWarning, match="two kinds of row"):
        assert rows_of(bd.read_covariates(file(text), time="Cycle", columns="Ah")) == [
            [1, 1.99],
            [2, 1.97],
        ]
    text = "Cycle,Ah,Wh\nStep,Ah,Kind,V\n1,2,7\n1,2,charge,4\n2,1.9,6\n1,2,charge,4\n"
    with pytest.raises(bd.DataError, match="two kinds of row"):
        bd.read_paths(file(text), time="Cycle", columns="Ah")


def test_merged_ids_under_a_row_of_units_are_one_kind_of_row(file):
    text = "id,celsius,hours,wear\n,C,h,mm\nA,ambient,0,1\n,80,5,2\nB,ambient,0,1\n,90,5,3\n"
    paths = bd.read_paths(file(text), unit="id", time="hours", value="wear", stress="celsius")
    assert list(paths.value) == [1, 2, 1, 3]
