"""How much longer one life is than another."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesdeg.errors import DataWarning, ExtrapolationWarning, collecting_warnings, listing, warn
from bayesdeg.life.bootstrap import BootstrapLife
from bayesdeg.life.distribution import LifeDistribution
from bayesdeg.life.systems import JOINT, joint_draws
from bayesdeg.numerics.arrays import Floats
from bayesdeg.numerics.intervals import interval_table, shares
from bayesdeg.numerics.seeds import stream

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PAIRS = 20_000  # of draws from separate fits


class LifeRatios(pd.DataFrame):
    """The table of ``compare_lives``, which can draw itself."""

    def plot(self, *, ax: Axes | None = None) -> Axes:
        """Draw each ratio with its interval, and the probability that the life is longer."""
        from bayesdeg.plots.life import plot_ratios

        return plot_ratios(self, self.attrs["reference"], self.attrs["level"], ax)


def compare_lives(
    lives: Mapping[Any, LifeDistribution], p: ArrayLike = 0.5, level: float = 0.95
) -> LifeRatios:
    """Compare a quantile of each life with that of the first.

    Lives from one fit are compared draw by draw, so what they share cancels, in systems too. Those
    from separate fits are taken as independent, which needs separate data.

    Parameters
    ----------
    lives : dict
        Results of ``failure_time``, by name.
    p : float or list of float
        The share failed. 0.1 compares the B10 lives.
    level : float
        The probability of the interval.

    Returns
    -------
    DataFrame
        For each life after the first, and each ``p`` if there are several: the ratio's
        ``estimate``, ``lower`` and ``upper``, and ``p_longer``, the probability that it is over 1.
        For classical fits that is the share of bootstrap replicates. Its ``plot()`` draws it.

    Examples
    --------
    >>> import bayesdeg as bd
    >>> paths = bd.datasets.simulate_accelerated(seed=1).paths
    >>> fit = bd.ProcessModel(time_scale="power").fit(paths, seed=1)
    >>> lives = {celsius: fit.failure_time(5, stress=celsius) for celsius in (50, 40)}
    >>> list(bd.compare_lives(lives))
    ['estimate', 'lower', 'upper', 'p_longer']
    """
    is_dict = isinstance(lives, Mapping) and len(lives) > 1
    if not (is_dict and all(isinstance(one, LifeDistribution) for one in lives.values())):
        raise TypeError(
            "compare_lives takes a dict of two or more results of failure_time, such as "
            "{'old': old_life, 'new': new_life}."
        )
    asked = shares("p", p)
    if len(names := {life.time_name for life in lives.values()}) > 1:
        warn(
            f"The lives are in {listing(map(repr, sorted(names)))}. Their ratios hold only if "
            "those are one unit of time.",
            DataWarning,
        )
    (reference, first), *others = lives.items()
    base = first.with_uncertainty().invert(asked)
    tables = {name: _compare(name, life, first, base, asked, level) for name, life in others}
    table = pd.concat(tables, names=["life", "p"])
    ratios = LifeRatios(table if np.ndim(p) else table.droplevel("p"))
    ratios.attrs = {"reference": reference, "level": level}
    return ratios


def gains_without(
    life_of: Callable[..., LifeDistribution], modes: list[str], p: ArrayLike, level: float
) -> LifeRatios:
    """Compare the life without each mode of failure with that under all. It takes ``mode=``."""
    lives = {"all modes": life_of(mode=None)}
    with collecting_warnings():  # the first has given them
        for mode in modes:
            lives[f"without {mode}"] = life_of(mode=[one for one in modes if one != mode])
    gains = compare_lives(lives, p, level)
    del gains["p_longer"]  # it is longer in every draw
    return gains


def _compare(
    name: Any,
    life: LifeDistribution,
    first: LifeDistribution,
    base: Floats,  # the first's quantiles: (draw, share)
    asked: Floats,
    level: float,
) -> pd.DataFrame:
    own = life.with_uncertainty().invert(asked)
    pair = life.with_uncertainty(), first.with_uncertainty()
    if any(one.source == JOINT for one in pair):  # a system may hold the other's fit
        own = own[joint_draws(pair[0])]
        base = base[joint_draws(pair[1])]
    elif life.source is None or life.source != first.source or len(own) != len(base):
        # Separate fits may share a seed, which would make their draws alike by position.
        rng = stream(0, "pairs")
        own, base = (one[rng.permutation(_PAIRS) * len(one) // _PAIRS] for one in (own, base))
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = own / base
    if (is_unknown := np.isnan(ratios)).mean() > (1 - level) / 10:
        warn(
            f"In {is_unknown.mean():.0%} of the draws the life of {name!r} and the first are both "
            "0 or both beyond the horizon. Those count as either way. Try a larger horizon=, or "
            "another p.",
            ExtrapolationWarning,
        )
    ratios[is_unknown] = np.resize([0.0, np.inf], is_unknown.sum())
    table = interval_table(ratios, pd.Index(asked), level)
    table["p_longer"] = np.mean(np.sign(np.round(ratios.clip(0, 2) - 1, 8)) + 1, axis=0) / 2
    table.loc[is_unknown.mean(axis=0) > 0.5, "estimate"] = np.nan
    classical = [one for one in (life, first) if isinstance(one, BootstrapLife)]
    if classical:
        estimates = [one.quantile(asked)["estimate"] for one in (life, first)]
        table["estimate"] = estimates[0] / estimates[1]
    if not all(one.has_replicates for one in classical):
        table[["lower", "upper", "p_longer"]] = np.nan
    return table
