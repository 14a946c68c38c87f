"""The verbs of models that need nothing but ``Paths``."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Generic, TypeVar, Unpack

from bayesdeg.data import Paths
from bayesdeg.errors import check_data
from bayesdeg.models.bootstrap import BootstrapOptions, Estimated, classical_fit
from bayesdeg.models.classical_fit import ClassicalFit
from bayesdeg.models.model import MeasuredModel
from bayesdeg.models.sampling import Problem, SamplerOptions
from bayesdeg.models.signal_fit import SignalFit

_Fit = TypeVar("_Fit", bound=SignalFit)


@dataclass(frozen=True, kw_only=True)
class SignalModel(MeasuredModel, Generic[_Fit]):
    """The frailty, FPCA or parametric model."""

    def fit(self, paths: Paths, **options: Unpack[SamplerOptions]) -> _Fit:
        """Sample the posterior.

        Parameters
        ----------
        paths : Paths
            Readings of at least three units.
        seed : int, optional
            Fixes the draws and every prediction from them.
        chains, draws, warmup : int
            By default 4 chains, each of 1,000 draws after 500 of warm-up.
        target_accept : float
            Each model has its default. Nearer 1 means smaller steps and fewer divergences.
        engine : {"auto", "cmdstan", "stanli"}
            "auto" takes CmdStan if a usable one is installed.
        progress : bool
            Show a progress bar on standard error, as is the default.

        Warns
        -----
        ConvergenceWarning
            If ``fit.diagnostics`` is not ok.
        """
        check_data("paths", paths, Paths)
        return self._fit_class._sample(self, partial(self._problem, paths, True), options)

    def prior_predictive(self, paths: Paths, **options: Unpack[SamplerOptions]) -> _Fit:
        """Sample the prior, with the options of ``fit``.

        The result answers the same questions as a fit. The readings only set the times, the
        scale of the default priors, and any knots or smoothed curves.
        """
        check_data("paths", paths, Paths)
        return self._fit_class._sample(self, partial(self._problem, paths, False), options)

    def fit_classical(self, paths: Paths, **options: Unpack[BootstrapOptions]) -> ClassicalFit:
        """Fit by the frequentist estimator of the model's paper.

        Parameters
        ----------
        paths : Paths
        bootstrap : int
            The number of replicates, 0 by default. They give the intervals.
        seed : int, optional
        executor : concurrent.futures.Executor, optional
            Runs the replicates. The results do not depend on it.
        progress : bool
        """
        found = self._estimate(check_data("paths", paths, Paths))
        return classical_fit(self, self._fit_class, found, options)

    # What a model supplies.

    @property
    def _fit_class(self) -> type[_Fit]:
        raise NotImplementedError

    def _problem(self, paths: Paths, use_likelihood: bool) -> Problem:
        raise NotImplementedError

    def _estimate(self, paths: Paths) -> Estimated:
        raise NotImplementedError
