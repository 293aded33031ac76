"""Filling in the parts of a specification that were left to the data."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from panelsub._messages import Caution
from panelsub._running import Runner
from panelsub._thresholds import (
    CONSTANT_SHARE,
    MOST_DIMS,
    MOST_FACTORS,
    MOST_GROUPED_EFFECTS,
    MOST_GROUPS,
    OVERFIT_SHARE,
)
from panelsub.exceptions import SelectionWarning, StructureError
from panelsub.numerics.entity_basis import EntityBasis
from panelsub.panel import PanelData
from panelsub.panel.limits import MAX_GROUPS
from panelsub.structure.choice import Choice, choose_structure
from panelsub.structure.explorer import Space
from panelsub.structure.rivals import Rival, disagreement, structure_name
from panelsub.subspace.engine.problem import Problem

from .outcome import Selection
from .specification import Specification, identified_problem

CRITERIA = {
    "held_out": "the likelihood of held-out entities",
    "mixture": "the BIC of a mixture of factor models",
    "cv": "cross-validation",
    "theorem5": "the criterion of Theorem 5",
    "bic": "Bonhomme and Manresa's BIC",
}


@dataclass(frozen=True, eq=False)
class Chosen:
    spec: Specification
    selection: Selection
    cautions: list[Caution]
    notes: list[str]
    warm: tuple[np.ndarray, np.ndarray] | None
    rivals: tuple[Rival, ...] = ()
    # The specification behind each row of the selection's table.
    scored: tuple[Specification, ...] = ()


def choose(
    data: PanelData,
    spec: Specification,
    criterion: str,
    rng: np.random.Generator,
    runner: Runner,
    max_groups: int | None = None,
    max_dim: int | None = None,
    extra_factors: bool = True,
) -> Chosen:
    """``extra_factors`` is whether the estimator can give a group more than its dimension."""
    known = spec.known(data)[0]
    problem = identified_problem(data, spec.effects_for(spec.n_groups), known)
    if criterion == "bic":
        # The error variance comes from the most groups tried, so leave it half the observations.
        room = min(len(data.y) // 3, int(problem.counts.sum() / 2 / problem.n_periods))
        space = Space(range(1, max(min(max_groups or MOST_GROUPED_EFFECTS, room), 1) + 1), range(1))
    elif criterion == "held_out":
        space = _sound_space(problem, spec, known, max_groups, max_dim)
    else:
        space = _space(problem, spec, known, max_groups, max_dim)
    extra = extra_factors and spec.n_factors is None and (spec.dims is None or spec.auto_factors)
    space = replace(space, n_factors=spec.n_factors, extra_factors=extra)
    choice = choose_structure(problem, space, criterion, data.positions, rng, runner)
    if not np.isfinite(choice.scores).any():
        raise StructureError(
            "Every structure tried leaves a group with too few entities. Use fewer groups."
        )

    rows = np.flatnonzero(np.isfinite(choice.scores))
    scored = tuple(with_dims(spec, choice.dims[row], choice.n_factors[row]) for row in rows)
    dims, chosen = choice.dims[0], scored[0]
    doubts = _doubts(choice, space, data)
    cautions = [(SelectionWarning, text) for text in doubts]
    is_open = criterion == "held_out" and _dims_are_open(spec, max_dim)
    if is_open and not any(chosen.structure().ranks) and lacks_level(problem):
        message = (
            "The panel is too small for a factor, so this regression passes through the origin. "
            "Add an intercept with '1 +' in the formula, or set time_effects=True."
        )
        cautions.append((SelectionWarning, message))
    is_flat = np.nanmax(data.y, axis=1) == np.nanmin(data.y, axis=1)
    constant = int((is_flat & (problem.counts > 1)).sum())
    if criterion in ("held_out", "mixture") and constant > CONSTANT_SHARE * len(data.y):
        message = (
            f"{constant} of {len(data.y)} entities never vary. Some structure can fit them "
            "exactly, which makes the choice doubtful. Compare others with model.sensitivity()."
        )
        cautions.append((SelectionWarning, message))
    notes = []
    if choice.n_entities < len(data.y):
        notes.append(f"The choice rests on {choice.n_entities:,} of the {len(data.y):,} entities.")
    if lacks_level(problem):
        notes.append(
            "With no intercept or effects, the slopes depend on where each variable has its zero, "
            "and so on the units of a logged one. With entity_effects=True they do not."
        )
    table = pd.DataFrame(
        {
            "n_groups": [len(dims) for dims in choice.dims],
            "dims": choice.dims,
            "ssr": choice.ssr,
            "criterion": choice.scores,
        }
    ).iloc[rows]
    if any(choice.n_factors):
        table.insert(2, "n_factors", pd.array([other.n_factors for other in scored], dtype="Int64"))
    if choice.lags is not None:
        table["behind"] = choice.lags
    remarks = (*notes, *(text for _, text in cautions))
    selection = Selection(CRITERIA[criterion], table, len(dims), dims, notes=remarks)
    if len(dims) == 1 and choice.n_factors[0]:
        notes.append(
            f"The data ask for {structure_name(dims)}, and the fit has {choice.n_factors[0]}: the "
            "others take up the errors' persistence, which makes the slopes more precise."
        )
    warm = choice.warm if chosen.structure().dims == dims else None
    return Chosen(chosen, selection, list(cautions), notes, warm, choice.rivals, scored)


def structure_cautions(
    data: PanelData, rivals: Sequence[Rival], cov: np.ndarray, is_widened: bool
) -> Iterator[Caution]:
    """``disagreement``, on the slopes in levels, so that the model's spelling does not count."""
    every, one = (data.dynamics.contrasts(size) for size in (len(cov), len(data.regressors)))
    rivals = [replace(rival, shift=one @ rival.shift) for rival in rivals]
    return disagreement(
        rivals, data.names_in_levels, every @ np.nan_to_num(cov) @ every.T, is_widened
    )


def with_dims(
    spec: Specification, dims: tuple[int, ...], n_factors: int | None = None
) -> Specification:
    """The specification with whatever it left open taken from these dimensions and factors."""
    chosen = replace(spec, n_groups=len(dims), auto_factors=False)
    if spec.dims is None:
        chosen = replace(chosen, dims=dims)
    if spec.auto_factors or n_factors is not None:
        chosen = replace(chosen, n_factors=max(n_factors or 0, *dims, *chosen.structure().dims))
    return chosen


def lacks_level(problem: Problem) -> bool:
    """Whether, without factors, the regression would pass through the origin."""
    if problem.effects.entity or problem.effects.over_time or not problem.n_regressors:
        return False
    weights = problem.dense_weights()
    # The regressors are orthonormal, and with the observed factors may span a constant.
    means = np.einsum("atn,tn->a", problem.values[1:], weights) / problem.total
    root = np.sqrt(weights.T)
    left = EntityBasis([root * path for path in problem.own_paths], root > 0).residuals(root)
    return bool(means @ means < np.vdot(left, left) / problem.total - 1e-9)


def _sound_space(
    problem: Problem,
    spec: Specification,
    known: np.ndarray | None,
    max_groups: int | None,
    max_dim: int | None,
) -> Space:
    """Leave out dimensions that are sure to overfit, and a regression through the origin."""
    if spec.dims == 0 and spec.effects.group_time:
        max_groups = max_groups or MOST_GROUPED_EFFECTS
    space = _space(problem, spec, known, max_groups, max_dim)
    if not _dims_are_open(spec, max_dim):
        return space
    affordable = int(OVERFIT_SHARE * problem.counts.mean()) - problem.n_own
    most = min(space.dims[-1], max(affordable, 1))
    smallest = problem.n_entities if known is None else np.bincount(known).min()
    has_room = smallest > 1 and np.median(problem.counts) > 1
    least = int(has_room and lacks_level(problem))
    return replace(space, dims=range(least, max(most, least) + 1))


def _dims_are_open(spec: Specification, max_dim: int | None) -> bool:
    """Whether the user left the dimensions to the data, and allowed them to exceed 0."""
    is_given = isinstance(spec.dims, int) and not spec.auto_factors
    return not is_given and spec.n_factors != 0 and max_dim != 0


def _space(
    problem: Problem,
    spec: Specification,
    known: np.ndarray | None,
    max_groups: int | None,
    max_dim: int | None,
) -> Space:
    effects, n_entities = spec.effects, problem.n_entities
    if isinstance(spec.dims, int) and not spec.auto_factors:
        dims = range(spec.dims, spec.dims + 1)
    else:
        periods = int(np.quantile(problem.counts, 0.25)) - problem.n_own
        # Leave two periods to estimate the noise from, where the panel has them.
        most = max(periods - 2, min(periods - 1, 1), 0)
        most = min(most, MOST_FACTORS if spec.n_groups == 1 else MOST_DIMS)
        if max_dim is not None:
            most = min(max_dim, periods - 1)
        smallest = n_entities // (spec.n_groups or 1) if known is None else np.bincount(known).min()
        most = min(most, smallest - 2 - effects.over_time)
        if spec.n_factors is not None:
            most = min(most, spec.n_factors)
        dims = range(max(most, 0) + 1)
    if spec.n_groups is not None:
        return Space(range(spec.n_groups, spec.n_groups + 1), dims, known)
    room = n_entities // (max(dims[-1], spec.n_factors or 0) + 2 + effects.over_time)
    if dims[-1] == 0 and not (effects.group_time or effects.group_slopes):
        room = 1
    return Space(range(1, max(min(max_groups or MOST_GROUPS, room, MAX_GROUPS), 1) + 1), dims)


def _doubts(choice: Choice, space: Space, data: PanelData) -> list[str]:
    best, doubts = choice.dims[0], []
    more_groups, more_dims = choice.can_grow
    if more_groups and len(space.n_groups) > 1 and len(best) == space.n_groups[-1]:
        doubts.append(
            f"The chosen number of groups, {len(best)}, is the most that was tried. Try a larger "
            "max_groups in select_structure, or set n_groups yourself."
        )
    if more_dims and len(space.dims) > 1 and max(best) == space.dims[-1]:
        remedy = "max_dim in select_structure, if the panel is long enough, or set it yourself"
        doubts.append(
            f"The chosen dimension {max(best)} is the largest that was tried. Try a larger "
            f"{'n_factors, which caps it' if max(best) == space.n_factors else remedy}."
        )
    for dims, column in list(choice.unidentified.items())[:1]:
        doubts.append(
            f"The slope of {data.regressors[column]} is barely identified with "
            f"{structure_name(dims)}, which would otherwise be a contender, so the choice is "
            f"{structure_name(best, choice.n_factors[0])}. The factors can mimic the regressor, "
            "as happens when its effect differs over entities or periods."
        )
    if choice.decider is not None:
        entity, dims = choice.decider
        doubts.append(
            f"Entity {data.entities[entity]} would decide the structure: counted in full, it turns "
            f"the choice to {structure_name(dims)}. It was given no more say than the next most "
            "extreme entity. Check its data, and compare the structures with model.sensitivity()."
        )
    if choice.splits_noise:
        doubts.append(
            f"The last of the {len(best)} groups gains little more than splitting noise would: "
            "this BIC picks too many when entities far outnumber periods. Compare "
            "the default criterion, or set n_groups yourself."
        )
    if len(choice.scores) > 1 and choice.scores[1] - choice.scores[0] < choice.tie:
        doubts.append(
            f"The chosen structure, {structure_name(best)}, is nearly tied with "
            f"{structure_name(choice.dims[1])}. Fit both and compare."
        )
    return doubts
