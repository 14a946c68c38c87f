"""Predicted precision against simulated tests that are refitted, for docs/planning.md.

Run ``python -m validation.planning CASE TESTS``.
"""

import sys

import pandas as pd

import bayesdeg as bd


def destructive(verb, **settings):
    """Return Bond B's fit, its own plan, the question and the limits of a search."""
    table = bd.datasets.load("adhesive_bond_b")
    test = bd.read_aging_test(table, time="weeks", stress="celsius", value="strength")
    fit = getattr(bd.ADDTModel(transform="log", **settings), verb)(test, seed=1)
    own = table.value_counts(["celsius", "weeks"], dropna=False).reset_index()
    question = {"threshold": 40, "stress": 25, "p": 0.01}
    return fit, own, question, {"units": 88, "duration": 16, "highest": 70}, 300


def life(verb):
    """Do the same for Device A."""
    table = bd.datasets.load("device_a")
    test = bd.read_lifetimes(
        table, time="hours", event="event", count="count", covariates="celsius"
    )
    model = bd.CumulativeExposureModel("lognormal", effects={"celsius": "arrhenius"})
    own = table.groupby("celsius", as_index=False)["count"].sum().assign(hours=5000)
    limits = {"units": 165, "duration": 5000, "highest": 80}
    return getattr(model, verb)(test, seed=1), own, {"stress": 10, "p": 0.1}, limits, 30_000


def repeated(verb):
    """Do the same for simulated readings."""
    paths = bd.datasets.simulate_accelerated(seed=1).paths
    fit = getattr(bd.ParametricPathModel("power"), verb)(paths, seed=1)
    own = paths.to_frame().value_counts(["celsius", "hours"]).reset_index()
    question = {"threshold": 5, "stress": 40, "p": 0.1}
    return fit, own, question, {"units": 18, "duration": 2000, "highest": 120}, 150_000


CASES = {
    "destructive": lambda: destructive("fit_classical", path="sqrt", batch_effect=False),
    "destructive-bayes": lambda: destructive("fit", path="sqrt", batch_effect=False),
    "batches-bayes": lambda: destructive("fit", path="sqrt"),
    "life": lambda: life("fit_classical"),
    "life-bayes": lambda: life("fit"),
    "repeated": lambda: repeated("fit_classical"),
    "repeated-bayes": lambda: repeated("fit"),
}


def study(case, tests):
    """Compare the earlier test's own plan and the best one."""
    fit, own, question, limits, target = CASES[case]()
    plans = {"own": own, "best": bd.best_plan(fit, **question, **limits)}
    return bd.compare_plans(fit, plans, **question, target=target, simulations=tests, seed=1)


if __name__ == "__main__":
    print(pd.DataFrame(study(sys.argv[1], int(sys.argv[2]))).round(3).to_string())
