"""The two models without groups that the tests fit: with common slopes, and each entity's own."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from panelsub.diagnostics.fitted import Fitted, GroupPaths
from panelsub.diagnostics.refitted import LeastSquaresRefit
from panelsub.numerics.estimate import GroupedEstimate
from panelsub.numerics.panel import Panel
from panelsub.numerics.structure import Effects, Structure

from .moments import Moments, Within, settle_own_slopes
from .search import post_lasso


def with_common_slopes(
    panel: Panel, estimate: GroupedEstimate, rng: np.random.Generator
) -> Fitted | None:
    """The within estimator or, with factors, Bai's (2009). None if that cannot be fitted.

    Bai's objective has local minima. So it starts from the mean of the entities' slopes and from
    the slopes that best fit the estimate's factors, and keeps the better fit.
    """
    factors, one_group = estimate.factors[:1], 0 * estimate.labels
    if not factors.size:
        return _WithinEstimator()(panel)
    mean = estimate.params[estimate.labels].mean(axis=0, keepdims=True)
    structure, fits = Structure((factors.shape[2],), None, Effects(entity=True)), []
    for params in mean, _pooled_slopes(panel, factors):
        start = GroupPaths(params, one_group, factors, estimate.time_effects[:1])
        fit = LeastSquaresRefit(structure, True, start)(panel, np.arange(len(one_group)), rng)
        if fit is not None:
            fits.append(fit)
    return min(fits, key=lambda fit: np.nansum((panel.root_weights * fit.resid) ** 2), default=None)


def _pooled_slopes(panel: Panel, factors: np.ndarray) -> np.ndarray:
    """The ``(1, p)`` least-squares slopes, given entity effects and these ``(1, T, r)`` factors."""
    within, one_group = Within.of(panel), np.zeros((1, len(panel.y)), dtype=int)
    return within.to_params(post_lasso(Moments(within, factors), one_group, 1, maxiter=1).slopes[0])


class _WithinEstimator:
    """It has a closed form, so a draw needs no iteration."""

    def during(self, periods: np.ndarray) -> _WithinEstimator:
        return self

    def __call__(self, panel: Panel, rows: object = None, rng: object = None) -> Fitted:
        no_factors = np.zeros((1, panel.y.shape[1], 0))
        return Fitted.ungrouped(panel, _pooled_slopes(panel, no_factors)[0], no_factors[0].T, self)


@dataclass(frozen=True, eq=False)
class OwnSlopes:
    """Fits each entity's own slopes and the common factors, starting from these factors."""

    factors: np.ndarray  # (T, r)

    def during(self, periods: np.ndarray) -> OwnSlopes:
        return OwnSlopes(self.factors[periods])

    def __call__(self, panel: Panel, rows: object = None, rng: object = None) -> Fitted:
        within = Within.of(panel)
        moments = settle_own_slopes(Moments(within, self.factors[None]))
        slopes, factors = within.to_params(moments.own_slopes()[0]), moments.factors[0]
        return Fitted.ungrouped(panel, slopes, factors.T, OwnSlopes(factors))
