"""Published data sets, and simulators of the papers' studies."""

from bayesdeg.datasets.aging_simulation import simulate_addt
from bayesdeg.datasets.covariate_simulations import (
    simulate_exposure,
    simulate_general_path,
    simulate_weather,
)
from bayesdeg.datasets.path_simulations import simulate_accelerated, simulate_fpca, simulate_frailty
from bayesdeg.datasets.published import catalogue, load
from bayesdeg.datasets.sampling_plans import exponential_times, fragmented, resampled, sparse
from bayesdeg.datasets.signal_simulation import simulate_signals

__all__ = [
    "catalogue",
    "exponential_times",
    "fragmented",
    "load",
    "resampled",
    "simulate_accelerated",
    "simulate_addt",
    "simulate_exposure",
    "simulate_fpca",
    "simulate_frailty",
    "simulate_general_path",
    "simulate_signals",
    "simulate_weather",
    "sparse",
]
