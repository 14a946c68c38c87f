"""What a fit finds when it is set beside its own data."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import pandas as pd

from bayesdeg.data.checked import Checked
from bayesdeg.errors import DataWarning, warn


@dataclass(frozen=True)
class Check:
    """One finding. It is a fault if it has a remedy."""

    name: str
    finding: str
    remedy: str = ""
    category: type[Warning] = DataWarning

    @property
    def ok(self) -> bool:
        """Whether nothing is wrong."""
        return not self.remedy

    def __str__(self) -> str:
        return f"{self.finding} {self.remedy}".strip()


def faults(checks: Iterable[Check]) -> list[str]:
    """Put the checks that failed into words."""
    return [str(check) for check in checks if not check.ok]


def warn_of(checks: Iterable[Check]) -> list[str]:
    """Warn of the checks that failed, and return the warnings as notes."""
    failed = [check for check in checks if not check.ok]
    for check in failed:
        warn(str(check), check.category)
    return faults(failed)


def start_checks(fitted: Checked, units: Checked) -> list[Check]:
    """Check that new units' dates count from a start, if the fitted ones' did."""
    start = fitted.provenance.columns.get("start")
    if start is None or not units.provenance.starts_assumed:
        return []
    finding = (
        f"The fitted units' ages count from {start!r}, but these units' from their first readings."
    )
    return [Check("start", finding, "Read them with start= too, unless they were new then.")]


def check_table(checks: Iterable[Check]) -> pd.DataFrame:
    """Lay checks out as ``fit.check`` returns them."""
    rows = [(check.name, check.ok, check.finding, check.remedy) for check in checks]
    return pd.DataFrame(rows, columns=["check", "ok", "finding", "remedy"]).set_index("check")
