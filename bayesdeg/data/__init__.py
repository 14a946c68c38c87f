"""Reading tables into checked, immutable data."""

from bayesdeg.data.paths import Paths
from bayesdeg.data.read_paths import read_paths

__all__ = ["Paths", "read_paths"]
