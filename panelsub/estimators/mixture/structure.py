"""The automatic structure: the shared choice, priced for the likelihood, and its rivals."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from panelsub._messages import Caution
from panelsub._thresholds import ESTIMATION_COST, MOST_RIVAL_STRUCTURES, PARAMETER_PRICE
from panelsub.core.options import FitOptions
from panelsub.exceptions import StructureError
from panelsub.likelihood.history import count_features
from panelsub.panel import PanelData
from panelsub.selection.automatic import choose, with_dims
from panelsub.selection.specification import Specification
from panelsub.structure.rivals import Rival, structure_name

from .limits import check_limits


class Choice(NamedTuple):
    spec: Specification
    table: pd.DataFrame
    rivals: list[Rival]  # the weightiest, whose shifts are yet to be found
    cautions: list[Caution]
    notes: list[str]


def choose_structure(data: PanelData, spec: Specification, options: FitOptions) -> Choice:
    """The best structure by the shared criterion, among those that the likelihood can carry.

    That criterion gives the groups constant odds, and the likelihood's odds have slopes. So groups
    must still beat the best structure without any once those slopes are charged for. Otherwise they
    are mostly a few outliers, which the slopes single out in many ways of nearly equal likelihood.
    """
    chosen = choose(data, spec, "held_out", options.rng, options.runner, extra_factors=False)
    table, notes, cautions = chosen.selection.table, list(chosen.notes), chosen.cautions
    dims, scores = table["dims"].tolist(), table["criterion"].to_numpy()
    carried = [row for row, other in enumerate(chosen.scored) if _can_carry(data, other)] or [0]
    best, pooled = carried[0], [row for row in carried if len(dims[row]) == 1]
    if best:
        notes.append("Structures that scored better were too large for the likelihood.")
    charge = (ESTIMATION_COST + PARAMETER_PRICE) * _odds_slopes(data, spec, len(dims[best]))
    if pooled and scores[pooled[0]] < scores[best] + charge:
        notes.append(
            f"The criterion prefers {structure_name(dims[best])}, but not by enough to pay for the "
            "parameters of the groups' odds."
        )
        best = pooled[0]
    rivals = [rival for rival in chosen.rivals if rival.dims != dims[best]]
    if best:
        weight = 1 - sum(rival.weight for rival in chosen.rivals)
        rivals.append(Rival(dims[0], weight, np.zeros(len(data.x))))
        cautions = [caution for caution in cautions if not caution[1].startswith("The chosen")]
    rivals = [rival for rival in rivals if _can_carry(data, with_dims(spec, rival.dims))]
    rivals = sorted(rivals, key=lambda rival: -rival.weight)[:MOST_RIVAL_STRUCTURES]
    return Choice(chosen.scored[best], table, rivals if data.regressors else [], cautions, notes)


def _odds_slopes(data: PanelData, spec: Specification, n_groups: int) -> int:
    n_past = len(data.dynamics.in_levels().past)
    n_exogenous, has_means = len(data.x) - n_past, bool(n_past) and spec.effects.entity
    return (n_groups - 1) * count_features(len(data.y), n_groups, n_past, n_exogenous, has_means)


def _can_carry(data: PanelData, spec: Specification) -> bool:
    try:
        check_limits(data, spec.structure(), spec.known(data)[0])
    except StructureError:
        return False
    return True
