"""Between the engine's whitened units and the user's."""

from __future__ import annotations

import numpy as np

from panelsub.numerics.estimate import GroupedEstimate
from panelsub.numerics.panel import Panel
from panelsub.numerics.search import Controls
from panelsub.numerics.structure import Structure

from .engine.problem import coefficients
from .linearisation import Linearisation
from .search.fitting import refit


def in_engine_units(panel: Panel, structure: Structure, estimate: GroupedEstimate) -> Linearisation:
    """The least-squares fit that starts from an estimate and keeps its groups."""
    labels, params = estimate.labels, estimate.params
    return Linearisation(refit(panel, structure, labels, params, None, Controls(), estimate.paths))


def in_user_units(fit: Linearisation) -> GroupedEstimate:
    solution, batch = fit.solution, fit.batch
    problem, effects = solution.problem, solution.problem.effects
    params = problem.to_params(batch.slopes[0])
    by_group = np.broadcast_to(coefficients(params), (batch.n_groups, len(problem.values)))
    depth, root = fit.tangent.depth, np.sqrt(problem.n_periods)
    own = np.einsum("na,amn->nm", by_group[solution.labels], problem.entity_parts)
    own += problem.y_scale * fit.entity_side[depth:].T
    time_effects = by_group @ problem.time_means + problem.y_scale * batch.centres[0]
    has_paths = problem.n_own > effects.entity
    if has_paths:
        # The entities' slopes take any part of the time effects that they can.
        along = time_effects @ problem.own_paths.T / problem.n_periods
        own, time_effects = own + along[solution.labels], time_effects - along @ problem.own_paths
        mixing = problem.given_paths @ problem.own_paths.T / problem.n_periods
        own = np.linalg.solve(mixing.T, own.T).T
    return GroupedEstimate(
        params=params,
        labels=solution.labels,
        factors=batch.basis[0].swapaxes(1, 2) * root,
        loadings=fit.entity_side[:depth].T * (problem.y_scale / root),
        entity_effects=own[:, 0] if effects.entity else np.zeros(len(own)),
        path_slopes=own[:, int(effects.entity) :] if has_paths else None,
        time_effects=time_effects,
        determined=_determined(fit),
        resid=fit.errors.T * problem.y_scale,
    )


def _determined(fit: Linearisation) -> np.ndarray:
    """Whether those seen in a period can stand for their group, ``(k, T)``.

    Counting them is not enough: a period that a group never observes draws in a few outsiders,
    whose loadings are near zero and whose noise then sets the factor.
    """
    group_time, counts = fit.solution.problem.effects.group_time, fit.group_period_counts
    needed = fit.batch.dims[0] + group_time
    determined = counts >= needed[:, None]
    for j, members in enumerate(fit.tangent.members):
        # An observed entity's leverage is at most 1, so with most of them seen the median's is too.
        thin = np.flatnonzero(determined[j] & (2 * counts[j] <= members.sum()))
        if not needed[j] or not len(thin):
            continue
        loadings = fit.entity_side[: fit.batch.dims[0, j], members]
        loadings = np.vstack([loadings, np.ones((int(group_time), members.sum()))])
        loadings /= np.linalg.norm(loadings, axis=1, keepdims=True) + 1e-300
        for t in thin:
            seen = loadings[:, fit.weights[t, members] > 0]
            inverse = np.linalg.inv(seen @ seen.T + 1e-12 * np.eye(needed[j]))
            leverage = (loadings * (inverse @ loadings)).sum(axis=0)
            determined[j, t] = np.median(leverage) <= 1 + 1e-6
    return determined
