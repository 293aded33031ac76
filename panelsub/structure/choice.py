"""From a panel to a chosen structure and the table behind it, by any criterion."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import ndtr

from panelsub._running import Runner, seeds
from panelsub._thresholds import (
    MOST_RIVALS,
    PARAMETER_PRICE,
    PLAUSIBLE,
    SCORED_CELLS,
    SCORED_ENTITIES,
)
from panelsub.numerics.search import Controls
from panelsub.numerics.structure import Structure
from panelsub.subspace.bias import AnalyticBias, default_bias_lags
from panelsub.subspace.engine.batch import Batch
from panelsub.subspace.engine.descent import converge, solver_for
from panelsub.subspace.engine.problem import Problem
from panelsub.subspace.search.fitting import complete
from panelsub.subspace.search.reduction import Reduction, reduce

from .canonical import canonical, without_coding
from .contest import Contest, Flaw, deciding_entity, flaw_of
from .criteria import CrossValidation, MixtureBIC, Theorem5, residual_variance
from .explorer import Candidate, Explorer, Space
from .extra_factors import most_factors_that_help, most_precise, with_extra_factors
from .grouped_bic import grouped_bic
from .identification import linearised, outline
from .rivals import Rival, beyond_noise
from .scoring import Scorer
from .search import Search


@dataclass(frozen=True, eq=False)
class Choice:
    """Every structure scored, the chosen one first."""

    dims: list[tuple[int, ...]]
    n_factors: list[int | None]  # where Step 4 gave each group more than its dimension
    ssr: np.ndarray
    scores: np.ndarray
    tie: float
    n_entities: int  # how many the choice rests on
    labels: np.ndarray  # of those entities in the chosen fit, numbered from the widest group down
    slopes: np.ndarray  # (1, p), of the chosen fit
    # The labels in the panel's own order, and the params, if the choice covers every entity.
    warm: tuple[np.ndarray, np.ndarray] | None = None
    # Whether the last group gains little more than splitting pure noise would.
    splits_noise: bool = False
    # How much worse than the first each predicts held-out entities, in standard errors.
    lags: np.ndarray | None = None
    rivals: tuple[Rival, ...] = ()
    # Whether the panel could carry one more group than the best has, and one more dimension.
    can_grow: tuple[bool, bool] = (True, True)
    # Structures that predict better but leave a slope barely identified, and its column.
    unidentified: dict[tuple[int, ...], int] = field(default_factory=dict)
    # An entity that would change the choice if it counted in full, and the dims it would lead to.
    decider: tuple[int, tuple[int, ...]] | None = None


def choose_structure(
    whole: Problem,
    space: Space,
    criterion: str,
    times: np.ndarray,
    rng: np.random.Generator,
    runner: Runner,
) -> Choice:
    problem, order = whole, np.arange(whole.n_entities)
    fewest, most = SCORED_ENTITIES
    if criterion == "held_out":
        # The choice depends on the data alone: the entities are sorted, and the seed is fixed.
        whole = without_coding(whole)
        (problem, order), rng = canonical(whole), np.random.default_rng(0)
        most = int(np.clip(SCORED_CELLS // problem.n_periods, fewest, most))
    space = space.of_entities(order)
    # Entities that the largest dimension would fit exactly say nothing about the structure.
    kept = np.flatnonzero(problem.counts > space.dims[-1] + problem.n_own)
    if len(kept) < problem.n_entities:
        problem, space, order = problem.subsample(kept), space.of_entities(kept), order[kept]
    # Held-out cells have no meaning once the periods are compressed.
    rank = problem.n_periods if criterion == "cv" else _pooled_rank(problem, space)
    reduction = reduce(problem, rank, rng, space.known, most, criterion != "bic")
    finish = partial(_finished_slopes, reduction, problem, times, space.known)
    if reduction.entities is not None:
        problem = problem.subsample(reduction.entities)
        space, order = space.of_entities(reduction.entities), order[reduction.entities]

    scorer = Scorer.of(problem, times, reduction.directions, space.known)
    explorer = Explorer(reduction.problem, space, scorer)
    if criterion == "bic":
        ranked, tie, splits = grouped_bic(reduction.problem, space.n_groups, rng, runner)
        choice = replace(_listed(explorer, ranked, tie), splits_noise=splits)
    else:
        explorer.find_starting_slopes(rng)
        with runner.bar("Choosing the structure") as advance:
            if criterion == "held_out":
                contest = Contest(explorer, scorer, space.n_factors, runner, advance)
                choice = _by_held_out(contest, whole, finish, rng)
            else:
                choice = _by_name(Search(explorer, runner, advance), criterion, scorer, rng)

    if choice.decider is not None:
        choice = replace(choice, decider=(int(order[choice.decider[0]]), choice.decider[1]))
    warm = None
    if choice.n_entities == whole.n_entities:
        warm = choice.labels[np.argsort(order)], whole.to_params(choice.slopes)
    return replace(choice, ssr=choice.ssr * whole.y_scale**2 * whole.weight_scale, warm=warm)


def _by_name(search: Search, name: str, scorer: Scorer, rng: np.random.Generator) -> Choice:
    explorer = search.explorer
    space, solver = explorer.space, solver_for(explorer.problem)
    if name == "mixture":
        explorer.criterion = MixtureBIC(replace(scorer, links=replace(scorer.links, serial=False)))
    elif name == "cv":
        explorer.criterion = CrossValidation(seeds(rng, 1)[0])
    else:
        generous = replace(explorer, seen={}, criterion=Theorem5(0.0))
        generous.cold(solver, np.full(space.n_groups[-1], space.dims[-1]), rng)
        explorer.criterion = Theorem5(residual_variance(solver, generous.best().fit))
    search.explore(rng)
    ranked = sorted(explorer.seen.values(), key=lambda candidate: candidate.score)
    return _listed(explorer, ranked, explorer.criterion.tie(solver, ranked[0].score))


def _by_held_out(
    contest: Contest, whole: Problem, finish: Callable[..., Any], rng: np.random.Generator
) -> Choice:
    explorer = contest.explorer
    contest.explore(rng)
    if not contest.finalists:
        return _listed(explorer, [explorer.best()], 0.0)
    winner = contest.winner(rng)
    decider = deciding_entity(contest.eligible(), winner)
    wider = with_extra_factors(contest, winner) if explorer.space.extra_factors else []
    others = [*contest.eligible(), *wider]
    winner = most_factors_that_help(contest, winner, wider)
    if explorer.space.extra_factors:
        winner = most_precise(contest, winner, rng)
    others = sorted((f for f in others if f is not winner), key=lambda f: f.behind(winner).total)
    ranked = [winner, *others]

    # The deviance is reported for the outcome in its own units.
    score = winner.deviances.sum() + contest.scorer.change_of_units(whole.y_scale)
    score += PARAMETER_PRICE * winner.size
    # No row scores below the winner, even where Step 4 was taken for the slopes' sake.
    listed = [Candidate(f.fit, score + max(f.behind(winner).total, 0.0)) for f in ranked]
    choice = _listed(explorer, listed, -np.inf)
    for row, finalist in enumerate(ranked):
        if finalist.n_factors is not None:
            choice.n_factors[row] = finalist.n_factors
            choice.ssr[row] = contest.with_factors(finalist.fit, finalist.n_factors).ssr[0]

    def shifts_of(rows: list[int]) -> np.ndarray:
        tasks = []
        for fit, n_factors in ((ranked[row].fit, ranked[row].n_factors) for row in [0, *rows]):
            # One group's dimension is only the part of its factors that the score asked for.
            is_one = fit.n_groups == 1
            count = n_factors or contest.n_factors
            tasks.append((contest.with_factors(fit, count), None) if is_one else (fit, count))
        (own, own_moves), *others = contest.runner.each(finish, tasks)
        shifts = [beyond_noise(slopes - own, moves - own_moves) for slopes, moves in others]
        return np.array(shifts) @ whole.unwhiten.T

    choice = replace(choice, lags=np.array([f.lag(winner) for f in ranked]))
    unidentified = {
        dims: column
        for dims, column in contest.unidentified.items()
        if dims not in contest.finalists or contest.finalists[dims].behind(winner).total < 0
    }
    return replace(
        choice,
        rivals=_rivals(choice, whole, shifts_of),
        can_grow=_can_grow(contest, winner.fit),
        unidentified=unidentified,
        decider=None if decider is None else (decider[0], contest.key(decider[1].fit)),
    )


def _listed(explorer: Explorer, ranked: list[Candidate], tie: float) -> Choice:
    best = ranked[0].fit
    numbers = np.argsort(np.argsort(-best.dims[0], kind="stable"))
    return Choice(
        dims=[explorer.key(candidate.dims) for candidate in ranked],
        n_factors=[None] * len(ranked),
        ssr=np.array([candidate.fit.ssr[0] for candidate in ranked]),
        scores=np.array([candidate.score for candidate in ranked]),
        tie=tie,
        n_entities=explorer.problem.n_entities,
        labels=numbers[best.labels[0]],
        slopes=best.slopes[0].mean(axis=0, keepdims=True),
    )


def _pooled_rank(problem: Problem, space: Space) -> int:
    """Directions to keep: enough for all the groups' factors in any likely structure."""
    typical = space.n_groups[-1] * (min(space.dims[-1], 3) + problem.effects.over_time)
    return max(typical, space.dims[-1])


def _rivals(
    choice: Choice, problem: Problem, shifts_of: Callable[[list[int]], np.ndarray]
) -> tuple[Rival, ...]:
    """Each is weighted by the chance that it would score better than the winner on new entities."""
    lags = choice.lags
    assert lags is not None
    closest = np.argsort(lags, kind="stable").tolist()
    rows = [row for row in closest if row and lags[row] < PLAUSIBLE][:MOST_RIVALS]
    total = ndtr(-lags[[0, *rows]]).sum()
    if not (rows and problem.n_regressors):
        return ()
    return tuple(
        Rival(choice.dims[row], float(ndtr(-lags[row]) / total), shift, choice.n_factors[row])
        for row, shift in zip(rows, shifts_of(rows), strict=True)
    )


def _finished_slopes(
    reduction: Reduction,
    problem: Problem,
    times: np.ndarray,
    known: np.ndarray | None,
    fit: Batch,
    n_factors: int | None,
) -> tuple[np.ndarray, np.ndarray]:
    """The whitened slopes less their analytic bias, and how far each entity moves them.

    They are fitted on all the entities and with all the factors, and averaged over any groups.
    """
    solver, controls = solver_for(problem), Controls(tol=1e-4, maxiter=30)
    structure = Structure(tuple(fit.dims[0]), n_factors, problem.effects)
    fit = reduction.lift(solver, fit, known)
    if known is not None and n_factors is not None:
        fit = solver.start(fit.labels, structure.ranks, fit.slopes, fit.centres)
    fit = converge(solver, fit, controls.tol, controls.maxiter)[0]
    if known is None:
        fit = complete(solver, structure, fit, True, True, controls).batch
    linear, dynamics = linearised(problem, fit), problem.dynamics
    terms = AnalyticBias(
        default_bias_lags(len(times)) * bool(dynamics.past), 0, not dynamics.nonlinear
    )
    params = linear.solution.params - terms(linear, outline(problem, times))
    shares = (
        np.bincount(fit.labels[0] % fit.slopes.shape[1], minlength=fit.slopes.shape[1])
        / problem.n_entities
    )
    moves = shares @ linear.moves.reshape(problem.n_entities, len(shares), -1)
    slopes = problem.to_slopes(shares @ params.reshape(len(shares), -1))
    return slopes, np.linalg.solve(problem.unwhiten, moves.T).T


def _can_grow(contest: Contest, best: Batch) -> tuple[bool, bool]:
    """Whether the panel could carry one more group, and one more dimension in every group."""
    problem, dims = contest.scorer.problem, best.dims[0]
    sizes = np.bincount(best.labels[0], minlength=len(dims))
    largest = sizes.argmax()
    halved = np.r_[sizes, sizes[largest] // 2]
    halved[largest] -= halved[-1]
    wider = np.full(len(dims), contest.ranks(dims).max() + 1)
    return (
        flaw_of(problem, contest.ranks(np.r_[dims, dims[largest]]), halved) == Flaw.NONE,
        flaw_of(problem, wider, sizes) == Flaw.NONE,
    )
