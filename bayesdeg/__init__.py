"""Bayesian degradation and remaining-life analysis.

Examples
--------
>>> import bayesdeg as bd
>>> cracks = bd.datasets.load("lu_meeker_fatigue")
>>> paths = bd.read_paths(cracks, unit="specimen", time="megacycles", value="inches")
>>> fit = bd.FrailtyModel(transform="log").fit(paths, seed=1)
>>> reliability = fit.failure_time(threshold=1.6).reliability([0.10, 0.12])
>>> remaining = fit.remaining_life(threshold=1.6).summary()
"""

import lazy_loader as _lazy_loader

# The public names are listed in __init__.pyi. Each is imported on first use.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
