"""The whole estimate on arrays: fit the untreated cells, predict the others, measure the errors."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from panelsub._running import Runner
from panelsub.numerics.additive import sweep_effects
from panelsub.numerics.labels import canonical_order
from panelsub.numerics.panel import Panel

from .effects import CellEffects
from .folds import Counterfactual, measure
from .least_squares import LeastSquares, chosen_fit
from .shrinkage import Shrinkage
from .timing import Timing


@dataclass(frozen=True, eq=False, kw_only=True)
class Settings:
    """How to estimate. None stands for what the data must choose."""

    method: str
    n_groups: int | None
    dims: int | tuple[int, ...] | None
    known: np.ndarray | None  # (N,) groups
    clusters: np.ndarray  # (N,)
    n_folds: int
    seed: int


@dataclass(frozen=True, eq=False)
class Imputation:
    """A method's fit. Its entities are in the order ``order``, which their names do not affect."""

    fit: Counterfactual
    order: np.ndarray
    timing: Timing
    settings: Settings

    @classmethod
    def of(cls, panel: Panel, timing: Timing, settings: Settings) -> Imputation:
        """``panel`` holds the covariates, but not the treatment."""
        swept = sweep_effects(panel.y[None], timing.untreated * 1.0, True, True)[0]
        sizes = (swept**2).sum(axis=1)
        sizes = np.round(sizes / (sizes.mean() or 1), 7)
        order = canonical_order([swept], panel.entity_weights, first=[sizes, timing.cohorts])
        panel, timing = panel.take_entities(order), timing.take_entities(order)
        known = None if settings.known is None else settings.known[order]
        n_groups, dims, rng = settings.n_groups, settings.dims, np.random.default_rng(settings.seed)
        fit: Counterfactual
        if settings.method == "least_squares":
            fit = chosen_fit(panel, timing, n_groups, dims, known, rng)
        else:
            largest = None if dims is None else int(np.max(dims))
            fit = Shrinkage.fit(panel, timing, n_groups, largest, known, rng)
        return cls(fit, order, timing, settings)

    @property
    def dims(self) -> tuple[int, ...] | None:
        return self.fit.structure.dims if isinstance(self.fit, LeastSquares) else None

    def restored(self, values: np.ndarray) -> np.ndarray:
        """Values by entity, in the panel's own order."""
        return values[np.argsort(self.order)]

    def effects(self, runner: Runner) -> CellEffects:
        settings = self.settings
        # Clusters are numbered by their first member, so that their names do not matter either.
        _, first, codes = np.unique(settings.clusters[self.order], True, True)
        clusters, n_folds = np.argsort(np.argsort(first))[codes], min(settings.n_folds, len(first))
        rng = np.random.default_rng([settings.seed, 1])
        cells = measure(self.fit, self.timing, clusters, n_folds, rng, runner)
        return replace(cells, entity=self.order[cells.entity])

    def deletion_changes(self, entities: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The mean effect and the slopes, less those without each of these entities."""
        timing, rng = self.timing, np.random.default_rng(self.settings.seed)
        rows = np.flatnonzero(timing.predicted.any(axis=1))
        weights = (weights[self.order] * timing.treated)[rows]

        def without(entity: int) -> np.ndarray:
            gone = self.order == entity
            kept = weights * ~gone[rows, None]
            try:
                fit = self.fit.without(gone, rng)
            except np.linalg.LinAlgError:
                return np.full(1 + len(self.fit.slopes), np.nan)
            errors = fit.errors(rows, timing.untreated[rows], timing.cohorts[rows])[0]
            mean = errors[kept > 0] @ kept[kept > 0] / (kept.sum() or np.nan)
            lone = (timing.untreated[~gone].sum(axis=0) == 0) & kept.any(axis=0)
            return np.append(np.nan if lone.any() else mean, fit.slopes)

        return without(-1) - np.array([without(entity) for entity in entities])
