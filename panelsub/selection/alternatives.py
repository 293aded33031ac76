"""The structures that ``sensitivity`` compares."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any

import numpy as np

from panelsub._messages import listing
from panelsub._running import Runner
from panelsub._thresholds import PLAUSIBLE
from panelsub.core.model import PanelModel
from panelsub.core.record import arrays_of
from panelsub.numerics.structure import Effects
from panelsub.panel import PanelData
from panelsub.saving.registry import ESTIMATORS
from panelsub.structure.rivals import structure_name
from panelsub.subspace.engine.identification import find_redundancy

from .automatic import choose, lacks_level
from .sensitivity import Alternative, ComparesStructures
from .specification import Specification, identified_problem

_FACTORS_SHOWN = 3
_TWO_WAY = Effects(entity=True, time=True)


class HasAlternatives(ComparesStructures):
    """For least squares. Another estimator overrides the two methods that make models."""

    # Whether a group can have more factors than its dimension, as in the paper's Step 4.
    _has_extra_factors = True

    def _specification(self) -> Specification:
        return self._spec

    def _with_specification(self, spec: Specification) -> PanelModel:
        model = copy.copy(self)
        model._spec = spec
        if spec.n_groups == 1:
            vars(model)["_title"] = "Interactive Fixed Effects"
        return model

    def _honest_options(self) -> dict[str, Any]:
        return {"cov_type": "auto"}

    def _alternatives(self, runner: Runner) -> tuple[list[Alternative], list[str]]:
        data, spec = self._data, self._specification()
        scored = _scored(data, spec, runner, self._has_extra_factors)
        own = spec if spec.is_complete else scored[0][0]
        effects = spec.effects.pooled()
        first = int(lacks_level(identified_problem(data, effects, None)))
        ladder = [_one_group(rank, spec.effects) for rank in range(first, _FACTORS_SHOWN + 1)]
        plausible = [
            other for other, lag in sorted(scored, key=lambda pair: pair[1]) if lag < PLAUSIBLE
        ]
        lags = {_name(other): lag for other, lag in scored[::-1]}

        def alternative(name: str, model: PanelModel) -> Alternative:
            behind = lags.get(name, np.nan)
            if model is self:
                standing = "given" if spec.is_complete else "chosen"
            elif name not in lags:
                standing = "not scored"
            else:
                standing = "plausible" if behind < PLAUSIBLE else "predicts worse"
            return Alternative(name, model, standing, behind)

        models: dict[str, PanelModel] = {_name(own): self}
        for other in [*plausible, *ladder]:
            models.setdefault(_name(other), self._with_specification(other))
        varying, absorbed = _without_absorbed(data)
        notes = [f"Two-way effects absorb {listing(absorbed)}."] if absorbed else []
        if data.paths is not None:
            notes.append(f"Every fit keeps each entity's slopes on {listing(data.paths)}.")
        if varying.regressors:
            if not (own.effects.entity and own.effects.over_time):
                both = replace(own, effects=replace(own.effects, entity=True, time=True))
                if _name(both) != "two-way effects":
                    model = self._with_specification(both)
                    model._data = varying
                    models[f"{_name(own)} and two-way effects"] = model
            models.setdefault(_name(_one_group(0, _TWO_WAY)), _two_way_model(varying))
        return [alternative(name, model) for name, model in models.items()], notes


def _scored(
    data: PanelData, spec: Specification, runner: Runner, extra_factors: bool
) -> list[tuple[Specification, float]]:
    """Each structure that the default criterion scores, the chosen one first, and its lag."""
    if spec.is_complete:
        # A model of one group, of given groups or of grouped effects remains one.
        keeps_groups = spec.n_groups == 1 or spec.groups is not None
        keeps_dims = spec.effects.group_time and not any(spec.structure().ranks)
        spec = replace(
            spec,
            n_groups=spec.n_groups if keeps_groups else None,
            dims=0 if keeps_dims and not keeps_groups else None,
            n_factors=None,
        )
    rng = np.random.default_rng(0)
    chosen = choose(data, spec, "held_out", rng, runner, extra_factors=extra_factors)
    return list(zip(chosen.scored, chosen.selection.table["behind"], strict=True))


def _two_way_model(data: PanelData) -> PanelModel:
    kind = ESTIMATORS["InteractiveEffectsModel"]
    return kind(data, n_factors=0, entity_effects=True, time_effects=True)


def _one_group(n_factors: int, effects: Effects) -> Specification:
    return Specification(1, n_factors, None, False, effects, None)


def _name(spec: Specification) -> str:
    structure = spec.structure()
    if structure.ranks == (0,) and structure.effects == _TWO_WAY.pooled():
        return "two-way effects"
    if structure.ranks == structure.dims or structure.n_groups == 1:
        return structure_name(structure.ranks)
    return structure_name(structure.dims, structure.ranks[0])


def _without_absorbed(data: PanelData) -> tuple[PanelData, list[str]]:
    """The panel less the regressors that two-way effects leave no variation, and their names."""
    panel, kept = arrays_of(data), list(range(len(data.regressors)))
    while kept and (
        found := find_redundancy(panel.take_regressors(np.array(kept)), _TWO_WAY, None)
    ):
        del kept[found.column]
    absorbed = [name for column, name in enumerate(data.regressors) if column not in kept]
    if not absorbed:
        return data, []
    return replace(data.take_regressors(kept), formula=None, recipe=None), absorbed
