import numpy as np
import pandas as pd
import pytest

import bayesdeg as bd

COLUMNS = {"unit": "id", "time": "hours", "value": "wear"}


@pytest.fixture
def read(tmp_path):
    def read(text, columns=COLUMNS):
        file = tmp_path / "wear.csv"
        file.write_bytes(text if isinstance(text, bytes) else text.encode())
        return bd.read_paths(file, **columns)

    return read


def test_ids_are_text_in_natural_order(read):
    paths = read("id,hours,wear\n10,1,1\nNA,1,2\n7,1,3\n007,1,4\n")
    assert paths.units == ("007", "7", "10", "NA")
    assert list(paths.value) == [4, 3, 1, 2]


def test_row_order_does_not_matter(cracks):
    shuffled = cracks.to_frame().sample(frac=1, random_state=0)
    assert bd.read_paths(shuffled, unit="specimen", time="megacycles", value="inches") == cracks


def test_wide_table_equals_long(cracks):
    wide = cracks.to_frame().pivot(index="megacycles", columns="specimen", values="inches")
    with pytest.warns(bd.DataWarning, match="Skipped 11 empty readings"):
        paths = bd.read_paths(wide.reset_index(), time="megacycles")
    np.testing.assert_array_equal(paths.to_frame().values, cracks.to_frame().values)


def test_byte_order_mark_line_ends_and_spaces(read):
    clean = read("id,hours,wear\nA,1,2\nA,2,3\n")
    assert read('\ufeffid, hours ,wear\r\n\r\n"A", 1,2 \r\nA ,2,3e0\r\n,,\r\n') == clean


def test_whole_floats_make_plain_ids():
    table = pd.DataFrame({"id": [1.0, 2.5], "hours": 1, "wear": 1})
    assert bd.read_paths(table, **COLUMNS).units == ("1", "2.5")


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("A,1,2\nA,2,worn\nA,3,1_0", r"'wear' has 2 non-numeric values \(rows 3, 4\).*'worn'"),
        ("A,1,inf", r"'wear' has 1 infinite value \(row 2\)"),
        ("A,1e999,1", r"'hours' has 1 infinite value"),
        ("A,1,2\n\nA,-2,3", r"'hours' has 1 negative time \(row 4\)"),
        ("A,,2", r"'hours' has 1 missing time \(row 2\)"),
        (",1,2", r"'id' has 1 missing id \(row 2\)"),
        ("A,1,2,5", "more cells than its 3 column names in row 2"),
        ('A,1,"2', "not valid CSV"),
        ("A,1,", "no readings in column 'wear'"),
        ("", "no rows"),
    ],
)
def test_bad_rows_are_named(read, rows, message):
    with pytest.raises(bd.DataError, match=message):
        read(f"id,hours,wear\n{rows}\n")


@pytest.mark.parametrize(
    ("content", "columns", "message"),
    [
        ("id,time,wear\nA,1,2", COLUMNS, "no column 'hours'. Its columns are 'id', 'time', 'wear'"),
        ("id,hours,wear,wear\nA,1,2,3", COLUMNS, "several columns named 'wear'"),
        ("id,hours\nA,1", COLUMNS | {"value": "hours"}, "more than one role"),
        ("id,huors,wear\nA,1,2", COLUMNS, "Did you mean 'huors'"),
        (b"\x89PNG\r\n\x81\0\0\0 and so on", COLUMNS, "is not text"),
        ("", COLUMNS, "is empty"),
        ("hours,A,A\n1,2,3", {"time": "hours"}, "Several columns are named 'A'"),
        ("hours,A,\n1,2,3", {"time": "hours"}, "has no name"),
        ("hours\n1", {"time": "hours"}, "a column for each unit"),
        ("id,hours,wear\nA,1,2", {"unit": "id", "time": "hours"}, "both unit and value"),
    ],
)
def test_bad_tables_say_why(read, content, columns, message):
    with pytest.raises(bd.DataError, match=message):
        read(content, columns)


@pytest.mark.parametrize(
    ("column", "message"),
    [([True], "non-numeric"), ([1j], "non-numeric")],
)
def test_other_types_are_not_taken_as_numbers(column, message):
    with pytest.raises(bd.DataError, match=message):
        bd.read_paths(pd.DataFrame({"id": "A", "hours": column, "wear": 1.0}), **COLUMNS)


def test_empty_readings_are_counted_and_lost_units_named(read):
    with pytest.warns(bd.DataWarning, match=r"2 empty readings.*rows 3, 4.*at all: B") as caught:
        paths = read("id,hours,wear\nA,1,2\nA,2,\nB,1,NaN\n")
    assert len(paths) == 1
    assert caught[0].filename == __file__


def test_repeated_times_are_kept_with_a_warning(read):
    with pytest.warns(bd.DataWarning, match="1 repeated time"):
        assert len(read("id,hours,wear\nA,1,2\nA,1,3\n")) == 2


def test_paths_are_independent_of_their_source():
    table = pd.DataFrame({"id": "A", "hours": [1.0, 2.0], "wear": [3.0, 4.0]})
    paths = bd.read_paths(table, **COLUMNS)
    table.loc[0, "wear"] = 9.0
    assert paths.value[0] == 3
    with pytest.raises(ValueError, match="read-only"):
        paths.value[0] = 9


def test_select_and_until(cracks):
    part = cracks.select([21, "3"]).until({21: 0.02})
    assert part.units == ("3", "21")
    assert list(part.to_frame().groupby("specimen", sort=False).size()) == [12, 3]
    with pytest.raises(bd.DataError, match="no unit 22"):
        cracks.select(22)
    with pytest.raises(bd.DataError, match="left with no reading"):
        cracks.until(-1)
