"""The import path under which ``PathFit`` was first released."""

from bayesdeg.paths.fit import PathFit

__all__ = ["PathFit"]
