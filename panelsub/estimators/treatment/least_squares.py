"""Xu's (2017) generalised synthetic control, with latent groups.

Least squares on the controls gives the slopes and each group's period means and factors. An entity
is regressed on those over its own untreated periods, in the group that fits it best.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from panelsub._thresholds import MOST_TREATMENT_FACTORS, MOST_TREATMENT_GROUPS
from panelsub.numerics.estimate import GroupedEstimate
from panelsub.numerics.panel import Panel
from panelsub.numerics.search import Controls
from panelsub.numerics.structure import Effects, Structure
from panelsub.subspace.engine.problem import prepare
from panelsub.subspace.estimate import in_user_units
from panelsub.subspace.linearisation import Linearisation
from panelsub.subspace.search import fitting

from .groups import is_better
from .timing import Timing

# The starts of the search for groups, while their number is still being chosen.
_QUICK_STARTS = 12
_EFFECTS = Effects(entity=True, group_time=True)


def control_entities(timing: Timing, n_groups: int, dims: int | None) -> np.ndarray:
    """The never treated, as in Xu; or everyone, if those cannot carry the model in each period."""
    never = timing.cohorts < 0
    needed = n_groups * ((MOST_TREATMENT_FACTORS if dims is None else dims) + 2)
    enough = np.minimum(timing.untreated.sum(axis=0), needed)
    return never if (timing.untreated[never].sum(axis=0) >= enough).all() else never | True


@dataclass(frozen=True, eq=False)
class LeastSquares:
    panel: Panel
    untreated: np.ndarray
    controls: np.ndarray  # (N,), the entities whose untreated cells are fitted
    known: np.ndarray | None
    structure: Structure
    estimate: GroupedEstimate  # of the controls
    converged: bool

    @classmethod
    def fit(
        cls,
        panel: Panel,
        timing: Timing,
        controls: np.ndarray,
        dims: tuple[int, ...],
        known: np.ndarray | None,
        rng: np.random.Generator,
        n_starts: int | None = None,
    ) -> LeastSquares:
        structure = Structure(dims, None, _EFFECTS)
        problem = prepare(_untreated_part(panel, timing.untreated, controls), _EFFECTS)
        labels = None if known is None else known[controls]
        solution = fitting.fit(problem, structure, Controls(n_starts), rng, labels)[0]
        estimate = in_user_units(Linearisation(solution))
        return cls(
            panel, timing.untreated, controls, known, structure, estimate, solution.converged
        )

    @property
    def slopes(self) -> np.ndarray:
        return self.estimate.params[0]

    @property
    def probabilities(self) -> np.ndarray:
        labels = self._regressions(np.arange(len(self.untreated)), self.untreated)[0]
        return np.eye(self.structure.n_groups)[labels].T

    def without(self, entities: np.ndarray, rng: np.random.Generator) -> LeastSquares:
        kept, before = ~entities[self.controls], self.estimate
        if kept.all():
            return self
        controls = self.controls & ~entities
        solution = fitting.refit(
            _untreated_part(self.panel, self.untreated, controls),
            self.structure,
            before.labels[kept],
            before.params,
            rng if self.known is None else None,
            Controls(tol=1e-5, maxiter=100),
            before.paths,
        )
        return replace(self, controls=controls, estimate=in_user_units(Linearisation(solution)))

    def errors(
        self, rows: np.ndarray, seen: np.ndarray, cohorts: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        labels, errors, _, freedom = self._regressions(rows, seen)
        own = labels, np.arange(len(rows))
        return errors[own], np.nansum(errors[own] ** 2 * seen, axis=1), freedom[own]

    def resid(self) -> np.ndarray:
        rows = np.arange(len(self.untreated))
        return np.nan_to_num(self.errors(rows, self.untreated, rows)[0]) * self.untreated

    def left_out_squares(self, rows: np.ndarray) -> np.ndarray:
        """Xu's criterion, in these entities' untreated cells: each one's squared error when it is
        left out of its entity's regression, and of the choice of its group."""
        seen = self.untreated[rows]
        _, errors, leverage, freedom = self._regressions(rows, seen)
        left_out = errors / np.maximum(1 - leverage, 1e-9)
        rest = np.nansum(errors**2 * seen, axis=2, keepdims=True) - errors * left_out
        rest = np.where(np.isnan(rest), np.inf, rest / np.maximum(freedom - 1, 1)[..., None])
        best = rest.argmin(axis=0) if self.known is None else self.known[rows, None]
        return np.take_along_axis(left_out, best[None], 0)[0][seen] ** 2

    def _regressions(self, rows: np.ndarray, seen: np.ndarray) -> tuple[np.ndarray, ...]:
        """Each row's best group; and by group its errors, leverages and degrees of freedom."""
        panel, estimate, fits = self.panel, self.estimate, []
        net = panel.y[rows] - np.tensordot(self.slopes, panel.x[:, rows], 1)
        weights = seen * (1.0 if panel.weights is None else panel.weights[rows])
        weights /= (weights.sum(axis=1) / seen.sum(axis=1))[:, None]
        for group, dim in enumerate(self.structure.dims):
            determined = estimate.determined[group]
            design = np.column_stack([np.ones(len(determined)), estimate.factors[group, :, :dim]])
            weighted = design.T * (weights * determined)[:, None]
            solver = np.linalg.pinv(weighted @ design, 1e-10, hermitian=True) @ weighted
            path = np.where(determined, net - estimate.time_effects[group], np.nan)
            errors = path - np.einsum("nat,nt->na", solver, np.nan_to_num(path)) @ design.T
            freedom = (seen & determined).sum(axis=1) - 1 - dim
            errors[freedom < 0] = np.nan
            fits.append((errors, np.einsum("ta,nat->nt", design, solver), freedom))
        errors, leverage, freedom = map(np.array, zip(*fits, strict=True))
        variances = np.nansum(weights * errors**2, axis=2) / np.maximum(freedom, 1)
        # A group that cannot predict all of an entity's periods is its last resort.
        variances[(np.isnan(errors) & ~np.isnan(net)).any(axis=2)] = np.inf
        labels = variances.argmin(axis=0) if self.known is None else self.known[rows]
        return labels, errors, leverage, np.maximum(freedom, 0)


def chosen_fit(
    panel: Panel,
    timing: Timing,
    n_groups: int | None,
    dims: int | tuple[int, ...] | None,
    known: np.ndarray | None,
    rng: np.random.Generator,
) -> LeastSquares:
    """The fit with this structure. What is None is chosen by Xu's cross-validation."""
    largest = None if dims is None else int(np.max(dims))
    controls = control_entities(timing, n_groups or 1, largest)
    rows = np.flatnonzero(timing.predicted.any(axis=1))
    periods = timing.untreated[rows].sum(axis=1)
    # Every candidate is judged on the same entities, which must be most of the treated.
    most = min(MOST_TREATMENT_FACTORS, int(np.median(periods)) - 2) if largest is None else largest
    judged = rows[periods >= most + 2]
    cells = timing.untreated[controls]
    if known is not None:
        room = min(cells[known[controls] == g].sum(axis=0).min() for g in np.unique(known))

    def best_with(count: int, most: int) -> LeastSquares:
        starts = _QUICK_STARTS if n_groups is None and count > 1 else None
        if dims is not None:
            given = (dims,) * count if isinstance(dims, int) else dims
            return LeastSquares.fit(panel, timing, controls, given, known, rng, starts)
        members = cells.sum(axis=0).min() // count if known is None else room
        fits = [
            LeastSquares.fit(panel, timing, controls, (dim,) * count, known, rng, starts)
            for dim in range(max(min(most, members - 2), 0) + 1)
        ]
        scores = [np.nan_to_num(fit.left_out_squares(judged).mean(), nan=np.inf) for fit in fits]
        return fits[int(np.argmin(scores))] if len(fits) > 1 else fits[0]

    best = best_with(n_groups or 1, most)
    if n_groups is None and len(judged):
        for count in range(
            2, min(MOST_TREATMENT_GROUPS, cells.sum(axis=0).min() // (most + 2)) + 1
        ):
            # Splitting a group cannot raise the number of factors that it needs.
            candidate = best_with(count, best.structure.dims[0])
            if not is_better(-candidate.left_out_squares(judged), -best.left_out_squares(judged)):
                break
            best = candidate
    return best


def _untreated_part(panel: Panel, untreated: np.ndarray, entities: np.ndarray) -> Panel:
    weights = None if panel.weights is None else panel.weights * untreated
    y, x = (np.where(untreated, values, np.nan) for values in (panel.y, panel.x))
    return replace(panel, y=y, x=x, weights=weights).take_entities(entities)
