"""Published data sets, and simulators of the papers' studies."""

from bayesdeg.datasets.frailty_simulation import simulate_frailty
from bayesdeg.datasets.published import catalogue, load

__all__ = ["catalogue", "load", "simulate_frailty"]
