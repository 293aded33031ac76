"""Putting entities that the fit has not seen into its groups."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from panelsub.exceptions import DataError
from panelsub.numerics.estimate import GroupedEstimate
from panelsub.numerics.panel import Panel
from panelsub.numerics.structure import Structure
from panelsub.panel import PanelData

from .record import GroupedRecord


def panel_of(fitted: PanelData, data: Any) -> tuple[Panel, pd.Index]:
    """New rows as arrays over the fitted periods, and their entities."""
    rows = fitted.evaluate(data, outcome=True)
    if rows.y is None:
        raise DataError(
            f"Classifying needs the outcome, {fitted.outcome}, as well as the regressors."
        )
    codes, entities = pd.factorize(rows.entity, sort=True)
    given = np.ones(len(codes)) if rows.weights is None else np.nan_to_num(rows.weights)
    values = np.column_stack([rows.y, rows.x, given])
    usable = (codes >= 0) & (rows.period >= 0) & np.isfinite(values).all(axis=1) & (given > 0)
    cells = np.full((values.shape[1], len(entities), len(fitted.periods)), np.nan)
    cells[:, codes[usable], rows.period[usable]] = values[usable].T
    panel = Panel(
        cells[0], cells[1:-1], cells[-1], fitted.positions, fitted.dynamics, fitted.path_values
    )
    return panel, pd.Index(entities).set_names(fitted.entities.names)


def numbered_groups(labels: np.ndarray, entities: pd.Index) -> pd.Series:
    """From 1, and NaN for a label of -1."""
    groups = pd.Series(labels + 1, entities, name="group")
    return groups if (labels >= 0).all() else groups.where(labels >= 0)


def nearest_subspaces(panel: Panel, structure: Structure, estimate: GroupedEstimate) -> np.ndarray:
    """The group whose slopes and factors leave each entity the least; -1 if too few periods."""
    own = panel.own_paths(structure.effects.entity)
    distances = np.empty((structure.n_groups, len(panel.y)))
    for j, dim in enumerate(structure.dims):
        net = panel.y - np.tensordot(estimate.params[j % len(estimate.params)], panel.x, 1)
        counted = panel.observed & estimate.determined[j]
        basis = panel.paths_basis([*own, *estimate.factors[j, :, :dim].T], counted)
        resid = basis.residuals(panel.root_weights * np.nan_to_num(net - estimate.time_effects[j]))
        distances[j] = (resid**2).sum(axis=1)
        # A group that would fit the entity exactly, for want of periods, says nothing about it.
        distances[j, counted.sum(axis=1) <= dim + len(own)] = np.inf
    enough = panel.observed.sum(axis=1) > max(structure.dims) + len(own)
    return np.where(enough & np.isfinite(distances).any(axis=0), distances.argmin(axis=0), -1)


def classify(fitted: PanelData, record: GroupedRecord, data: Any) -> pd.Series:
    panel, entities = panel_of(fitted, data)
    return numbered_groups(nearest_subspaces(panel, record.structure, record.estimate), entities)
