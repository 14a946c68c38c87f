"""Check an installed bayesdeg, from a folder outside the checkout: installed.py PREFIX."""

import sys
from pathlib import Path

import bayesdeg as bd
from bayesdeg.cli import main

top_level = {path.name for path in Path(sys.argv[1]).iterdir() if path.suffix != ".dist-info"}
assert top_level == {"bayesdeg", "bin"}, top_level
assert Path(bd.__file__).resolve().is_relative_to(Path(sys.argv[1]).resolve()), bd.__file__
assert main(["demo"]) == 0

sets = bd.datasets
paths = sets.simulate_fpca(units=20, sampling="sparse", seed=1).paths
coatings, fleet = sets.simulate_general_path(seed=1), sets.simulate_exposure(seed=1)
for model, *data in [
    (bd.FPCAModel(), paths),
    (bd.ParametricPathModel(), paths),
    (bd.ProcessModel(), sets.simulate_frailty(seed=1).paths),
    (bd.GeneralPathModel({"UV": "linear"}), coatings.paths, coatings.covariates),
    (bd.CovariateModel(period=365), sets.simulate_weather(seed=1)),
    (bd.CumulativeExposureModel(), fleet.lifetimes, fleet.covariates),
    (bd.ADDTModel(), sets.simulate_addt("linear", seed=1).test),
]:
    diagnostics = model.fit(*data, seed=1, progress=False).diagnostics
    print(type(model).__name__, diagnostics)
    assert diagnostics.ok
