"""The questions whose answers a release pins, as Python expressions.

Each is put to a saved fit, and most also to a new classical fit of the same data. They use only
public names. A question that is added here is pinned by the next release.

``limit`` is the case's threshold, ``new`` stands for units that were not fitted, and ``weather``
and ``usage`` are covariate fits of the same kind as ``fit``.
"""

EVERY_POSTERIOR = [
    "fit.summary(0.9)",
    "fit.prior_summary()",
    "fit.log_likelihood()",
    "fit.posterior_predictive()",
    "fit.data.to_frame()",
    "list(vars(fit.diagnostics).values())[:4]",
]
EVERY_ESTIMATE = ["fit.summary(0.9)", "fit.log_likelihood", "fit.selection", "fit.failed"]


def life(call):
    return [
        f"{call}.quantile([0.1, 0.5], 0.9)",
        f"{call}.cdf(times)",
        f"{call}.reliability(times, 0.8)",
        f"{call}.mean()",
        f"{call}.horizon",
    ]


def remaining(call):
    return [
        f"{call}.summary(0.9)",
        f"{call}.cdf(times / 4)",
        f"{call}.failure_count(times / 4, per_period=True)",
        f"{call}.count_distribution(times / 4, warranty=2 * times[1])",
        f"{call}.spares(times / 4)",
    ]


def decisions(new_unit, in_service):
    costs = "planned_cost=1, failure_cost=10"
    return [
        f"{new_unit}.replacement({costs})",
        f"{new_unit}.cost_rate(times, {costs})",
        f"{in_service}.maintenance({costs})",
        f"{in_service}.quantile([0.1, 0.5])",
        f"{in_service}.mean(horizon=times[1])",
    ]


def path_model(moving):
    both = [
        *life("fit.failure_time(limit)"),
        f"fit.failure_time({moving}).cdf(times)",
        "fit.failure_time(share, horizon=3 * times[1]).quantile(0.3)",
        *remaining("fit.remaining_life(limit)"),
        *remaining("fit.remaining_life(limit, new)"),
        f"fit.remaining_life({moving}).summary()",
        "fit.remaining_life(share, new, horizon=times[0]).summary()",
        "fit.predict_level(times)",
        "fit.predict_level(times, new, level=0.8)",
    ]
    return both, [
        *decisions("fit.failure_time(limit)", "fit.remaining_life(limit)"),
        "fit.failure_time(limit).assurance(times[0], 0.7)",
        "fit.residuals()",
        "fit.life_history(limit, '1')",
        "fit.plot(limit)",
        "fit.plot_predictive()",
        "fit.plot_residuals()",
        "fit.plot_unit('1', limit)",
        "fit.plot_life_history(limit, new.select('1'))",
        "fit.failure_time(limit).plot()",
        "fit.remaining_life(limit).plot()",
        "fit.remaining_life(limit).plot_forecast(times[0])",
        "fit.remaining_life(limit).plot_risk(times[0])",
    ]


def accelerated():
    both = [
        *life("fit.failure_time(limit, stress=90)"),
        "fit.failure_time(limit, stress=cycle, repeat=True).quantile(0.5)",
        "fit.failure_time(lambda t: limit - t / 9000, stress=cycle).cdf(times)",
        *remaining("fit.remaining_life(limit)"),
        "fit.remaining_life(limit, new, stress=110).summary()",
        "fit.remaining_life(limit, new, stress=cycle, repeat=True).summary()",
        "fit.predict_level(times)",
        "fit.predict_level(times, new, stress=cycle, repeat=True)",
        "fit.acceleration_factor([90, 120], reference=50)",
        "fit.mttf(limit, stress=[50, 90])",
        "fit.thermal_index(limit, life=1e4, rating=80)",
    ]
    return both, [
        "fit.residuals()",
        "fit.life_history(limit, '1')",
        "fit.plot(limit)",
        "fit.plot_baseline()",
        "fit.plot_life(limit, stress=50)",
    ]


def mixture(questions):
    both, posterior = questions
    return both, [*posterior, "fit.candidates", "fit.held_out"]


def frailty(moving):
    both, posterior = path_model(moving)
    return both, [*posterior, "fit.plot_baseline()"]


def fpca(moving):
    both, posterior = path_model(moving)
    extras = ["fit.eigenfunctions()", "fit.variance_explained()", "fit.bandwidth"]
    plots = ["fit.plot_mean()", "fit.plot_components()", "fit.plot_variance()"]
    return [*both, "fit.mean(0.9)"], [*posterior, *extras, *plots]


def general_path(steady):
    sizes = "draws=60, simulations=10"
    both = [
        "fit.effect('UV')",
        "fit.effect('UV', [10, 20], 0.9)",
        *life(f"fit.failure_time(limit, future={steady}, {sizes})"),
        *life(f"fit.failure_time(limit, future=plan, {sizes})"),
        *life(f"fit.failure_time(limit, future=weather, start=(0, 20), horizon=300, {sizes})"),
        f"fit.failure_time(limit, future=weather, start=5, shared=True, {sizes}).cdf(times)",
        f"fit.failure_time(lambda t: limit + t / 900, future={steady}, {sizes}).cdf(times)",
        *remaining(f"fit.remaining_life(limit, future={steady})"),
        *remaining("fit.remaining_life(limit, new, future=weather, horizon=200, draws=60)"),
        "fit.remaining_life(limit, future=weather, shared=False, draws=60).summary()",
        "fit.remaining_life(limit, new, future=[plan, {'UV': 15}], draws=60).summary()",
        "fit.predict_level([40, 100])",
        "fit.predict_level(times, new, future=weather, draws=60)",
        "fit.predict_level(times, new, future=plan, level=0.8)",
    ]
    return both, [
        "fit.residuals()",
        "fit.covariates.to_frame()",
        f"fit.remaining_life_distribution(-2, '1', future=weather, {sizes}).quantile(0.5)",
        "fit.expected_failures(limit)",
        "fit.expected_failures(limit, times, future=weather)",
        "fit.plot(limit)",
        "fit.plot_effect('UV')",
        "fit.plot_expected_failures(limit)",
        "fit.plot_predictive()",
        "fit.plot_residuals()",
    ]


def exposure(with_covariates):
    plots = ["fit.plot()", "fit.plot_predictive()"]
    if not with_covariates:
        return [*life("fit.failure_time()"), *remaining("fit.remaining_life()")], plots
    both = [
        *life("fit.failure_time(future={'usage': 0.2})"),
        *life("fit.failure_time(future=usage, draws=60, simulations=10)"),
        "fit.failure_time(future=plan, draws=60, simulations=1).cdf(times)",
        *remaining("fit.remaining_life(future={'usage': 0.2})"),
        *remaining("fit.remaining_life(future=usage, draws=60)"),
        "fit.remaining_life(fit.data, future=plan, horizon=20).summary()",
    ]
    return both, plots


def inspected():
    calls = "fit.failure_time(future={'alarm': 0})", "fit.remaining_life(future={'alarm': 0})"
    return [*life(calls[0]), *remaining(calls[1])], [*decisions(*calls), "fit.residuals()"]


def addt():
    both = [
        "fit.predict_level(times, stress=[40, 60])",
        "fit.mttf('70%', stress=[30, 50])",
        *life("fit.failure_time(limit, stress=50)"),
        "fit.acceleration_factor([50, 80], reference=30)",
        "fit.thermal_index(limit, life=1e4, rating=38)",
    ]
    return both, [
        "fit.residuals()",
        "fit.plot(limit)",
        "fit.plot_baseline()",
        "fit.plot_life(limit, stress=30)",
        "fit.plot_residuals()",
        "fit.plot_predictive()",
    ]


def covariates(*simulations):
    return ["fit.seasonal([5, 10])"], [
        *simulations,
        "fit.simulate(4, start=3, draws=30)",
        "fit.residuals()",
        "fit.residual_acf(3)",
        "fit.plot()",
        "fit.plot_predictive()",
        "fit.plot_residuals()",
        "fit.plot_qq()",
    ]


def case(questions, limit=None, times=(), share=None, classical="fit.model"):
    """A saved posterior. ``classical`` is the model to fit classically to its data, if any."""
    both, posterior = questions
    asked = {"posterior": EVERY_POSTERIOR + both + posterior}
    if classical:
        asked["classical"] = EVERY_ESTIMATE + both
    names = {"limit": limit, "times": times, "share": share}
    return {"questions": asked, "names": names, "classical": classical}


def estimate(questions, limit=None, times=(), share=None):
    """A saved classical fit."""
    asked = {"estimate": EVERY_ESTIMATE + questions[0]}
    return case(questions, limit, times, share, None) | {"questions": asked}


CRACKS = {"limit": 1.6, "times": [0.1, 0.14], "share": "170%"}
CONVEX = {"limit": 4, "times": [1.0, 2.0], "share": "300%"}
PROCESS = {"limit": 1.2, "times": [0.9, 1.5], "share": 1.6}
HOT = {"limit": 5, "times": [4000, 12000]}

# By the stem of a file in tests/fixtures.
CASES = {
    "FrailtyModel-1": case(
        frailty("lambda t: 5 - t"), **CONVEX, classical="bd.FrailtyModel(transform='log')"
    ),
    "frailty-brownian-1": case(
        frailty("lambda t: 1.7 - t"), **CRACKS, classical="bd.FrailtyModel(transform='log')"
    ),
    "frailty-prior-1": case(frailty("lambda t: 38 + t"), 38.4, [0.1, 0.14], "98%", None),
    "FPCAModel-1": case(fpca("lambda t: 12 - t"), 10, [0.4, 0.7], 12),
    "fpca-falling-1": case(fpca("lambda t: 28 + t"), 30, [0.4, 0.7], "70%"),
    "ParametricPathModel-1": case(path_model("lambda t: 5 - t"), **CONVEX),
    "parametric-paris-1": case(path_model("lambda t: 1.7 - t"), **CRACKS),
    # Its four ages cannot determine a classical estimate of seven coefficients.
    "GeneralPathModel-1": case(
        general_path("{'UV': 20, 'TEMP': 20}"), -1.3, [150, 250], classical=None
    ),
    "general-path-starts-1": case(general_path("{'UV': 20, 'RH': 40}"), -1.3, [150, 250]),
    "CumulativeExposureModel-1": case(exposure(True), times=[3, 9]),
    "exposure-truncated-1": case(exposure(False), times=[20, 50]),
    "ADDTModel-1": case(addt(), 0.5, [1000, 3000]),
    "addt-sigmoid-1": case(addt(), 0.5, [1000, 3000]),
    "CovariateModel-1": case(covariates("fit.simulate(5)")),
    "covariates-usage-1": case(covariates("fit.simulate(5, unit='2')", "fit.simulate(2)")),
    "ProcessModel-1": case(path_model("lambda t: 2 - t"), **PROCESS),
    "process-wiener-2": case(path_model("lambda t: 2 - t"), **PROCESS),
    "StateSpaceModel-2": case(path_model("lambda t: 5 - t"), **CONVEX, classical=None),
    "AutoModel-2": case(mixture(path_model("lambda t: 5 - t")), **CONVEX, classical=None),
    "frailty-stress-2": case(accelerated(), **HOT, classical=None),
    "auto-stress-2": case(mixture(accelerated()), **HOT, classical=None),
    "exposure-inspected-2": case(inspected(), times=[500, 2000], classical=None),
    "SignalModel-2": {"questions": {}, "names": {"times": []}},  # its own file has its answers
    "groups-repairs-3": {"questions": {}, "names": {"times": []}},
    "exposure-groups-3": {"questions": {}, "names": {"times": []}},
    "auto-sample-3": {"questions": {}, "names": {"times": []}},
    "censored-3": {"questions": {}, "names": {"times": []}},
    "exposure-modes-3": {"questions": {}, "names": {"times": []}},
    "formula-3": {"questions": {}, "names": {"times": []}},
    "frailty-priors-3": {"questions": {}, "names": {"times": []}},
    "FrailtyModel-2": estimate(frailty("lambda t: 5 - t"), **CONVEX),
    "FPCAModel-2": estimate(fpca("lambda t: 12 - t"), 10, [0.4, 0.7], 12),
    "fpca-smoothed-2": estimate(fpca("lambda t: 12 - t"), 10, [0.4, 0.7], 12),
    "ParametricPathModel-2": estimate(path_model("lambda t: 5 - t"), **CONVEX),
    "parametric-stress-2": estimate(accelerated(), **HOT),
    "ProcessModel-2": estimate(path_model("lambda t: 2 - t"), **PROCESS),
    "GeneralPathModel-2": estimate(general_path("{'UV': 20, 'TEMP': 20}"), -1.3, [150, 250]),
    "CumulativeExposureModel-2": estimate(exposure(True), times=[3, 9]),
    "ADDTModel-2": estimate(addt(), 0.5, [1000, 3000]),
    "CovariateModel-2": estimate(covariates()),
}
