"""The canonical form of a panel, and the map from its slopes back to the user's.

Panels that differ only in units, in shifts that the effects absorb, in the order of the terms, in
the spelling of their lags or in the coding of the exogenous regressors have the same canonical
form. So they have the same fit.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from panelsub.numerics.dynamics import Dynamics
from panelsub.numerics.panel import Panel
from panelsub.numerics.structure import Effects

from .history import History
from .kernel.sample import Sample
from .search.subspaces import row_means

# A search magnifies the last digits, in which units and shifts leave their trace.
_GRID = 2.0**-24


@dataclass(frozen=True, eq=False)
class Scaling:
    """The variables ``[y, x]`` lose their means, are multiplied by ``coding``, and are scaled.

    The canonical regressors are the outcome's plain lags, nearest first and on the outcome's scale,
    then any other terms in its past, and then orthonormal combinations of the exogenous regressors.
    Their slopes give the user's as ``offset + matrix @ slopes``.
    """

    scales: np.ndarray  # (1 + p,), the outcome's first
    time_means: np.ndarray  # (1 + p, T)
    entity_means: bool
    coding: np.ndarray | None = None  # (1 + p, 1 + p); None in files that kept the user's

    @property
    def offset(self) -> np.ndarray:
        return np.zeros(len(self.scales) - 1) if self.coding is None else -self.coding[0, 1:]

    @property
    def matrix(self) -> np.ndarray:
        units = self.scales[0] / self.scales[1:]
        return np.diag(units) if self.coding is None else self.coding[1:, 1:].T * units

    def to_user(self, slopes: np.ndarray) -> np.ndarray:
        return self.offset + slopes @ self.matrix.T

    def from_user(self, params: np.ndarray) -> np.ndarray:
        return np.linalg.solve(self.matrix, params - self.offset)

    def centred(self, panel: Panel) -> np.ndarray:
        """The user's variables ``(1 + p, N, T)`` less their means, with zeros in the gaps."""
        observed = panel.observed
        values = np.concatenate([panel.y[None], panel.x])
        values -= self.time_means[:, None]
        values[:, ~observed] = 0.0
        if self.entity_means:
            values -= row_means(values, observed)[..., None]
            values[:, ~observed] = 0.0
        return values

    def centred_in_levels(self, panel: Panel) -> np.ndarray:
        values, levels = self.centred(panel), panel.dynamics.levels
        return values if levels is None else levels.apply(values)

    def of(self, panel: Panel) -> Panel:
        values, dynamics = self.centred(panel), panel.dynamics
        if self.coding is None:
            values /= self.scales[:, None, None]
        else:
            values = np.tensordot(self.coding / (_GRID * self.scales[:, None]), values, 1)
            np.round(values, out=values)
            values *= _GRID
            steps = sorted(lags_in_levels(panel).values())
            dynamics = Dynamics.of_lags(len(panel.x), dict(enumerate(steps)))
        values[:, ~panel.observed] = np.nan
        return replace(panel, y=values[0], x=values[1:], dynamics=dynamics)

    def with_outcome_scale(self, factor: float, n_lags: int) -> Scaling:
        scales = self.scales.copy()
        scales[: 1 + n_lags] *= factor
        return replace(self, scales=scales)


def lags_in_levels(panel: Panel) -> dict[int, int]:
    """The ``outcome_lags`` that the regression has once it is spelt in levels."""
    return replace(panel, dynamics=panel.dynamics.in_levels()).outcome_lags


def plain_lags(panel: Panel) -> list[int]:
    """The columns that become the first canonical regressors, with their slopes unchanged."""
    return sorted(panel.outcome_lags, key=panel.outcome_lags.__getitem__)


def learn_scaling(panel: Panel, effects: Effects) -> Scaling:
    """That of the regression in levels, for the variables as they were written."""
    scaling, levels = _scaling_in_levels(panel.in_levels(), effects), panel.dynamics.levels
    if levels is None or scaling.coding is None:
        return scaling
    recoding = levels.apply(np.eye(1 + len(panel.x)))
    time_means = np.linalg.solve(recoding, scaling.time_means)
    return replace(scaling, time_means=time_means, coding=scaling.coding @ recoding)


def _scaling_in_levels(panel: Panel, effects: Effects) -> Scaling:
    """The outcome's scale is that of its residuals without factors, which may be zero."""
    observed, size, predetermined = panel.observed, 1 + len(panel.x), panel.dynamics.past
    free_levels = effects.entity and not predetermined
    centring = Scaling(np.ones(size), _time_means(panel, effects, free_levels), free_levels)
    centred = centring.centred(panel)
    lags = [1 + a for a in plain_lags(panel)]
    others = [1 + a for a in predetermined if 1 + a not in lags]
    exogenous = [a for a in range(1, size) if a not in lags + others]
    # Short rows with the same inner products as the variables and a constant.
    *values, ones = _triangle(centred, observed).T / np.sqrt(observed.sum())

    # Each row of these is a combination of the user's variables.
    own = np.eye(size)
    basis, triangle = np.linalg.qr((own[exogenous] @ values).T)
    white, constant = np.linalg.solve(triangle.T, own[exogenous]), ones @ basis
    if constant @ constant > 1 - 1e-12:
        # An intercept absorbs a shift of the outcome's lags, as effects would.
        own[lags + others] -= np.outer(own[lags + others] @ values @ ones, constant @ white)
    others.sort(key=lambda a: abs(own[a] @ values @ values[0]) / np.linalg.norm(own[a] @ values))
    past = own[lags + others]
    lengths = np.linalg.norm(past @ values, axis=1)
    design = np.vstack([past / lengths[:, None], white])
    slopes = np.linalg.lstsq((design @ values).T, values[0], rcond=None)[0]
    resid = np.tensordot(own[0] - slopes @ design, centred, 1)
    axes = _canonical_axes(white, centred, observed, resid)

    coding = np.vstack([own[0] - slopes[len(past) :] @ white, past, axes.T @ white])
    scales = np.r_[0.0, lengths, np.ones(len(white))]
    scales[: 1 + len(lags)] = np.sqrt(np.mean(resid[observed] ** 2))
    return replace(centring, scales=scales, coding=coding)


def _triangle(values: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """R in the QR factorisation of the variables and a constant, taken a period at a time."""
    triangle = np.zeros((0, len(values) + 1))
    for t, seen in enumerate(observed.T):
        rows = np.vstack([triangle, np.c_[values[..., t].T, seen]])
        triangle = np.asarray(np.linalg.qr(rows, mode="r"))
    return triangle


def _time_means(panel: Panel, effects: Effects, free_levels: bool) -> np.ndarray:
    """The path that the effects can take from every entity, for each variable."""
    observed = panel.observed
    values = np.where(observed, np.concatenate([panel.y[None], panel.x]), 0.0)
    totals, counts = values.sum(axis=1), observed.sum(axis=0)
    if not effects.over_time:
        return np.outer(totals.sum(axis=1) / counts.sum(), np.full(len(counts), effects.entity))
    if not free_levels:
        return totals / np.maximum(counts, 1)
    # The normal equations of two-way effects, once the entities' are solved for.
    normal = np.diag(counts) - observed.T / observed.sum(axis=1) @ observed
    within = totals - row_means(values, observed) @ observed
    return within @ np.linalg.pinv(normal, 1e-10, hermitian=True)


def _canonical_axes(
    white: np.ndarray, values: np.ndarray, observed: np.ndarray, resid: np.ndarray
) -> np.ndarray:
    """A rotation of the orthonormal regressors ``white @ values`` that no coding can change.

    It makes their changes over time uncorrelated too, which keeps apart regressors that differ in
    persistence. The residuals break ties, as among regressors that never change, and fix the signs.
    """
    marks = np.cbrt(resid / (np.abs(resid).mean() or 1.0))
    products, signs = np.zeros((len(white), len(white))), np.zeros(len(white))
    for t in range(observed.shape[1]):
        now, before = white @ values[..., t], white @ values[..., max(t - 1, 0)]
        changes = (now - before) * (observed[:, t] & observed[:, t - 1])
        products += changes @ changes.T + 1e-3 * (now * marks[:, t] ** 2) @ now.T
        signs += now @ marks[:, t]
    axes = np.linalg.eigh(products)[1]
    return axes * np.where(signs @ axes < 0, -1, 1)


def sample_of(scaled: Panel, history: History, known: np.ndarray | None = None) -> Sample:
    observed = scaled.observed
    cells = observed * 1.0 if scaled.weights is None else np.where(observed, scaled.weights, 0.0)
    weights = row_means(cells, observed)
    # Rounding must not make patterns of weights that are constant within each entity.
    precision = np.round(cells / weights[:, None], 12).clip(min=1e-12) * observed
    x = scaled.x
    if not observed.all():
        # The information matrix averages over gaps, and does better with likely values there.
        x = np.where(observed, x, 0.0)
        np.copyto(x, row_means(x, observed)[..., None], where=~observed)
    y = np.where(observed, scaled.y, 0.0)
    return Sample(y, x, precision, weights / weights.mean(), *history.of(scaled), known)
