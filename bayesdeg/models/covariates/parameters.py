"""The process's parameters: as the computations want them, and as the paper reports them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from bayesdeg.arrays import Floats
from bayesdeg.models.correlation import covariance_root, label_correlation, pair_names
from bayesdeg.models.sampling import Labelled

if TYPE_CHECKING:
    from bayesdeg.models.covariates.model import CovariateModel


@dataclass(frozen=True)
class Parameters:
    """Draws in the user's units. The leading dimensions are those of the draws."""

    coefficient: Floats  # (..., term, covariate) of the seasonal basis
    swing: Floats  # (..., 2, covariate): the errors' scale is 1 + (sine, cosine) @ swing
    phi: Floats  # (..., lag, covariate, earlier covariate)
    root: Floats  # (..., covariate, covariate): Cholesky factor of the innovations
    sd_level: Floats | None  # (..., covariate)


def coordinates(model: CovariateModel, names: Sequence[str]) -> dict[str, Any]:
    """Label the posterior's dimensions."""
    labels = {
        "covariate": list(names),
        "varying": list(model.seasonal_variance),
        **pair_names(names),
        "lag": list(range(1, model.lags + 1)),
        "earlier": list(names) * (model.lags > 0),
    }
    return {name: values for name, values in labels.items() if values}


def label(model: CovariateModel, names: Sequence[str], parameters: Parameters) -> Labelled:
    """Restate as in the paper's equations 6 and 7, where the errors' scale is least at 1."""
    each, coefficient = ("covariate",), parameters.coefficient
    labelled: Labelled = {"mean": (each, coefficient[..., 0, :])}
    least = 1 - np.linalg.norm(parameters.swing, axis=-2)
    if model.period is not None:
        amplitude, phase = _polar(coefficient[..., 1:3, :], model.period)
        labelled |= {"amplitude": (each, amplitude), "phase": (each, phase)}
        if model.seasonal_variance:
            columns = [names.index(name) for name in model.seasonal_variance]
            amplitude, phase = _polar(parameters.swing[..., columns], model.period)
            labelled["variance_amplitude"] = (("varying",), amplitude / (1 - amplitude))
            labelled["variance_phase"] = (("varying",), phase)
    if model.trend:
        labelled["trend"] = (each, coefficient[..., -1, :])
    if parameters.sd_level is not None:
        labelled["sd_level"] = (each, parameters.sd_level)
    sd = np.linalg.norm(parameters.root, axis=-1)
    labelled["sigma"] = (each, sd * least)
    labelled |= label_correlation(parameters.root)
    if model.lags:
        ratio = least[..., None, :, None] / least[..., None, None, :]
        labelled["phi"] = (("lag", "covariate", "earlier"), parameters.phi * ratio)
    return labelled


def unlabel(
    model: CovariateModel, names: Sequence[str], draws: Callable[[str], Floats], levels: bool
) -> Parameters:
    """Undo ``label``, given a function from a name to its (draw, ...)."""
    mean = draws("mean")
    terms, swing = [mean[:, None]], np.zeros((len(mean), 2, len(names)))
    if model.period is not None:
        terms.append(_cartesian(draws("amplitude"), draws("phase"), model.period))
        if model.seasonal_variance:
            columns = [names.index(n) for n in model.seasonal_variance]
            size = draws("variance_amplitude")
            swing[..., columns] = _cartesian(
                size / (1 + size), draws("variance_phase"), model.period
            )
    if model.trend:
        terms.append(draws("trend")[:, None])
    least = 1 - np.linalg.norm(swing, axis=1)
    phi = draws("phi") if model.lags else np.zeros((len(mean), 0, len(names), len(names)))
    return Parameters(
        np.concatenate(terms, axis=1),
        swing,
        phi * least[:, None, None, :] / least[:, None, :, None],
        covariance_root(draws("sigma") / least, draws),
        draws("sd_level") if levels else None,
    )


def _polar(pair: Floats, period: float) -> tuple[Floats, Floats]:
    """Write a sin + b cos as amplitude * sin(t - phase), with the phases' draws kept together."""
    wave = pair[..., 0, :] - 1j * pair[..., 1, :]
    middle = np.angle(wave.reshape(-1, wave.shape[-1]).mean(axis=0)) % (2 * np.pi)
    return np.abs(wave), (middle + np.angle(wave * np.exp(-1j * middle))) * period / (2 * np.pi)


def _cartesian(amplitude: Floats, phase: Floats, period: float) -> Floats:
    angle = 2 * np.pi * phase / period
    return amplitude[:, None] * np.stack([np.cos(angle), -np.sin(angle)], axis=1)
