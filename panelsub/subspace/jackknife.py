"""The split-panel jackknife, for biases of order 1/T and 1/N."""

from __future__ import annotations

import numpy as np

from panelsub.exceptions import StructureError
from panelsub.numerics.estimate import GroupedEstimate
from panelsub.numerics.panel import Panel
from panelsub.numerics.search import Controls
from panelsub.numerics.structure import Structure

from .linearisation import Linearisation
from .search.fitting import refit


def jackknife_bias(
    panel: Panel,
    structure: Structure,
    estimate: GroupedEstimate,
    controls: Controls,
    rng: np.random.Generator,
) -> tuple[np.ndarray, bool]:
    """The bias, and whether every half converged.

    Halving a dimension doubles its bias, so that bias is the halves' mean less the whole estimate
    (Dhaene and Jochmans 2015; for both dimensions, Fernandez-Val and Weidner 2016). The groups are
    held fixed, because the errors of classification that a shorter panel adds follow no such rule.
    """
    n_entities, n_periods = panel.y.shape
    effects, rank = structure.effects, max(structure.ranks)
    everyone, always = np.arange(n_entities), np.arange(n_periods)
    splits, per_entity = [], rank + len(panel.own_paths(effects.entity))
    if per_entity:
        if n_periods // 2 <= per_entity:
            raise StructureError(
                f"Half of {n_periods} periods is too few for {per_entity} loadings per "
                "entity, so the jackknife cannot be used. Try bias_correction='bootstrap'."
            )
        cuts = {n_periods // 2, (n_periods + 1) // 2}
        splits.append(
            [(everyone, half) for cut in sorted(cuts) for half in np.split(always, [cut])]
        )
    if rank or effects.over_time:
        # Entities have no natural order, so each group is halved at random, several times.
        orders = [np.lexsort((rng.permutation(everyone), estimate.labels)) for _ in range(4)]
        splits.append([(order[side::2], always) for order in orders for side in (0, 1)])

    # The halves are plain least squares, which a penalised estimate is not.
    whole, converged = _fit_half(panel, structure, estimate, controls, everyone, always)
    bias = np.zeros(len(whole))
    for halves in splits:
        for rows, columns in halves:
            params, done = _fit_half(panel, structure, estimate, controls, rows, columns)
            bias += (params - whole) / len(halves)
            converged &= done
    return bias, converged


def _fit_half(
    panel: Panel,
    structure: Structure,
    estimate: GroupedEstimate,
    controls: Controls,
    rows: np.ndarray,
    columns: np.ndarray,
) -> tuple[np.ndarray, bool]:
    half = panel.take_periods(columns)
    rows = rows[half.observed[rows].any(axis=1)]
    try:
        solution = refit(
            half.take_entities(rows), structure, estimate.labels[rows], estimate.params,
            None, controls, (estimate.time_effects[:, columns], estimate.factors[:, columns]),
        )  # fmt: skip
        if Linearisation(solution).is_identified():
            return solution.params, solution.converged
    except np.linalg.LinAlgError:
        pass
    raise StructureError(
        "A regressor has no variation left in one half of the panel, so the jackknife cannot be "
        "used. Try bias_correction='bootstrap'."
    )
