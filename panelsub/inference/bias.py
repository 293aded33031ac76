"""The analytic bias of the slopes: Bai's (2009) two terms, and Moon and Weidner's (2017).

Each regressor splits into Z, a part along the factors and a part along the loadings. The
terms are written with those parts, which holds with gaps and weights too, and on a complete
panel gives the formulas of ``docs/model.md``.
"""

from __future__ import annotations

import numpy as np

from ..estimation.inputs import Panel
from .linearisation import Linearisation


def analytic_bias(
    fit: Linearisation, panel: Panel, predetermined_lags: int, serial_lags: int
) -> np.ndarray:
    """The expected excess of the least-squares slopes over the truth, in the user's units."""
    total = (
        across_entities(fit)
        + across_periods(fit, panel, serial_lags)
        + predetermined(fit, panel, predetermined_lags)
    )
    return -fit.to_user @ fit.bread @ total


def default_bias_lags(n_periods: int) -> int:
    """The band must grow with T and stay far below it, since residuals sum to zero along it."""
    return max(int(np.ceil(n_periods ** (1 / 3))), 1) if n_periods >= 5 else 1


def across_entities(fit: Linearisation) -> np.ndarray:
    """b2: error variances that differ between entities in step with their loadings."""
    tangent, depth = fit.tangent, fit.tangent.depth
    result = np.zeros(len(fit.projections))
    if depth == 0:
        return result
    variances = (fit.weights * fit.errors) ** 2
    inverse = tangent.time_inverse
    noise = tangent.time_grams(tangent.loadings, variances)
    spread = np.einsum("abt,bct,cdt->adt", inverse, noise, inverse, optimize=True)
    n_rows = tangent.n_groups * depth
    for a, part in enumerate(fit.projections):
        along_factors = tangent.spread(part.entity_side[:depth])
        noisy = tangent.time_grams(along_factors, variances)
        plain = tangent.time_grams(along_factors, fit.weights)
        result[a] = np.vdot(inverse[:, :n_rows], noisy) - np.vdot(spread[:, :n_rows], plain)
    return result


def across_periods(fit: Linearisation, panel: Panel, serial_lags: int) -> np.ndarray:
    """b3: error variances that differ over time, and autocovariances within ``serial_lags``."""
    tangent, depth = fit.tangent, fit.tangent.depth
    result = np.zeros(len(fit.projections))
    if depth == 0:
        return result
    for j, members in enumerate(tangent.members):
        factors, inverse = tangent.factors[j], tangent.entity_inverse[:, :, members]
        weights = fit.weights[:, members]
        errors = weights * fit.errors[:, members]
        noise = _banded(factors, factors, errors, panel, serial_lags)
        spread = np.einsum("abn,bcn,cdn->adn", inverse, noise, inverse, optimize=True)
        for a, part in enumerate(fit.projections):
            along_loadings = part.time_side[j * depth : (j + 1) * depth]
            noisy = _banded(factors, along_loadings, errors, panel, serial_lags)
            plain = (factors[:, None] * along_loadings) @ weights
            result[a] += np.vdot(inverse[:, :depth], noisy) - np.vdot(spread[:, :depth], plain)
    return result


def predetermined(fit: Linearisation, panel: Panel, lags: int) -> np.ndarray:
    """b1: today's error feeds the regressors of the next ``lags`` periods."""
    tangent = fit.tangent
    result = np.zeros(len(fit.regressors))
    if lags == 0 or tangent.factors.shape[1] == 0:
        return result
    errors = fit.weights * fit.errors
    feedback = np.zeros(errors.shape)
    for factors, members in zip(tangent.factors, tangent.members, strict=True):
        inverse = tangent.entity_inverse[:, :, members].reshape(len(factors) ** 2, -1)
        own_errors = errors[:, members]
        reach = np.zeros(own_errors.shape)
        for distance in range(1, min(lags, int(np.ptp(panel.times))) + 1):
            earlier, later = panel.periods_apart(distance)
            pairs = (factors[:, None, earlier] * factors[:, later]).reshape(len(inverse), -1)
            reach[later] += (pairs.T @ inverse) * own_errors[earlier]
        feedback[:, members] = reach
    feedback *= fit.weights
    return np.array([np.vdot(feedback, x) for x in fit.regressors])


def _banded(
    left: np.ndarray, right: np.ndarray, errors: np.ndarray, panel: Panel, lags: int
) -> np.ndarray:
    """For each entity, left' Omega right with Omega the band of its error products."""
    result = (left[:, None] * right) @ errors**2
    for distance in range(1, min(lags, int(np.ptp(panel.times))) + 1):
        earlier, later = panel.periods_apart(distance)
        pairs = left[:, None, earlier] * right[:, later] + left[:, None, later] * right[:, earlier]
        result += pairs @ (errors[earlier] * errors[later])
    return result
