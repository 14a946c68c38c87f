"""Reading tables into checked, immutable data."""

from bayesdeg.data.aging_test import AgingTest, read_aging_test
from bayesdeg.data.covariates import Covariates, read_covariates
from bayesdeg.data.life_tables import read_lifetimes
from bayesdeg.data.lifetimes import Lifetimes
from bayesdeg.data.path_tables import read_paths
from bayesdeg.data.paths import Paths
from bayesdeg.data.signals import Signals, read_signals

__all__ = [
    "AgingTest",
    "Covariates",
    "Lifetimes",
    "Paths",
    "Signals",
    "read_aging_test",
    "read_covariates",
    "read_lifetimes",
    "read_paths",
    "read_signals",
]
