"""Reading tables into checked, immutable data."""

from bayesdeg.data.aging_test import AgingTest
from bayesdeg.data.covariates import Covariates
from bayesdeg.data.lifetimes import Lifetimes
from bayesdeg.data.paths import Paths
from bayesdeg.data.read_aging_test import read_aging_test
from bayesdeg.data.read_covariates import read_covariates
from bayesdeg.data.read_lifetimes import read_lifetimes
from bayesdeg.data.read_paths import read_paths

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
