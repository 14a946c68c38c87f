import numpy as np
import pandas as pd
import pytest

import bayesdeg as bd
from bayesdeg.data.histories import line_up


def records(times, values=None, unit="A"):
    table = pd.DataFrame(
        {"id": unit, "t": times, "x": np.arange(len(times)) + 1 if values is None else values}
    )
    return bd.read_covariates(table, unit=unit and "id", time="t", columns="x")


def integral(covariates, end, start=None):
    history = line_up(
        covariates, ["A"], np.array([end]), None if start is None else np.array([start])
    )
    return history.integrate(history.values[:, 0], np.zeros(1, int), np.array([end])).item()


def test_a_record_holds_since_the_one_before():
    uneven = records([2, 3, 7], [10, 20, 30])
    assert [integral(uneven, end) for end in (1.0, 3.0, 4.5, 8.0)] == [10, 40, 85, 190]
    assert integral(records([101, 102, 103], unit=None), 1.5, start=100.5) == 0.5 + 2


@pytest.mark.parametrize(
    ("covariates", "end", "start", "message"),
    [
        (records([1, 2, 3]), 4.5, None, "unit A needs 0 to 4.5 but has 0 to 3"),
        (records([1, 2], unit="B"), 1.0, None, r"no history for 1 unit \(A\)"),
        (records([*range(1, 20), 60, 61]), 61.0, None, "unit A has none between 19 and 60"),
        (records([101, 102], unit=None), 1.0, 50.0, "unit A needs 50 to 51"),
        (records([101, 102], unit=None), 1.0, None, "give starts="),
    ],
)
def test_histories_that_fall_short(covariates, end, start, message):
    with pytest.raises(bd.DataError, match=message):
        integral(covariates, end, start)


def test_missing_and_repeated_records_name_the_unit_and_time():
    with pytest.raises(bd.DataError, match=r"1 missing value.*unit A at 2"):
        records([1, 2], [1, None])
    with pytest.raises(bd.DataError, match=r"repeated record.*unit A at 1"):
        records([1, 1])


@pytest.mark.parametrize("events", [[1, 0], [True, False], [" Failed", "CENSORED"], [1.0, 0.0]])
def test_events(events):
    assert list(
        bd.read_lifetimes(pd.DataFrame({"t": [1, 2], "e": events}), time="t", event="e").failed
    ) == [True, False]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"e": [1, 2]}, "it holds '1', '2'"),
        ({"e": [1, None]}, "empty"),
        ({"in": [0, 5]}, "late entry"),
        ({"id": "A"}, "repeated id"),
        ({"t": 0}, "age zero"),
    ],
)
def test_bad_lifetimes(columns, message):
    table = pd.DataFrame({"id": ["A", "B"], "t": [1, 2], "e": 1, "in": 0} | columns)
    with pytest.raises(bd.DataError, match=message):
        bd.read_lifetimes(table, unit="id", time="t", event="e", entry="in")


def test_aging_tests():
    def read(stress, **keywords):
        table = pd.DataFrame({"t": [0, 0, 1, 1], "s": stress, "y": [4, 5, 3, 2]})
        return bd.read_aging_test(table, time="t", stress="s", value="y", **keywords)

    assert read([None, "ambient", 50, 60]) == read([-999, 23, 50, 60])
    with pytest.raises(bd.DataError, match="only one stress level"):
        read([20, 30, 50, 50])
    with pytest.raises(bd.DataError, match="below absolute zero"):
        read([0, 0, -5, 300], stress_unit="kelvin")


@pytest.mark.parametrize(
    "read",
    [
        lambda table: bd.read_aging_test(table, time="hours", stress="celsius", value="wear"),
        lambda table: bd.read_lifetimes(table, time="hours", event="failed"),
        lambda table: bd.read_covariates(table, time="hours", columns="wear"),
        lambda table: bd.read_paths(table, time="hours", columns=["wear"]),
    ],
)
def test_a_summary_row_is_refused_though_its_label_is_in_an_unused_column(read):
    numbers = {"hours": [1, 2, 3, 4], "celsius": [50, 60] * 2, "wear": [1, 2, 3, 6], "failed": 1}
    for labels in (["a", "b", "c", "Mean:"], ["a", "Subtotal", "b", "c"]):
        with pytest.raises(bd.DataError, match="'label' has 1 summary row"):
            read(pd.DataFrame({"label": labels, **numbers}))
    graded = pd.DataFrame({"label": ["good", "average", "poor", "average"], **numbers})
    assert len(read(graded).to_frame()) == 4
