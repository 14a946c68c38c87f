"""Reading tables into checked, immutable data."""

from bayesdeg.data.aging_test import AgingTest, read_aging_test
from bayesdeg.data.covariates import Covariates, read_covariates
from bayesdeg.data.lifetimes import Lifetimes, read_lifetimes
from bayesdeg.data.paths import Paths, read_paths

__all__ = [
    "AgingTest",
    "Covariates",
    "Lifetimes",
    "Paths",
    "read_aging_test",
    "read_covariates",
    "read_lifetimes",
    "read_paths",
]
