"""One form of a panel, whatever its row order, entity names and units."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from panelsub.numerics.dynamics import Dynamics
from panelsub.subspace.engine.problem import Problem

_GRID = 2.0**-22


def without_coding(problem: Problem) -> Problem:
    """The regressors turned to axes that the data fix, so that their order and coding do not count.

    Whitening leaves a rotation open. These axes diagonalise the cross-products that weigh each
    period differently, and each points along the sign of its product with the outcome's residual.
    """
    x, weights = problem.values[1:], problem.dense_weights()
    weighted = x * (weights * np.sqrt(np.arange(2, problem.n_periods + 2))[:, None])
    axes = np.linalg.eigh(np.tensordot(weighted, x, axes=((1, 2), (1, 2))))[1]
    axes *= np.where(np.tensordot(weighted, problem.values[0], axes=2) @ axes < 0, -1, 1)
    values = np.concatenate([problem.values[:1], np.tensordot(axes.T, x, axes=1)])
    return replace(problem, values=values, unwhiten=problem.unwhiten @ axes)


def canonical(problem: Problem) -> tuple[Problem, np.ndarray]:
    """The panel with its entities sorted by their data and its units removed, and that order.

    A search magnifies the last digits, in which row order and units leave their trace, so they
    are rounded away. Slopes on the result are also slopes on ``problem``.
    """
    (ols, unwhiten), dynamics = problem.in_levels, problem.dynamics.in_levels()
    sizes = np.linalg.norm(unwhiten, axis=1)
    units = sizes.copy()
    # The coefficient on a lag of the outcome has no units.
    units[dynamics.lagged] = 1.0
    plain = replace(
        problem,
        values=_on_grid(problem.values),
        entity_weights=_shortened(problem.entity_weights),
        cell_weights=None if problem.cell_weights is None else _shortened(problem.cell_weights),
        ols=_on_grid(ols / units),
        unwhiten=_on_grid(unwhiten / sizes[:, None]) * _shortened(sizes / units)[:, None],
        y_scale=1.0,
        dynamics=Dynamics(dynamics.terms[:, :1], dynamics.nonlinear),
    )
    return plain.subsample(plain.order), plain.order


def _on_grid(array: np.ndarray) -> np.ndarray:
    return np.round(array / _GRID) * _GRID


def _shortened(array: np.ndarray) -> np.ndarray:
    return array.astype(np.float32).astype(float)
