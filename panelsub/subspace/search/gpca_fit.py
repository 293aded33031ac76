"""Steps 1 to 6 of Duan, Gao, Qu and Ng, with no help from restarts."""

from __future__ import annotations

import numpy as np

from panelsub.numerics.gpca import assign, find_normals
from panelsub.numerics.search import Controls
from panelsub.numerics.structure import Structure

from ..engine.batch import Batch, Solver
from ..engine.descent import converge_one, repair, solver_for
from ..engine.problem import Problem
from ..engine.solution import Solution, leading_part, principal_axes
from .fitting import SearchReport
from .minima import mean_slopes

_MAX_ROUNDS = 50


def fit_by_gpca(
    problem: Problem, structure: Structure, controls: Controls, known: np.ndarray | None = None
) -> tuple[Solution, SearchReport]:
    """Pooled loadings, GPCA on them, factors by group, slopes; until the groups repeat.

    Steps 4 and 5 are run to convergence for each partition, which has the same fixed points as
    taking them once and gets there in far fewer rounds.
    """
    solver, ranks = solver_for(problem), np.array(structure.ranks)
    slopes = np.zeros((1, 1, problem.n_regressors))
    if controls.start_params is not None:
        slopes = problem.to_slopes(controls.start_params[None])[None]
    if structure.n_groups == 1:
        known = np.zeros(problem.n_entities, dtype=int)

    visited: list[tuple[Batch, bool]] = []
    cycle: list[tuple[Batch, bool]] = []
    for _ in range(min(controls.maxiter, _MAX_ROUNDS) + 1):
        labels = _cluster(solver, structure, slopes) if known is None else known[None]
        repeats = [_same_partition(labels[0], batch.labels[0]) for batch, _ in visited]
        if any(repeats):
            cycle = visited[repeats.index(True) :]
            break
        start = solver.start(labels, ranks, slopes)
        visited.append(converge_one(solver, start, controls.tol, controls.maxiter))
        slopes = mean_slopes(visited[-1][0])[None]

    batch, converged = min(cycle or visited, key=lambda pair: pair[0].ssr[0])
    distances = leading_part(solver, batch, np.array(structure.dims)).distances[0]
    solution = Solution(
        problem, structure, batch, distances, converged and len(cycle) == 1, len(cycle) > 1
    )
    params = problem.to_params(mean_slopes(batch))
    report = SearchReport(
        ssr=batch.ssr * solution.ssr_unit,
        params=params,
        counts=np.ones(1, dtype=int),
        n_starts=1,
        settled=False,
        searched_entities=problem.n_entities,
    )
    return solution, report


def ambient_dimension(structure: Structure) -> int:
    """The dimension of the pooled loading space: r, or the least that leaves room for normals."""
    return max(structure.n_factors or 0, max(structure.dims) + 1)


def pooled_loadings(problem: Problem, slopes: np.ndarray, rank: int) -> np.ndarray:
    """Step 2: the loadings ``(N, rank)`` of one factor model for all the entities."""
    solver = solver_for(problem.with_effects(problem.effects.pooled()))
    labels = np.zeros((1, problem.n_entities), dtype=int)
    batch = principal_axes(solver, solver.start(labels, [rank], slopes.reshape(1, 1, -1)))
    return batch.scores[0, 0].T


def _cluster(solver: Solver, structure: Structure, slopes: np.ndarray) -> np.ndarray:
    loadings = pooled_loadings(solver.problem, slopes, ambient_dimension(structure))
    dims = structure.dims
    if structure.effects.over_time:
        # Time effects move the subspaces off the origin; one more coordinate brings them back.
        loadings = np.c_[loadings, np.full(len(loadings), loadings.std() or 1.0)]
        dims = tuple(dim + 1 for dim in dims)
    labels = assign(loadings, find_normals(loadings, dims))
    misfit = (loadings**2).sum(axis=1)
    return repair(solver, labels[None], np.array([structure.ranks]), misfit[None])


def _same_partition(first: np.ndarray, second: np.ndarray) -> bool:
    pairs = np.unique(first * (second.max() + 1) + second)
    return len(pairs) == first.max() + 1 == second.max() + 1
