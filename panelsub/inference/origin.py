"""How the slopes depend on where the variables have their zero.

Adding c to a regressor adds c times its slope to every fitted value. Without an intercept or
additive effects the factors must take that up, so the slopes change. They would not if the model
had an intercept, and one Newton step towards that model shows how much rests on the zero.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from panelsub.numerics.panel import Panel


class AddedConstants(NamedTuple):
    """The regression on constants that the model lacks: one, or one for each group's slopes."""

    scores: np.ndarray  # (N, k), net of what the slopes and factors would absorb
    information: np.ndarray  # (k, k), net of the same
    absorbed: np.ndarray  # (p, k), how much each slope falls for a unit of each intercept


def holds_constant(panel: Panel) -> bool:
    """Whether the regressors do. As in statsmodels, a full set of dummies or of splines counts."""
    x = panel.x[:, panel.observed].T
    x = x / np.maximum(np.abs(x).max(axis=0), np.finfo(float).tiny)
    return bool(np.allclose(x @ np.linalg.lstsq(x, np.ones(len(x)), rcond=None)[0], 1, 1e-8))


def with_intercept(moves: np.ndarray, added: AddedConstants) -> tuple[np.ndarray, np.ndarray]:
    """The change in the slopes once the constants are added, and their variances' growth.

    ``moves`` holds each entity's ``(N, p)`` move of the slopes as they stand.
    """
    influences = added.scores @ np.linalg.pinv(added.information, hermitian=True) @ added.absorbed.T
    before = np.einsum("na,na->a", moves, moves)
    after = ((moves - influences + influences.mean(axis=0)) ** 2).sum(axis=0)
    return -influences.sum(axis=0), after / np.where(before > 0, before, np.inf)
