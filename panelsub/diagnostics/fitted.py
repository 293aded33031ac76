"""A fit as the specification tests see it, whatever the estimator."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from panelsub._thresholds import TESTED_CELLS, TESTED_ENTITIES, TESTED_PER_GROUP, TESTED_PERIODS
from panelsub.numerics.entity_basis import EntityBasis
from panelsub.numerics.estimate import GroupedEstimate
from panelsub.numerics.panel import Panel
from panelsub.numerics.structure import Effects, Structure


class Refit(Protocol):
    def __call__(self, panel: Panel, rows: np.ndarray, rng: np.random.Generator) -> Fitted | None:
        """Fit the model again, from its first fit, to a panel of these rows. None if that fails."""

    def during(self, periods: np.ndarray) -> Refit:
        """For panels that have only these periods."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Fitted:
    """y = x slopes + time effects + each entity's own coefficients on its group's paths + error."""

    panel: Panel
    slopes: np.ndarray  # (N, p)
    labels: np.ndarray  # (N,), which paths each entity has
    paths: np.ndarray  # (k, m, T): a constant for entity effects, factors, or period averages
    time_effects: np.ndarray  # (k, T)
    # How many paths and sets of time effects were estimated from the cross-section, in all.
    n_common: int
    # Which time effects were estimated, and whether each group has slopes of its own.
    effects: Effects = Effects()
    # Whether every entity has slopes of its own.
    own_slopes: bool = False
    # Whether the residuals are a linear function of the outcome: no groups or factors were found.
    is_linear: bool = False
    refit: Refit

    @classmethod
    def ungrouped(cls, panel: Panel, slopes: np.ndarray, paths: np.ndarray, refit: Refit) -> Fitted:
        """With entity effects, ``(m, T)`` further paths, and ``(p,)`` or ``(N, p)`` slopes."""
        n_entities, n_periods = panel.y.shape
        return cls(
            panel=panel,
            slopes=np.broadcast_to(slopes, (n_entities, len(panel.x))),
            labels=np.zeros(n_entities, dtype=int),
            paths=np.vstack([panel.own_paths(True), paths])[None],
            time_effects=np.zeros((1, n_periods)),
            n_common=len(paths),
            own_slopes=slopes.ndim == 2,
            is_linear=not len(paths),
            refit=refit,
        )

    @cached_property
    def basis(self) -> EntityBasis:
        paths = self.paths[0] if len(self.paths) == 1 else self.paths[self.labels].swapaxes(0, 1)
        own = self.panel.x if self.own_slopes else self.panel.x[:0]
        return EntityBasis([*paths, *own], self.panel.observed)

    @property
    def net(self) -> np.ndarray:
        """The outcome less the regressors' part."""
        return self.panel.y - np.einsum("na,ant->nt", self.slopes, self.panel.x)

    @cached_property
    def resid(self) -> np.ndarray:
        """Unweighted, and zero in the gaps."""
        resid = self.basis.residuals(self.net - self.time_effects[self.labels])
        return resid * (self.basis.freedom > 0)[:, None]

    @property
    def is_dynamic(self) -> bool:
        return bool(self.panel.dynamics.lagged)

    def members(self) -> list[np.ndarray]:
        """The rows of each group."""
        return [np.flatnonzero(self.labels == j) for j in range(len(self.paths))]

    def thinned(self, rng: np.random.Generator) -> Fitted | None:
        """Itself or, for a large panel, the fit to a run of periods and a share of each group."""
        panel, refit, members = self.panel, self.refit, self.members()
        if panel.y.shape[1] > TESTED_PERIODS:
            filled = np.convolve(panel.observed.sum(axis=0), np.ones(TESTED_PERIODS), "valid")
            periods = filled.argmax() + np.arange(TESTED_PERIODS)
            panel, refit = panel.take_periods(periods), refit.during(periods)
            members = [rows[panel.observed[rows].any(axis=1)] for rows in members]
        share = max(TESTED_ENTITIES, TESTED_CELLS // panel.y.shape[1]) / len(panel.y)
        if share >= 1 and panel is self.panel:
            return self
        kept = [
            rng.permutation(rows)[: max(round(share * len(rows)), TESTED_PER_GROUP)]
            for rows in members
        ]
        rows = np.sort(np.concatenate(kept))
        return refit(panel.take_entities(rows), rows, rng)


@dataclass(frozen=True, eq=False)
class GroupPaths:
    """The parts of a ``GroupedEstimate`` that the tests need."""

    params: np.ndarray  # (1 or k, p)
    labels: np.ndarray  # (N,)
    factors: np.ndarray  # (k, T, m), in any basis
    time_effects: np.ndarray  # (k, T)

    @classmethod
    def of(cls, estimate: GroupedEstimate) -> GroupPaths:
        return cls(estimate.params, estimate.labels, estimate.factors, estimate.time_effects)

    def fitted(self, panel: Panel, structure: Structure, known: bool, refit: Refit) -> Fitted:
        """``known`` says that the groups were given."""
        effects, paths = structure.effects, self.factors.swapaxes(1, 2)
        own = panel.own_paths(effects.entity)
        paths = np.concatenate([np.broadcast_to(own, (len(paths), *own.shape)), paths], axis=1)
        n_time_effects = structure.n_groups if effects.group_time else int(effects.time)
        return Fitted(
            panel=panel,
            slopes=self.params[self.labels % len(self.params)],
            labels=self.labels,
            paths=paths,
            time_effects=self.time_effects,
            n_common=sum(structure.ranks) + n_time_effects,
            effects=effects,
            is_linear=not any(structure.ranks) and (known or structure.n_groups == 1),
            refit=refit,
        )
