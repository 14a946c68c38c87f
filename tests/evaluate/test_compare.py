import pytest

import bayesdeg as bd
from tests.conftest import QUIET


def test_the_true_path_ranks_first_and_pareto_warnings_come_through(fitted):
    test = fitted("addt").data
    fits = {
        path: bd.ADDTModel(path, batch_effect=False).fit(test, **QUIET)
        for path in ("sqrt", "linear")
    }
    with pytest.warns(UserWarning, match="Pareto"):
        table = bd.compare(fits)
    assert list(table.index) == ["linear", "sqrt"]
    assert table.at["sqrt", "elpd_diff"] > 2 * table.at["sqrt", "se_diff"]
    assert table.at["sqrt", "high_pareto_k"] > 0


@pytest.mark.parametrize("other", ["addt", "fpca"])
def test_fits_of_other_points_are_refused(fitted, other):
    with pytest.raises(ValueError, match=r"bayesdeg\.backtest"):
        bd.compare({"one": fitted("frailty"), "other": fitted(other)})
