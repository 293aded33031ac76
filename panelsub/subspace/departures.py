"""Measures of how far a fit is from what Theorem 4 assumes, most with a value for each slope."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.special import expit

from panelsub.numerics.panel import Panel

from .engine.batch import indicators
from .linearisation import Linearisation

_BLOCK_VALUES = 100_000
# This many cells, of this many entities or more, measure the errors' correlation closely enough.
_POOLED_CELLS, _POOLED_ENTITIES = 30_000, 100


def effective_clusters(fit: Linearisation, cells: np.ndarray | None = None) -> np.ndarray:
    """How many equally informative clusters (by default, entities) the information amounts to."""
    mixing = fit.to_user @ fit.bread
    by_entity = []
    for block, _, projected in _entity_blocks(fit, mixing):
        information = fit.weights[:, block] * projected**2
        if cells is None:
            by_entity.append(information.sum(axis=1))
        else:
            codes, size = np.maximum(cells[block].T.ravel(), 0), cells.max() + 1
            sums = np.array([np.bincount(codes, row.ravel(), size) for row in information])
            by_entity = [sums + (by_entity[0] if by_entity else 0)]
    shares = np.concatenate(by_entity, axis=1)
    return shares.sum(axis=1) ** 2 / ((shares**2).sum(axis=1) + 1e-300)


def serial_inflation(fit: Linearisation) -> np.ndarray:
    """The factor by which correlation over time raises a standard error; 1 if chance explains it.

    Clustering by entity sees any correlation, but needs many entities. Pooling the entities'
    correlations sees only what they share, but does so with few.
    """
    return np.sqrt(np.maximum(_clustered_ratios(fit), _pooled_ratios(fit)))


def _clustered_ratios(fit: Linearisation) -> np.ndarray:
    clustered, plain, squares = np.zeros((3, len(fit.projections)))
    for _, errors, projected in _entity_blocks(fit, fit.to_user @ fit.bread):
        scores = projected * errors
        variances = np.einsum("atn,atn->an", scores, scores)
        clustered += (scores.sum(axis=1) ** 2).sum(axis=1)
        plain += variances.sum(axis=1)
        squares += (variances**2).sum(axis=1)
    plain += 1e-300
    ratios = clustered / plain * fit.df_resid / fit.nobs
    # By chance alone each is a chi-squared over its freedom, the effective number of entities.
    chance = 1 + 4 * np.sqrt(2 * squares) / plain
    return np.where(ratios > chance, ratios, 1.0)


def _pooled_ratios(fit: Linearisation) -> np.ndarray:
    """The variance of z'e when each entity's z meets every member's e, over that without lags."""
    n_entities = fit.errors.shape[1]
    step = max(min(fit.errors.size // _POOLED_CELLS, n_entities // _POOLED_ENTITIES), 1)
    sampled = fit.solution.problem.order[step // 2 :: step]
    root = np.sqrt(fit.weights[:, sampled])
    errors = root * fit.errors[:, sampled]
    errors /= np.linalg.norm(errors, axis=0) + 1e-12
    projected = _mixed(fit, fit.to_user @ fit.bread, sampled) * root
    full, plain, noise = np.zeros((3, len(projected)))
    for members in fit.tangent.members[:, sampled]:
        e = errors[:, members]
        for a, z in enumerate(projected[:, :, members]):
            met = (np.linalg.multi_dot([z, z.T, e]) * e).sum(axis=0)
            alone = (z**2).sum(axis=1) @ e**2
            scale = 1 / max(e.shape[1], 1)
            full[a] += met.sum() * scale
            plain[a] += alone.sum() * scale
            noise[a] += ((met - alone) ** 2).sum() * scale**2
    plain += 1e-300
    # Fitting an entity's loadings shrinks its residuals, but not their part along z.
    kept = 1 - fit.parameters.by_entity / fit.nobs
    ratios = kept * full / plain
    return np.where(ratios > 1 + 3 * kept * np.sqrt(noise) / plain, ratios, 1.0)


def doubtful_share(fit: Linearisation) -> float:
    """The share of entities expected to be in the wrong group, were the errors normal."""
    distances = fit.solution.distances
    members = indicators(fit.solution.labels, len(distances))
    own = np.where(members, distances, 0.0).sum(axis=0)
    second = np.where(members, np.inf, distances).min(axis=0)
    variance = max(own.sum() / fit.df_resid, 1e-300)
    return float(expit((own - second) / (2 * variance)).mean())


def feedback_statistics(fit: Linearisation, panel: Panel) -> np.ndarray:
    """For each regressor, a z statistic that it moves with the previous period's error.

    Omitted factors tie a regressor to earlier and later errors alike, and feedback does not, so
    this is the weaker of the tests of that covariance and of its excess over the reverse one.
    """
    earlier, later = panel.periods_apart(1)
    totals, squares = np.zeros((2, 2, len(fit.projections)))
    for _, errors, projected in _entity_blocks(fit, np.linalg.inv(fit.to_user).T):
        forward = np.einsum("tn,atn->an", errors[earlier], projected[:, later])
        backward = np.einsum("tn,atn->an", errors[later], projected[:, earlier])
        sums = np.array([forward, forward - backward])
        totals += sums.sum(axis=2)
        squares += (sums**2).sum(axis=2)
    return (np.abs(totals) / (np.sqrt(squares) + 1e-300)).min(axis=0)


def _entity_blocks(
    fit: Linearisation, mixing: np.ndarray
) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    """Weighted errors and mixtures of Z, for a few entities at a time to spare memory."""
    n_periods, n_entities = fit.errors.shape
    size = max(_BLOCK_VALUES // (n_periods * len(mixing)), 1)
    for start in range(0, n_entities, size):
        block = slice(start, start + size)
        yield block, fit.weights[:, block] * fit.errors[:, block], _mixed(fit, mixing, block)


def _mixed(fit: Linearisation, mixing: np.ndarray, entities: slice | np.ndarray) -> np.ndarray:
    projected = np.array([part.residual[:, entities] for part in fit.projections])
    projected *= fit.weights[:, entities] > 0
    return np.tensordot(_unit_rows(mixing), projected, axes=1)


def _unit_rows(mixing: np.ndarray) -> np.ndarray:
    """The measures have no units, and the user's could overflow a fourth power."""
    return mixing / (np.abs(mixing).max(axis=1, keepdims=True) + 1e-300)
