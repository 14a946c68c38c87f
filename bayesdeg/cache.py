"""Where compiled programs and downloaded data are kept."""

from __future__ import annotations

import os
from pathlib import Path

import platformdirs


def cache_folder() -> Path:
    """Return the folder that ``BAYESDEG_CACHE`` names, or else the user's cache."""
    chosen = os.environ.get("BAYESDEG_CACHE")
    if chosen:
        return Path(chosen).expanduser().absolute()
    return platformdirs.user_cache_path("bayesdeg", appauthor=False)
