"""What leaving out one entity does to a linear fit, and whether that decides a result."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import betainc, stdtrit

from panelsub._thresholds import DECIDING_SHARE, STRICT_LEVEL, USUAL_LEVEL

from .linear import Clustered, LinearFit

# A share of the information below this is rounding.
_ROUNDING = 1e-8
_MOST = DECIDING_SHARE + _ROUNDING
_BLOCK_VALUES = 1_000_000


def factor_leverage(columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each entity's share in its own fitted factors and time effects: w l'(L'WL)^(-1) l.

    ``columns`` is L, the ``(N, m)`` loadings and dummies on which each period has coefficients.
    """
    rows = columns * np.sqrt(weights)[:, None]
    rows /= np.linalg.norm(rows, axis=0) + 1e-300
    values, vectors = np.linalg.eigh(rows.T @ rows)
    kept = values > _ROUNDING**2 * len(rows)
    white = rows @ (vectors[:, kept] / np.sqrt(values[kept]))
    return np.minimum(np.einsum("nm,nm->n", white, white), 1.0)


def changes(fit: LinearFit, shared: np.ndarray) -> np.ndarray:
    """The slopes less those without each entity, ``(N, p)``; NaN where that cannot be said.

    With A an entity's information, s its score and h its ``shared`` factor leverage, the change is
    ((1 - h) I - A)^(-1) s. This is Cook and Weisberg's (1982) formula for deleting several
    cases. It is exact for additive effects in a balanced panel, and otherwise one Newton step.
    """
    size, n_entities, n_cells = fit.regressors.shape
    result = np.empty((n_entities, len(fit.to_user)))
    step = max(_BLOCK_VALUES // max(size * max(size, n_cells), 1), 1)
    for start in range(0, n_entities, step):
        rows = np.arange(start, min(start + step, n_entities))
        inverses, lost = _inverses_without(fit, rows, shared[rows])
        moved = np.einsum("nab,nb->na", inverses, fit.scores[rows]) @ fit.to_user.T
        result[rows] = np.where(lost, np.nan, moved)
    return np.where(_rests_on_one(fit), np.nan, result)


def _inverses_without(
    fit: LinearFit, rows: np.ndarray, shared: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each row, ((1 - h) I - A)^(-1), and the slopes of which that says nothing."""
    own = fit.regressors[:, rows].swapaxes(0, 1)
    left = (1 - shared[:, None, None]) * np.eye(len(fit.regressors)) - own @ own.swapaxes(1, 2)
    values, vectors = np.linalg.eigh(left)
    gone = values[:, None] < _ROUNDING
    inverses = (vectors / np.where(gone, np.inf, values[:, None])) @ vectors.swapaxes(1, 2)
    slopes = fit.to_user / (np.linalg.norm(fit.to_user, axis=1, keepdims=True) + 1e-300)
    unidentified = ((slopes @ vectors) ** 2 * gone).sum(axis=2) > _ROUNDING
    # Without an entity that makes up most of a factor, the fit would find another factor.
    return inverses, unidentified | (shared[:, None] > _MOST)


def _rests_on_one(fit: LinearFit) -> np.ndarray:
    """Which slopes rest on which entity, ``(N, p)``. This is exact even with gaps."""
    n_entities, p = len(fit.scores), len(fit.to_user)
    alone = np.zeros((n_entities, p), dtype=bool)
    lone = Clustered(fit, np.arange(n_entities)).lone_directions(np.eye(p))
    if lone is not None:
        np.logical_or.at(alone, lone.owners, lone.involved(np.eye(p)).T)
    return alone


class DecidedSlope(NamedTuple):
    entity: int
    slope: int
    change: float  # the slope less that of the other entities
    error: float  # the standard error of theirs


def suspects(moves: np.ndarray) -> list[tuple[int, int]]:
    """Each entity and slope such that it holds most of the clustered variance.

    No other entity can decide a slope, so most fits need no closer look.
    """
    squares = moves**2
    return [(i, a) for i, a in np.argwhere(squares > _MOST * squares.sum(axis=0)).tolist()]


def decided_slopes(fit: LinearFit, shared: np.ndarray) -> list[DecidedSlope]:
    """The slopes that one entity takes outside the 95% interval which the others give.

    This is Belsley, Kuh and Welsch's (1980) DFBETAS with their absolute cutoff of 2, for whole
    entities: the error is clustered, and the cutoff is Student's t for the entities that are left.
    """
    found = []
    for entity, slope in suspects(fit.moves):
        change, error, degrees = _without(fit, shared, entity, slope)
        if degrees > 0 and abs(change) > stdtrit(degrees, 1 - USUAL_LEVEL / 2) * error:
            found.append(DecidedSlope(entity, slope, change, error))
    alone = _rests_on_one(fit) if found else np.empty(0)
    return [one for one in found if not alone[one.entity, one.slope]]


def _without(
    fit: LinearFit, shared: np.ndarray, entity: int, slope: int
) -> tuple[float, float, float]:
    """The slope's change, and the others' clustered error with its degrees of freedom."""
    inverses, lost = _inverses_without(fit, np.array([entity]), shared[[entity]])
    if lost[0, slope]:
        return np.nan, np.nan, 0.0
    step = inverses[0] @ fit.scores[entity]
    contrast = (1 - shared[entity]) * inverses[0] @ fit.to_user[slope]
    regressor, refitted = np.tensordot([contrast, step], fit.regressors, axes=1)
    moves = np.delete(fit.scores @ contrast + (regressor * refitted).sum(axis=1), entity)
    information = np.delete((regressor**2).sum(axis=1), entity)
    # Carter, Schnepel and Steigerwald's (2017) effective number of clusters.
    count = information.sum() ** 2 / (information @ information + 1e-300)
    variance = moves @ moves * count / max(count - 1, _ROUNDING)
    return float(fit.to_user[slope] @ step), float(np.sqrt(variance)), count - 1


def outsize(shares: np.ndarray, own: np.ndarray, total: np.ndarray | float) -> np.ndarray:
    """The entities that hold more of something than all the others, and not by chance.

    A sum of ``own`` squared normal variables, as a share of ``total`` such squares, follows
    Beta(own / 2, (total - own) / 2). For sums of squared residuals this is Cochran's (1941)
    test, and for leverages Belsley, Kuh and Welsch's (1980, section 2.1).
    """
    rows = np.flatnonzero((shares > _MOST) & (total - own > _ROUNDING))
    chances = betainc((total - own)[rows] / 2, own[rows] / 2, 1 - shares[rows])
    return rows[chances * len(shares) < STRICT_LEVEL]
