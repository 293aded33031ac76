"""Predictions for other rows of the fitted entities, and their variance."""

from __future__ import annotations

import numpy as np
import pandas as pd

from panelsub.exceptions import InputError
from panelsub.inference.nuisance import Nuisance, fit_nuisance
from panelsub.numerics.additive import components
from panelsub.panel import NewRows, PanelData

from .record import GroupedRecord, Record

# Their covariance is a dense matrix with this many rows.
MAX_PERIOD_COEFFICIENTS = 4_000


def predict_rows(data: PanelData, record: GroupedRecord, rows: NewRows) -> pd.Series:
    estimate, structure = record.estimate, record.structure
    entity, period = data.entities.get_indexer(rows.entity), rows.period
    group = estimate.labels[entity]
    values = (rows.x * estimate.params[group % len(estimate.params)]).sum(axis=1)
    values += estimate.entity_effects[entity] + estimate.time_effects[group, period]
    values += (estimate.factors[group, period] * estimate.loadings[entity]).sum(axis=1)

    if data.paths is not None and estimate.path_slopes is not None:
        values += (data.paths.to_numpy()[period] * estimate.path_slopes[entity]).sum(axis=1)
    has_factors = max(structure.ranks) > 0 or data.paths is not None
    needs_entity = has_factors or structure.effects.entity or structure.n_groups > 1
    needs_period = has_factors or structure.effects.over_time
    defined = ((entity >= 0) | (not needs_entity)) & ((period >= 0) | (not needs_period))
    defined &= estimate.determined[group, period] | data.observed[entity, period]
    defined &= _linked(data, record, entity, period)
    return pd.Series(np.where(defined, values, np.nan), rows.index, name="predicted")


def _linked(
    data: PanelData, record: GroupedRecord, entity: np.ndarray, period: np.ndarray
) -> np.ndarray:
    """Whether a chain of observations ties the entity's parameters to the period's."""
    labels, effects = record.estimate.labels, record.structure.effects
    pools = [np.ones(len(labels), dtype=bool)] if effects.entity and effects.shared_time else []
    for j, rank in enumerate(record.structure.ranks):
        if rank or (effects.entity and effects.group_time):
            pools.append(labels == j)
    linked = np.ones(len(entity), dtype=bool)
    for members in pools:
        entity_blocks, period_blocks = components(data.observed[members])
        place = (np.cumsum(members) - 1)[entity]
        linked &= ~members[entity] | (entity_blocks[place] == period_blocks[period])
    return linked


def grouped_nuisance(record: GroupedRecord) -> Nuisance:
    """An entity has an effect and loadings. A period has effects, and each group's factors."""
    estimate, effects = record.estimate, record.structure.effects
    factors = np.nan_to_num(estimate.factors)
    constant = np.ones((*factors.shape[:2], int(effects.entity)))
    over_entities = [np.ones((len(estimate.labels), int(effects.shared_time)))]
    for j, rank in enumerate(record.structure.ranks):
        members = (estimate.labels == j)[:, None]
        if effects.group_time:
            over_entities.append(members * 1.0)
        over_entities.append(members * estimate.loadings[:, :rank])
    return Nuisance(np.dstack([constant, factors]), estimate.labels, np.hstack(over_entities))


def prediction_variance(
    data: PanelData,
    record: Record,
    nuisance: Nuisance,
    scale: float,
    x: np.ndarray,
    entity: np.ndarray,
    period: np.ndarray,
) -> np.ndarray:
    """The variance of the predicted mean in rows with regressors ``x``, (n, p).

    A row's entity or period may be -1 where the model needs none.
    """
    groups = np.array([group for _, group in record.slopes(data.regressors)], dtype=int)
    labels = getattr(record.estimate, "labels", nuisance.labels)
    # By entity, the coefficients that are its own: all of them, unless slopes differ by group.
    own = (groups == 0) | (groups == labels[:, None] + 1)
    columns = np.arange(len(groups)) % max(len(data.regressors), 1)
    gradient, variance = x[:, columns] * own[entity], np.zeros(len(x))
    if nuisance.over_time.size or nuisance.over_entities.size:
        n_periods, n_columns = len(data.periods), max(nuisance.over_entities.shape[1], 1)
        if n_periods * n_columns > MAX_PERIOD_COEFFICIENTS:
            raise InputError(
                f"Intervals for predictions are limited to {MAX_PERIOD_COEFFICIENTS:,} periods "
                f"times factors and time effects; this fit has {n_periods * n_columns:,}. "
                "Use predict, which has no limit."
            )
        weights = data.observed * 1.0 if data.weights is None else data.weights
        regressors = np.nan_to_num(data.x)[columns] * own.T[:, :, None]
        explained, leverage = fit_nuisance(nuisance, weights, regressors)
        gradient = gradient - explained[:, entity, period].T
        variance = scale * leverage[entity, period]
    inference = record.inference
    # A slope that a penalty removed is known to be zero; others may lack a variance.
    removed = np.isnan(np.diag(inference.cov)) & (inference.params == 0)
    cov = np.where(removed | removed[:, None], 0, inference.cov)
    return variance + ((gradient @ cov) * gradient).sum(axis=1)
