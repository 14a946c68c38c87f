"""First crossings, life distributions and remaining life. Nothing here knows about Stan."""

from bayesdeg.life.distribution import LifeDistribution
from bayesdeg.life.remaining import RemainingLife

__all__ = ["LifeDistribution", "RemainingLife"]
