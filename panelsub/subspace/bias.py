"""The analytic bias of the slopes: Bai's (2009) two terms, and Moon and Weidner's (2017).

Each regressor splits into Z, a part along the factors and a part along the loadings. The
terms are written with those parts, which holds with gaps and weights too, and on a complete
panel gives the formulas in the docstrings below. There Q diag(s) U' is a group's fitted factor
part, G = Q diag(1 / s) U', M_Q = I - Q Q', and the bias is -A^-1 (b1 + b2 + b3), summed over
the groups.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from panelsub._thresholds import EXPLOSIVE_RESPONSE, LONGEST_RESPONSE
from panelsub.numerics.dynamics import error_responses
from panelsub.numerics.linalg import weighted_sums
from panelsub.numerics.panel import Panel

from .linearisation import Linearisation

_BLOCK_VALUES = 1_000_000


@dataclass(frozen=True)
class AnalyticBias:
    """Which terms to include. A band of 0 lags leaves a term out."""

    predetermined_lags: int = 0
    serial_lags: int = 0
    # Take the feedback into the outcome's own lags from their coefficients, at every distance.
    implied_feedback: bool = False

    def __call__(self, fit: Linearisation, panel: Panel) -> np.ndarray:
        """The expected excess of the least-squares slopes over the truth, in the user's units."""
        return self._at(fit, panel)(fit.solution.params)

    def jacobian(self, fit: Linearisation, panel: Panel) -> np.ndarray:
        """The corrected slopes' derivatives in the least-squares ones, for the delta method."""
        params = fit.solution.params
        result = np.eye(len(params))
        if self.implied_feedback and panel.dynamics.lagged:
            bias = self._at(fit, panel)
            columns = np.arange(len(params)) % len(panel.x)
            for a in np.flatnonzero(np.isin(columns, panel.dynamics.lagged)):
                step = 1e-5 * np.eye(len(params))[a]
                result[:, a] -= (bias(params + step) - bias(params - step)) / 2e-5
        return result

    def _at(self, fit: Linearisation, panel: Panel) -> Callable[[np.ndarray], np.ndarray]:
        """The bias as a function of the least-squares slopes."""
        to_scores = np.linalg.inv(fit.to_user).T
        static = across_entities(fit) + across_periods(fit, panel, self.serial_lags)
        dynamic = to_scores @ predetermined(fit, panel, self.predetermined_lags)
        inverse = fit.to_user @ fit.bread @ fit.to_user.T
        banded = -inverse @ (to_scores @ static + dynamic)
        if not (self.implied_feedback and panel.dynamics.lagged):
            return lambda _: banded
        feedback = _ImpliedFeedback(fit, panel)

        def solved(params: np.ndarray) -> np.ndarray:
            # The responses depend on the true slopes, so solve for those by iteration.
            bias = banded
            for _ in range(4):
                bias = banded - inverse @ (feedback(params - bias, dynamic) - dynamic)
            return bias

        return solved


def default_bias_lags(n_periods: int) -> int:
    """The band must grow with T and stay far below it, since residuals sum to zero along it."""
    return max(round(n_periods ** (1 / 3)), 1)


def across_entities(fit: Linearisation) -> np.ndarray:
    """b2: error variances that differ between entities in step with their loadings.

    For regressor X it is the sum over i of (the sum over t of e_it^2) [M_Q X G']_ii (Bai 2009).
    """
    tangent, depth = fit.tangent, fit.tangent.depth
    result = np.zeros(len(fit.projections))
    if depth == 0:
        return result
    weights, inverse = fit.weights, tangent.time_inverse
    if tangent.is_complete:  # The periods differ only in their variances, which add up.
        weights, inverse = weights[:1], inverse[..., :1]
        variances = np.einsum("tn,tn->n", fit.errors, fit.errors) * weights**2
    else:
        variances = np.square(weights * fit.errors)
    noise = tangent.time_grams(tangent.loadings, variances)
    spread = _between(inverse, noise)
    n_rows = tangent.n_groups * depth
    for a, part in enumerate(fit.projections):
        along_factors = tangent.spread(part.entity_side[:depth])
        noisy = tangent.time_grams(along_factors, variances)
        plain = tangent.time_grams(along_factors, weights)
        result[a] = np.vdot(inverse[:, :n_rows], noisy) - np.vdot(spread[:, :n_rows], plain)
    return result


def across_periods(fit: Linearisation, panel: Panel, serial_lags: int) -> np.ndarray:
    """b3: error variances that differ over time, and autocovariances within ``serial_lags``.

    For regressor X it is the trace of G' X M_U Omega, where Omega is that band of e'e (Bai 2009).
    """
    tangent, depth = fit.tangent, fit.tangent.depth
    result = np.zeros(len(fit.projections))
    if depth == 0:
        return result
    for j, factors in enumerate(tangent.factors):
        # The factors first, then each regressor's part along the loadings.
        sides = [part.time_side[j * depth : (j + 1) * depth] for part in fit.projections]
        paths, width = np.concatenate([factors, *sides]), len(factors)
        members = np.flatnonzero(tangent.members[j])
        for some in np.array_split(members, 1 + len(members) * paths.size // _BLOCK_VALUES):
            weights, inverse = fit.weights[:, some], tangent.entity_inverse[:, :, some]
            noisy = _banded(factors, paths, weights * fit.errors[:, some], panel, serial_lags)
            plain = weighted_sums(factors[:, None] * paths[width:], weights)
            spread = _between(inverse, noisy[:, :width])
            shape = (width, len(result), depth, len(some))
            result += np.einsum("adn,apdn->p", inverse[:, :depth], noisy[:, width:].reshape(shape))
            result -= np.einsum("adn,apdn->p", spread[:, :depth], plain.reshape(shape))
    return result


def predetermined(fit: Linearisation, panel: Panel, lags: int) -> np.ndarray:
    """b1: today's error feeds the regressors of the next ``lags`` periods.

    It is the sum over t < s <= t + lags of [U U']_ts times the sum over i of e_it x_is (Moon and
    Weidner 2017).
    """
    tangent = fit.tangent
    result = np.zeros(len(fit.regressors))
    if lags == 0 or tangent.factors.shape[1] == 0:
        return result
    errors = fit.weights * fit.errors
    feedback = np.zeros(errors.shape)
    for earlier, later, projector in _projector_bands(fit, panel, lags):
        feedback[later] += projector * errors[earlier]
    feedback *= fit.weights
    return np.array([np.vdot(feedback, x) for x in fit.regressors])


class _ImpliedFeedback:
    """b1 for lags of the outcome, per unit of the user's regressor.

    The covariance of an error with a later lag of the outcome is the error's variance times an
    impulse response. Using that avoids cutting the band short, and avoids residuals, which are
    orthogonal to the very factors that the term weighs them by.
    """

    def __init__(self, fit: Linearisation, panel: Panel) -> None:
        self.dynamics = panel.dynamics
        self.n_sets = fit.batch.slopes.shape[1]
        self.span = min(int(np.ptp(panel.times)), LONGEST_RESPONSE)
        # By group and distance, the errors' variances summed along that band of U U'.
        self.overlaps = np.zeros((fit.tangent.n_groups, self.span + 1))
        if fit.tangent.factors.shape[1] == 0:
            return
        variances = fit.weights * fit.errors**2 / np.maximum(1 - fit.leverage(), 0.05)
        bands = _projector_bands(fit, panel, self.span)
        for distance, (earlier, later, projector) in enumerate(bands, start=1):
            sums = np.einsum("tn,tn,tn->n", projector, fit.weights[later], variances[earlier])
            self.overlaps[:, distance] = fit.tangent.members @ sums

    def __call__(self, params: np.ndarray, banded: np.ndarray) -> np.ndarray:
        """The ``banded`` terms, with those of the outcome's lags replaced."""
        levels, dynamics = self.dynamics.levels, self.dynamics.in_levels()
        result = banded.reshape(self.n_sets, -1)
        result = result.copy() if levels is None else result @ levels.mixing.T
        by_set = self.overlaps if self.n_sets > 1 else self.overlaps.sum(axis=0, keepdims=True)
        recursions = self.dynamics.autoregression(params.reshape(self.n_sets, -1))
        outcome = error_responses(recursions, self.span + 1, EXPLOSIVE_RESPONSE)
        for row, own, overlaps in zip(result, outcome, by_set, strict=True):
            lags = dynamics.terms[1:, 0][dynamics.lagged]
            responses = np.array([np.convolve(lag, own)[: len(own)] for lag in lags])
            if np.abs(own[:-1]).max(initial=0.0) < EXPLOSIVE_RESPONSE:
                row[dynamics.lagged] = responses @ overlaps
        return (result if levels is None else np.linalg.solve(levels.mixing, result.T).T).ravel()


def _projector_bands(
    fit: Linearisation, panel: Panel, lags: int
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """For each distance up to ``lags``, the pairs of periods and each entity's U U' there."""
    band = fit.tangent.projector_band()
    for distance in range(1, min(lags, int(np.ptp(panel.times))) + 1):
        earlier, later = panel.periods_apart(distance)
        yield earlier, later, band(earlier, later)


def _between(outer: np.ndarray, inner: np.ndarray) -> np.ndarray:
    """outer @ inner @ outer, for matrices stacked along their last axis."""
    return np.einsum("acn,cdn->adn", np.einsum("abn,bcn->acn", outer, inner), outer)


def _banded(
    left: np.ndarray, right: np.ndarray, errors: np.ndarray, panel: Panel, lags: int
) -> np.ndarray:
    """For each entity, left' Omega right with Omega the band of its error products."""
    result = weighted_sums(left[:, None] * right, errors**2)
    for distance in range(1, min(lags, int(np.ptp(panel.times))) + 1):
        earlier, later = panel.periods_apart(distance)
        pairs = left[:, None, earlier] * right[:, later] + left[:, None, later] * right[:, earlier]
        result += weighted_sums(pairs, errors[earlier] * errors[later])
    return result
