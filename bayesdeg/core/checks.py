"""What a fit finds when it is set beside its own data."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import pandas as pd

from bayesdeg.core.record import Record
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


def conflict_checks(record: Record) -> list[Check]:
    """Repeat how the user's priors, if there were any, compared with the data."""
    tried = [one.run["conflicts"] for one in (record, *record.members) if "conflicts" in one.run]
    found = [conflict for own in tried for conflict in own]
    if not found:
        return [Check("priors", "The data do not contradict the given priors.")] if tried else []
    return [
        Check(
            "priors",
            f"The priors conflict with the data: {'; '.join(found)}. The answers lie between the "
            "two, and agree with neither.",
            "Check the priors' units, and widen any that you cannot defend.",
        )
    ]


def record_checks(record: Record) -> list[Check]:
    """Return what was found as the fit was made: of its priors, and of its program."""
    if "program" not in record.run:
        return conflict_checks(record)
    finding = (
        "The draws come from an edited Stan program, but predictions and checks still use the "
        "model's own law, and prior_summary() its own priors."
    )
    remedy = "They hold if you changed only priors. Other changes do not reach them."
    return [*conflict_checks(record), Check("program", finding, remedy, UserWarning)]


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
