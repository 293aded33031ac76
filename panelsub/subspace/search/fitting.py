"""The least-squares estimate: search, finish on the whole panel, and refit on new data."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from panelsub.numerics.panel import Panel
from panelsub.numerics.search import Controls, Optima
from panelsub.numerics.structure import Structure

from ..engine.batch import Batch, Solver
from ..engine.descent import converge_one, descend, nearest, repair, settle, solver_for
from ..engine.problem import Problem, coefficients, prepare
from ..engine.solution import Solution, leading_part
from .minima import Minima, mean_slopes
from .multistart import is_settled, may_have_rivals, search_groups, search_slopes, survey
from .reduction import SEARCH_ENTITIES, Reduction, reduce, without_gaps
from .starts import SlopeStarts, spread_slopes

_ROUGH_TOL = 1e-3


@dataclass(frozen=True, eq=False, kw_only=True)
class SearchReport(Optima):
    ssr: np.ndarray
    # Whether some start fitted better with shared time effects that ran away.
    escaped: bool = False
    # The minima of the survey, if rivals seemed possible.
    surveyed_ssr: np.ndarray | None = None
    surveyed_params: np.ndarray | None = None

    def take_regressors(self, columns: np.ndarray) -> SearchReport:
        surveyed = None if self.surveyed_params is None else self.surveyed_params[:, columns]
        return replace(self, params=self.params[:, columns], surveyed_params=surveyed)


def fit(
    problem: Problem,
    structure: Structure,
    controls: Controls,
    rng: np.random.Generator,
    known: np.ndarray | None = None,
    warm: tuple[np.ndarray, np.ndarray] | None = None,
    tick: Callable[[], None] = lambda: None,
) -> tuple[Solution, SearchReport]:
    """The best minimum found. ``warm`` adds one start: labels, and ``(1 or k, p)`` params."""
    if structure.n_groups == 1:
        known = np.zeros(problem.n_entities, dtype=int)
    dims = np.array(structure.dims if known is None else structure.ranks)
    rank = int(dims.sum()) + structure.effects.over_time * (len(dims) - 1)
    n_entities = max(SEARCH_ENTITIES, 100 * len(dims))
    reduction = reduce(problem, rank, rng, known, n_entities)
    reduction = without_gaps(reduction, rank, rng)
    small = solver_for(reduction.problem)
    small.maxiter = controls.maxiter
    slopes = SlopeStarts(reduction.problem, dims, rng, controls.start_params)
    sampled = slice(None) if reduction.entities is None else reduction.entities

    widened = known is None and structure.ranks != structure.dims
    surveyed = None
    if known is None:
        slopes.add_pooled_minima()
        minima = search_groups(small, dims, slopes, controls.n_starts, rng, tick)
        if warm is not None:
            theta = problem.to_slopes(warm[1])
            start = small.start(warm[0][None, sampled], dims, theta[None])
            minima.add(descend(small, start, rng), independent=False)
        comparable = reduction.is_whole and not widened
        if controls.n_starts is None and comparable and may_have_rivals(minima):
            surveyed = survey(small, dims)
            minima.add(surveyed, independent=False)
        settled = is_settled(minima)
    else:
        minima = search_known(small, dims, known[sampled], slopes, controls.n_starts)
        settled = bool(minima.counts[0] >= min(2, minima.n_starts))

    solver = small if reduction.is_whole else solver_for(problem)
    contenders = _contenders(minima, reduction, widened)
    finished = []
    for s in contenders:
        tick()
        batch = reduction.lift(solver, minima.batch.take([s]), known)
        if known is None and reduction.directions is not None and reduction.entities is None:
            batch = descend(solver, batch, rng, maxiter=min(controls.maxiter, 20))
        finish = settle if known is None else converge_one
        batch, converged = finish(solver, batch, controls.tol, controls.maxiter)
        finished.append(complete(solver, structure, batch, converged, known is None, controls))
    solution = min(finished, key=lambda candidate: candidate.batch.ssr[0])

    ssr = np.array([candidate.batch.ssr[0] for candidate in finished])
    theta = np.concatenate([mean_slopes(candidate.batch) for candidate in finished])
    counts = minima.counts[contenders]
    if reduction.is_whole and not widened:
        # The other minima are of the same objective, so they can be listed as they stand.
        ssr = np.r_[ssr, minima.batch.ssr[1:]]
        theta, counts = np.r_[theta, mean_slopes(minima.batch)[1:]], minima.counts
    ssr, theta, counts = _merged(ssr, theta, counts)
    return solution, SearchReport(
        ssr=ssr * solution.ssr_unit,
        params=problem.to_params(theta),
        counts=counts,
        n_starts=minima.n_starts,
        settled=settled,
        searched_entities=reduction.problem.n_entities,
        escaped=bool(minima.escaped < minima.batch.ssr[0]),
        surveyed_ssr=None if surveyed is None else surveyed.ssr * solution.ssr_unit,
        surveyed_params=None if surveyed is None else problem.to_params(mean_slopes(surveyed)),
    )


def search_known(
    solver: Solver, dims: np.ndarray, labels: np.ndarray, slopes: SlopeStarts, n_starts: int | None
) -> Minima:
    problem = solver.problem
    if dims.max() == 0 or not problem.n_regressors:
        return search_slopes(solver, dims, labels, slopes(1))
    if n_starts is None:
        # Basins in the slopes are a trait of small panels, where starts also cost least.
        n_starts = int(np.clip(60_000 // problem.values[0].size, 8, 48))
    starts = spread_slopes(problem, n_starts, slopes.rng)
    given = len(slopes.favoured)
    if n_starts > given + 2:
        slopes.add_pooled_minima()
    starts = np.concatenate([slopes.favoured[: max(n_starts // 2, given)], starts])[:n_starts]
    return search_slopes(solver, dims, labels, starts)


def _contenders(minima: Minima, reduction: Reduction, widened: bool) -> list[int]:
    """The minima that could come first on the whole panel, or with all their factors."""
    if reduction.is_whole and not widened:
        return [0]
    batch, theta = minima.batch, mean_slopes(minima.batch)
    margin, most = (1.5, 6) if widened else (1.03, 3)
    contenders = [0]
    for s in np.flatnonzero(batch.ssr <= margin * batch.ssr[0])[1:]:
        other_slopes = np.abs(theta[contenders] - theta[s]).max(axis=1, initial=0.0).min() > 0.05
        other_groups = all(_overlap(batch.labels[s], batch.labels[c]) < 0.9 for c in contenders)
        if other_slopes or (other_groups and reduction.entities is None):
            contenders.append(s)
    return contenders[:most]


def _overlap(first: np.ndarray, second: np.ndarray) -> float:
    """The share of entities that two partitions treat alike, whatever the labels."""
    n_groups = max(first.max(), second.max()) + 1
    table = np.bincount(first * n_groups + second, minlength=n_groups**2).reshape(n_groups, -1)
    return min(table.max(axis=0).sum(), table.max(axis=1).sum()) / len(first)


def _merged(
    ssr: np.ndarray, theta: np.ndarray, counts: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    order = np.argsort(ssr, kind="stable")
    ssr, theta, counts = ssr[order], theta[order], counts[order]
    moved = np.abs(np.diff(theta, axis=0)).max(axis=1, initial=0.0) > 1e-3
    firsts = np.flatnonzero(np.r_[True, (np.diff(ssr) > 1e-9 * ssr[0]) | moved])
    return ssr[firsts], theta[firsts], np.add.reduceat(counts, firsts)


def complete(
    solver: Solver,
    structure: Structure,
    batch: Batch,
    converged: bool,
    reassign: bool,
    controls: Controls,
) -> Solution:
    """Give each group all its factors, alternating with membership to a fixed point."""
    dims, ranks = np.array(structure.dims), np.array(structure.ranks)
    if (dims == ranks).all():
        return Solution(solver.problem, structure, batch, batch.distances[0], converged)
    if not reassign:
        distances = leading_part(solver, batch, dims).distances[0]
        return Solution(solver.problem, structure, batch, distances, converged)

    # Membership settles long before the slopes do, so it is first followed roughly.
    batch = solver.start(batch.labels, ranks, batch.slopes, batch.centres)
    for tol in dict.fromkeys([max(controls.tol, _ROUGH_TOL), controls.tol]):
        solution = _fixed_point(solver, structure, batch, tol, controls.maxiter)
        batch = solution.batch
    return solution


def _fixed_point(
    solver: Solver, structure: Structure, batch: Batch, tol: float, maxiter: int
) -> Solution:
    """Fit all the factors, regroup by the leading ones, and repeat until the groups recur."""
    visited: list[Solution] = []
    for _ in range(min(maxiter, 100)):
        batch, converged = converge_one(solver, batch, tol, maxiter)
        narrow = leading_part(solver, batch, np.array(structure.dims))
        visited.append(Solution(solver.problem, structure, batch, narrow.distances[0], converged))
        labels = repair(solver, nearest(narrow), batch.dims, narrow.distances.min(axis=1))
        for start, earlier in enumerate(visited):
            if (earlier.labels == labels).all():
                best = min(visited[start:], key=lambda solution: solution.batch.ssr[0])
                return replace(best, cycled=start < len(visited) - 1)
        batch = solver.fit(batch._replace(labels=labels))
    return replace(visited[-1], converged=False)


def refit(
    panel: Panel,
    structure: Structure,
    labels: np.ndarray,
    params: np.ndarray,
    rng: np.random.Generator | None,
    controls: Controls,
    paths: tuple[np.ndarray, np.ndarray] | None = None,
) -> Solution:
    """The minimum nearest an earlier estimate. Groups are reassigned unless ``rng`` is None.

    ``paths`` are that estimate's time effects ``(k, T)`` and factors ``(k, T, m)``.
    """
    problem = prepare(panel, structure.effects)
    solver = solver_for(problem)
    n_sets = structure.n_groups if structure.effects.group_slopes else 1
    params = params.reshape(n_sets, problem.n_regressors)
    reassign = rng is not None and structure.n_groups > 1
    dims = np.array(structure.dims if reassign else structure.ranks)
    slopes = problem.to_slopes(params)[None]
    if paths is None:
        batch = solver.start(labels[None], dims, slopes)
    else:
        centres = (paths[0] - coefficients(params) @ problem.time_means) / problem.y_scale
        centres -= centres @ problem.own_paths.T @ problem.own_paths / problem.n_periods
        kept = np.arange(dims.max())[:, None] < dims[:, None, None]
        basis = paths[1].swapaxes(1, 2)[None, :, : dims.max()] * kept / np.sqrt(problem.n_periods)
        blank = solver.blank(labels[None], dims, slopes, centres * structure.effects.over_time)
        batch = solver.fit(blank._replace(basis=basis))
    if rng is not None and reassign:
        batch = descend(solver, batch, rng, tol=1e-4)
        batch, converged = settle(solver, batch, controls.tol, controls.maxiter)
    else:
        batch, converged = converge_one(solver, batch, controls.tol, controls.maxiter)
    return complete(solver, structure, batch, converged, reassign, controls)
