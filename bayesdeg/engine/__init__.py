"""Run a Stan program and return its draws. Nothing here knows about degradation."""

from bayesdeg.engine.choice import ENGINES, choose_engine, sample
from bayesdeg.engine.interface import Draws, Job

__all__ = ["ENGINES", "Draws", "Job", "choose_engine", "sample"]
