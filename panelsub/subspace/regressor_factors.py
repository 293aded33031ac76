"""The factors that the regressors clearly have, found without looking at the outcome."""

from __future__ import annotations

import numpy as np

from panelsub._thresholds import EDGE_POINTS, MOST_REGRESSOR_FACTORS, TRACY_WIDOM
from panelsub.numerics.linalg import leading_directions
from panelsub.numerics.panel import Panel

from .engine.batch import Batch
from .engine.descent import converge, solver_for
from .engine.problem import Problem, prepare
from .engine.tangent import Tangent
from .linearisation import Linearisation


def regressor_factors(fit: Linearisation, panel: Panel, least_share: float) -> np.ndarray:
    """Paths ``(r, T)`` of the regressors that have clear factors, and ``least_share`` besides.

    The outcome's past is left out, since its factors would depend on the errors.
    """
    problem = fit.solution.problem
    found = [
        x
        for x in _canonical_regressors(fit, panel)
        if _has_factor(x, fit.weights, panel, problem.effects.entity)
        and _count(x[None] * np.sqrt(fit.weights), problem, least_share)
    ]
    if not found:
        return np.zeros((0, problem.n_periods))
    stacked = np.array(found)
    count = _count(stacked * np.sqrt(fit.weights), problem, least_share)
    if problem.cell_weights is None or not count:
        return leading_directions(np.hstack(found * np.sqrt(fit.weights)), count)[1]
    weights = np.tile(fit.weights, len(found)).T
    values = np.where(weights > 0, np.hstack(found).T, np.nan)
    alone = Panel(values, np.zeros((0, *values.shape)), weights, paths=panel.paths)
    solver = solver_for(prepare(alone, problem.effects.pooled()))
    start = solver.start(np.zeros((1, len(values)), dtype=int), [count], np.zeros((1, 1, 0)))
    return converge(solver, start, 1e-3, 50)[0].basis[0, 0]


def additive_tangent(problem: Problem, batch: Batch) -> Tangent:
    """The tangent space of the additive effects alone, with the groups of ``batch``."""
    bare = batch._replace(basis=batch.basis[:, :, :0], scores=batch.scores[:, :, :0])
    return Tangent(problem, bare)


def _canonical_regressors(fit: Linearisation, panel: Panel) -> np.ndarray:
    """Uncorrelated combinations of the regressors, net of the effects, by their persistence.

    These are Switzer and Green's (1984) autocorrelation factors. They are the same however the
    regressors are coded, and keep a law or a trend apart from a regressor that moves freely.
    """
    problem = fit.solution.problem
    effects, observed = additive_tangent(problem, fit.batch), fit.weights > 0
    kept = np.delete(np.linalg.inv(problem.in_levels[1]), problem.dynamics.in_levels().past, axis=1)
    net = np.array([effects.project(x).residual * observed for x in problem.values[1:]])
    net = np.tensordot(np.linalg.qr(kept)[0].T, net, axes=1)
    earlier, later = panel.periods_apart(1)
    pairs = np.sqrt(fit.weights[earlier] * fit.weights[later])
    sizes, axes = np.linalg.eigh(_gram(net, fit.weights))
    varies = sizes > 1e-11 * problem.total
    axes = axes[:, varies] / np.sqrt(sizes[varies])
    roughness = axes.T @ _gram(net[:, later] - net[:, earlier], pairs) @ axes
    return np.tensordot((axes @ np.linalg.eigh(roughness)[1]).T, net, axes=1)


def _gram(variables: np.ndarray, weights: np.ndarray) -> np.ndarray:
    flat = (variables * np.sqrt(weights)).reshape(len(variables), weights.size)
    return flat @ flat.T


def _has_factor(x: np.ndarray, weights: np.ndarray, panel: Panel, centred: bool) -> bool:
    """Whether the periods are more correlated than each entity's own persistence explains.

    Independent random walks, and laws passed at different dates, seem to have strong factors
    (Onatski and Wang, 2021). So x is first filtered by its autoregressive coefficient, estimated
    from differences (Han and Phillips, 2010), which neither effects nor smooth factors disturb.
    The largest eigenvalue of the periods' correlations is then compared with that of noise.
    """
    earlier, later = panel.periods_apart(1)
    root = (weights[earlier] * weights[later]) ** 0.25
    changes = (x[later] - x[earlier]) * root
    follows = np.flatnonzero(later[:-1] == earlier[1:])
    before, after = changes[follows], changes[follows + 1]
    scale = np.vdot(before**2, root[follows + 1] > 0) + np.vdot(after**2, root[follows] > 0)
    rho = np.clip(1 + 4 * np.vdot(before, after) / scale, 0, 1) if scale > 1e-20 else 0.0
    filtered = (x[later] - rho * x[earlier]) * root
    if centred:
        filtered -= root * ((filtered * root).sum(axis=0) / ((root**2).sum(axis=0) + 1e-300))
    lengths = np.linalg.norm(filtered, axis=1)
    if len(lengths) < 2 or lengths.max() < 1e-8:  # x has a length of 1.
        return False
    # Quiet periods are not scaled up: all that they hold may be what the filter let through.
    filtered /= np.maximum(lengths, np.sqrt(np.mean(lengths**2)))[:, None]
    # Entities of unequal size count as fewer (Kish's effective number).
    sizes = np.einsum("tn,tn->n", filtered, filtered)
    n, t = sizes.sum() ** 2 / (sizes @ sizes), len(filtered)
    edge = np.sqrt(n) + np.sqrt(t)
    limit = edge**2 + TRACY_WIDOM * edge * (n**-0.5 + t**-0.5) ** (1 / 3)
    return bool(n * leading_directions(filtered, 1)[0][0] > limit)


def _count(variables: np.ndarray, problem: Problem, least_share: float) -> int:
    """Onatski's (2010) number of factors in ``(q, T, N)`` variables; 0 if they leave too little.

    Near their edge the noise's eigenvalues fall in line with j^(2/3). The last factor is the last
    eigenvalue to lead the next by twice the slope of that line.
    """
    matrix = np.hstack(list(variables))
    rank = min(len(matrix) - problem.n_own, matrix.shape[1] - problem.effects.over_time)
    count = most = min(MOST_REGRESSOR_FACTORS, rank // 2, rank - 2)
    if most < 1:
        return 0
    values = leading_directions(matrix, min(most + EDGE_POINTS, rank))[0]
    gaps = -np.diff(values[: most + 1])
    for _ in range(most + 1):
        edge = values[count : count + EDGE_POINTS]
        slope = np.polyfit(np.arange(count, count + len(edge)) ** (2 / 3), edge, 1)[0]
        count = int(np.flatnonzero(gaps > -2 * slope).max(initial=-1)) + 1
    left = 1 - values[:count].sum() / np.vdot(matrix, matrix)
    return count if left >= least_share else 0
