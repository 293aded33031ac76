"""A fit in the user's units: the plain arrays that results are made of."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..estimation.problem import coefficients
from .linearisation import Linearisation


@dataclass(frozen=True, eq=False)
class Estimate:
    """y = x params + entity effect + the group's time effect + factors x loadings + resid."""

    params: np.ndarray  # (1, p), or (k, p) with slopes by group
    labels: np.ndarray  # (N,), from 0
    factors: np.ndarray  # (k, T, m), zero beyond a group's own number; F'F / T = I
    loadings: np.ndarray  # (N, m)
    entity_effects: np.ndarray  # (N,)
    time_effects: np.ndarray  # (k, T)
    determined: np.ndarray  # (k, T), whether the group's factors and effects are known then
    resid: np.ndarray  # (N, T), zero where unobserved
    distances: np.ndarray  # (N, k), weighted squared distances


def describe(fit: Linearisation) -> Estimate:
    solution, batch = fit.solution, fit.batch
    problem, effects = solution.problem, solution.problem.effects
    params = problem.to_params(batch.slopes[0])
    by_group = np.broadcast_to(coefficients(params), (batch.n_groups, len(problem.values)))
    depth, root = fit.tangent.depth, np.sqrt(problem.n_periods)
    entity_effects = (by_group[solution.labels].T * problem.entity_means).sum(axis=0)
    if effects.entity:
        entity_effects += problem.y_scale * fit.entity_side[-1]
    needed = batch.dims[0] + effects.group_time
    return Estimate(
        params=params,
        labels=solution.labels,
        factors=batch.basis[0].swapaxes(1, 2) * root,
        loadings=fit.entity_side[:depth].T * (problem.y_scale / root),
        entity_effects=entity_effects,
        time_effects=by_group @ problem.time_means + problem.y_scale * batch.centres[0],
        determined=fit.group_period_counts >= needed[:, None],
        resid=fit.errors.T * problem.y_scale,
        distances=solution.distances.T * solution.ssr_unit,
    )
