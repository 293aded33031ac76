"""The global search: many starts, more of them and shaken when they keep disagreeing."""

from __future__ import annotations

from collections.abc import Callable
from math import ceil

import numpy as np

from ..engine.batch import Batch, Solver, indicators, join, own
from ..engine.descent import converge, descend, move_costs, repair, smallest_sizes, solver_for
from . import shakes, starts
from .minima import Minima, bounded_or_all
from .starts import SlopeStarts

# Work is counted, never timed, so that a seed fixes the result however busy the machine is.
# The unit is about a microsecond on a current core.
_BUDGET = 1_150_000
_STEPS_PER_START = 20
_ROUND_OVERHEAD = 25_000
_MEMORY_CELLS = 4_000_000

# The survey of rival minima is skipped if this share of the starts reached the best one.
_SURVEY_STARTS, _UNRIVALLED_SHARE = 64, 0.7


def search_groups(
    solver: Solver,
    dims: np.ndarray,
    slopes: Callable[[int], np.ndarray],
    n_starts: int | None,
    rng: np.random.Generator,
    tick: Callable[[], None],
    effort: float = 1.0,
) -> Minima:
    """Minimise over groups and slopes. ``slopes(n)`` supplies n starting values.

    Each round adds fresh starts and shakes a population of the better ones. A shaken start
    replaces only its own parent, so the population stays spread over different basins.
    """
    cost = _step_cost(solver, dims)
    largest = max(largest_batch(solver, dims), 4)
    minima = Minima(solver)

    def fresh(count: int, with_gpca: bool) -> Batch:
        if n_starts is not None:
            count = min(count, n_starts - minima.n_starts)
        batch = open_starts(solver, dims, slopes(min(count, largest)), rng, with_gpca)
        batch = finished(solver, batch, rng)
        minima.add(batch)
        return batch

    size = int(np.clip(_BUDGET // (36 * _STEPS_PER_START * cost), 6, 48))
    population = fresh(int(np.clip(1000 // cost, 20, 128)), with_gpca=True)
    population = _distinct(population, size)
    _shake(solver, minima, population.best(min(8, largest)), rng, hard=False)

    round_cost = 2.2 * size * _STEPS_PER_START * cost + _ROUND_OVERHEAD
    rounds = round(effort * np.clip(_BUDGET // round_cost, 2, 20))
    if n_starts is not None:
        rounds = ceil((n_starts - minima.n_starts) / min(size, largest))
    for _ in range(rounds):
        if n_starts is None and is_settled(minima):
            break
        tick()
        population = _distinct(join([population, fresh(size, with_gpca=False)]), size)
        population = _shake(solver, minima, population, rng, hard=True)
    if cost < 2000:
        _try_single_moves(solver, minima, min(16, largest), rng)
    return minima


def is_settled(minima: Minima) -> bool:
    """Whether the best minimum has recurred often enough for a better one to be unlikely.

    Where a near-tie has other slopes, a lower minimum is both likelier and costlier to miss.
    """
    hits, caution = minima.recurrences, 2 if minima.has_rival(within=0.05) else 1
    return bool(hits >= 16 * caution or (hits >= 6 * caution and hits >= 0.3 * minima.n_starts))


def search_slopes(
    solver: Solver, dims: np.ndarray, labels: np.ndarray, slopes: np.ndarray
) -> Minima:
    """Minimise over the slopes alone, from each of these starting values."""
    minima = Minima(solver)
    largest = max(largest_batch(solver, dims), 1)
    for chunk in np.array_split(slopes, ceil(len(slopes) / largest)):
        batch = solver.start(np.tile(labels, (len(chunk), 1)), dims, chunk[:, None])
        minima.add(converge(solver, batch, 1e-4 if solver.iterates_basis else 1e-5, 80)[0])
    return minima


def open_starts(
    solver: Solver,
    dims: np.ndarray,
    slopes: np.ndarray,
    rng: np.random.Generator,
    with_gpca: bool = True,
) -> Batch:
    """One start per row of slopes: GPCA's groups, a few random ones, and seeded ones."""
    gpca = starts.from_gpca(solver, dims, slopes[0]) if with_gpca and len(slopes) > 1 else None
    parts = [] if gpca is None else [gpca]
    slopes = slopes[: len(slopes) - len(parts)]
    at_random = np.arange(len(slopes)) % 5 == 4
    # Where dimensions differ, half the groups are grown alike and told apart afterwards.
    alike = ~at_random & (np.arange(len(slopes)) % 4 >= 2) & (np.ptp(dims) > 0)
    parts.append(starts.seeded(solver, dims, slopes[~at_random & ~alike], rng))
    if at_random.any():
        parts.append(starts.scattered(solver, dims, slopes[at_random], rng))
    if alike.any():
        grown = starts.seeded(solver, np.full(len(dims), dims.max()), slopes[alike], rng)
        parts.append(shakes.rematched(solver, descend(solver, grown, rng, maxiter=4), dims))
    return join(parts)


def finished(solver: Solver, batch: Batch, rng: np.random.Generator) -> Batch:
    """Take each start to a local minimum."""
    dims = batch.dims[0]
    if np.ptp(dims) > 0:
        batch = shakes.rematched(solver, descend(solver, batch, rng, maxiter=4), dims)
    batch = descend(solver, batch, rng, tol=1e-4)
    # Only the starts near the top are worth the last digits.
    top = np.flatnonzero(batch.ssr <= 1.15 * batch.ssr.min())
    batch.put(top, converge(solver, batch.take(top), 1e-3, 20)[0])
    return batch


def _distinct(batch: Batch, count: int) -> Batch:
    """The best starts, one for each value of the objective."""
    batch = batch.take(bounded_or_all(batch)).best(batch.size)
    differs = np.r_[True, np.diff(batch.ssr) > 2e-5 * batch.ssr[1:]]
    return batch.take(np.flatnonzero(differs)[:count])


def _shake(
    solver: Solver, minima: Minima, population: Batch, rng: np.random.Generator, hard: bool
) -> Batch:
    """Disturb every member, let it settle, and keep the better of parent and child."""
    size = population.size
    donors = population.take(rng.integers(size, size=size))
    ways: list[Callable[[np.ndarray], Batch]] = [
        lambda rows: shakes.reseeded(solver, population.take(rows), rng),
        lambda rows: shakes.crossed(solver, population.take(rows), donors.take(rows), rng),
        lambda rows: shakes.jumbled(solver, population.take(rows), rng),
        lambda rows: shakes.annealed(solver, population.take(rows), rng),
    ]
    order = rng.permutation(size)
    shares = np.array_split(order, min(4 if hard else 2, size))
    children = join([way(rows) for way, rows in zip(ways, shares, strict=False)])
    children = finished(solver, children, rng)
    moved = np.abs(children.ssr - population.ssr[order]) > 1e-9 * population.ssr[order]
    minima.add(children.take(moved), independent=False)
    better = children.ssr < population.ssr[order]
    population.put(order[better], children.take(better))
    return population


def _try_single_moves(solver: Solver, minima: Minima, count: int, rng: np.random.Generator) -> None:
    """Refit everything after each of the most promising one-entity moves, until none helps."""
    for _ in range(20):
        best = minima.batch.take([0])
        costs = move_costs(best)
        change = (costs - own(costs, best.labels)[:, None])[0]
        members = indicators(best.labels[0], best.n_groups)
        change[members] = np.inf
        moves = np.argsort(change, axis=None)[: min(count, (~members).sum())]
        groups, entities = np.unravel_index(moves, change.shape)
        trials = best.take([0] * len(moves))
        trials.labels[np.arange(len(moves)), entities] = groups
        if (members.sum(axis=1) <= smallest_sizes(solver, best.dims[0])).any():
            repair(solver, trials.labels, trials.dims, rng.random(trials.labels.shape))
        trials = converge(solver, solver.fit(trials), 1e-3, 10)[0].best()
        if trials.ssr[0] >= best.ssr[0] * (1 - (1e-5 if solver.iterates_basis else 1e-9)):
            return
        minima.add(finished(solver, trials, rng), independent=False)


def largest_batch(solver: Solver, dims: np.ndarray) -> int:
    """How many starts fit in a modest amount of memory."""
    n_variables, n_periods, n_entities = solver.problem.values.shape
    each = n_entities * max(n_periods, n_variables * int(dims.max())) + n_variables**2
    return _MEMORY_CELLS // (len(dims) * each)


def _step_cost(solver: Solver, dims: np.ndarray) -> float:
    """The work in one step of one start."""
    n_variables, n_periods, n_entities = solver.problem.values.shape
    width = dims.max() + solver.effects.over_time
    per_entity = 0.02 + 0.0004 * n_periods * (3 + width * n_variables / 3)
    if solver.iterates_basis:
        width += solver.problem.n_own
        return len(dims) * (2 + n_entities * (per_entity + 0.014 * width**2 + 0.001 * n_periods))
    return len(dims) * (0.08 * n_periods**2 * (dims.max() > 0) + n_entities * per_entity) + 2


def may_have_rivals(minima: Minima) -> bool:
    """A best minimum that nearly every start reaches leaves little room for one."""
    return minima.recurrences < _UNRIVALLED_SHARE * minima.n_starts and minima.has_rival(within=3)


def survey(solver: Solver, dims: np.ndarray) -> Batch:
    """A second look for rival minima, which neither the seed nor the entities' names can change.

    It is a short search with a fixed seed, on the entities lined up by their data.
    """
    order = solver.problem.order
    lined_up, rng = solver_for(solver.problem.subsample(order)), np.random.default_rng(0)
    lined_up.maxiter = solver.maxiter
    slopes = SlopeStarts(lined_up.problem, dims, rng)
    slopes.add_pooled_minima()
    found = search_groups(lined_up, dims, slopes, _SURVEY_STARTS, rng, lambda: None).batch
    back = np.argsort(order)
    by_entity = ("labels", "scores", "distances", "leverage")
    return found._replace(**{name: getattr(found, name)[..., back] for name in by_entity})
