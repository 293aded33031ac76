"""The panel in the form the solvers work on: centred, whitened and period by entity."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from panelsub.numerics.dynamics import Dynamics
from panelsub.numerics.entity_basis import EntityBasis
from panelsub.numerics.labels import canonical_order
from panelsub.numerics.linalg import apply_stack, invert_stack, weighted_grams
from panelsub.numerics.panel import Panel
from panelsub.numerics.structure import Effects


@dataclass(frozen=True, eq=False)
class Problem:
    """Variable 0 is the OLS residual, the rest are orthonormalised regressors; all have scale 1.

    The slopes on them, theta, give the user's as ``ols + unwhiten @ theta``. This makes the
    search indifferent to units, and keeps cross-products well conditioned.
    """

    values: np.ndarray  # (1 + p, T, N), zero where unobserved
    entity_weights: np.ndarray  # (N,), the mean over periods of the cell weights
    cell_weights: np.ndarray | None  # (T, N); None when no entity has gaps or varying weights
    effects: Effects
    n_periods: int  # of the whole panel, also after compression
    ols: np.ndarray
    unwhiten: np.ndarray
    y_scale: float
    weight_scale: float
    dynamics: Dynamics
    given_paths: np.ndarray  # (m, T): a constant for entity effects, trends and observed factors
    own_paths: np.ndarray  # (m, T): orthogonal rows of mean square 1 with the same span
    entity_parts: np.ndarray  # (1 + p, m, N), what centring removed, in the user's units
    time_means: np.ndarray  # (1 + p, T)
    # Each entity's cross-products before compression, (1 + p, 1 + p, N).
    uncompressed: np.ndarray | None = None

    @property
    def n_entities(self) -> int:
        return self.values.shape[2]

    @property
    def n_regressors(self) -> int:
        return len(self.values) - 1

    @property
    def n_own(self) -> int:
        """The coefficients that an entity has besides its loadings."""
        return len(self.own_paths)

    @cached_property
    def in_levels(self) -> tuple[np.ndarray, np.ndarray]:
        """``ols`` and ``unwhiten`` for the slopes of the spelling in levels."""
        if (levels := self.dynamics.levels) is None:
            return self.ols, self.unwhiten
        return levels.from_written(self.ols), np.linalg.solve(levels.mixing.T, self.unwhiten)

    @cached_property
    def weighted_values(self) -> np.ndarray:
        """The variables times their cell weights; entity weights are left to the caller."""
        return self.values if self.cell_weights is None else self.values * self.cell_weights

    @cached_property
    def entity_products(self) -> np.ndarray:
        """Each entity's cross-products of the variables, ``(1 + p, 1 + p, N)``."""
        if self.uncompressed is not None:
            return self.uncompressed
        return np.einsum("atn,btn->abn", self.weighted_values, self.values)

    @property
    def is_wide(self) -> bool:
        """Whether ``entity_products`` would be much larger than the data."""
        return self.uncompressed is None and len(self.values) > max(40, 2 * self.n_periods)

    def products(self, mass: np.ndarray) -> np.ndarray:
        """The cross-products summed over entities, under each row of ``(..., N)`` weights."""
        rows, size = mass.reshape(-1, self.n_entities), len(self.values)
        if self.is_wide:
            flat = self.values.reshape(size, -1)
            sums = np.array(
                [(self.weighted_values * row).reshape(size, -1) @ flat.T for row in rows]
            )
        else:
            sums = rows @ self.entity_products.reshape(-1, self.n_entities).T
        return sums.reshape(*mass.shape[:-1], size, size)

    @cached_property
    def total_products(self) -> np.ndarray:
        complete = self.cell_weights is None
        return self.products(self.entity_weights if complete else np.ones(self.n_entities))

    @cached_property
    def total(self) -> float:
        """The weight of the whole sample, which is also about the OLS sum of squares."""
        return float(self.entity_weights.sum() * self.n_periods)

    @cached_property
    def counts(self) -> np.ndarray:
        """How many periods each entity is observed in."""
        if self.cell_weights is None:
            return np.full(self.n_entities, self.n_periods)
        return np.count_nonzero(self.cell_weights, axis=0)

    @cached_property
    def mean_weights(self) -> np.ndarray:
        """Each entity's mean weight over the periods it is observed in."""
        return self.entity_weights * self.n_periods / np.maximum(self.counts, 1)

    @cached_property
    def patterns(self) -> tuple[np.ndarray, np.ndarray | None]:
        """The distinct columns of weights and each entity's, if most entities share theirs."""
        weights = self.dense_weights()
        keys = np.random.default_rng(0).random(len(weights)) @ weights
        _, first, owners = np.unique(keys, return_index=True, return_inverse=True)
        return (weights[:, first], owners) if 2 * len(first) < len(keys) else (weights, None)

    def dense_weights(self) -> np.ndarray:
        """``(T, N)``; a read-only view that takes no memory when the panel is complete."""
        if self.cell_weights is not None:
            return self.cell_weights
        return np.broadcast_to(self.entity_weights, self.values.shape[1:])

    def residuals(self, slopes: np.ndarray) -> np.ndarray:
        """W = Y - X theta for a stack of slopes ``(..., p)``, as ``(..., T, N)``."""
        flat = coefficients(slopes).reshape(-1, len(self.values))
        stacked = flat @ self.values.reshape(len(self.values), -1)
        return stacked.reshape(slopes.shape[:-1] + self.values.shape[1:])

    def to_params(self, slopes: np.ndarray) -> np.ndarray:
        return self.ols + slopes @ self.unwhiten.T

    def to_slopes(self, params: np.ndarray) -> np.ndarray:
        if not self.n_regressors:
            return np.zeros(params.shape)
        return np.linalg.solve(self.unwhiten, (params - self.ols).T).T

    @cached_property
    def order(self) -> np.ndarray:
        """The entities by their sum of squared OLS residuals, rounded to single precision."""
        sizes = np.einsum("tn,tn->n", self.weighted_values[0], self.values[0]).astype(np.float32)
        return canonical_order([self.values[0].T], self.entity_weights, first=[sizes])

    def with_effects(self, effects: Effects) -> Problem:
        return self if effects == self.effects else replace(self, effects=effects)

    def subsample(self, entities: np.ndarray) -> Problem:
        def take(array: np.ndarray) -> np.ndarray:
            return np.take(array, entities, axis=-1)

        return replace(
            self,
            values=take(self.values),
            entity_weights=take(self.entity_weights),
            cell_weights=None if self.cell_weights is None else take(self.cell_weights),
            entity_parts=take(self.entity_parts),
            uncompressed=None if self.uncompressed is None else take(self.uncompressed),
        )

    def compress(self, directions: np.ndarray) -> Problem:
        """The same objective, with the factors confined to these orthonormal rows."""
        return replace(self, values=directions @ self.values, uncompressed=self.entity_products)


def coefficients(slopes: np.ndarray) -> np.ndarray:
    """The weights (1, -theta) that turn the variables into W."""
    result = np.ones(slopes.shape[:-1] + (slopes.shape[-1] + 1,))
    result[..., 1:] = -slopes
    return result


def prepare(panel: Panel, effects: Effects) -> Problem:
    """Centre as far as the effects allow, then whiten; LinAlgError if that cannot be done."""
    values = np.empty((1 + len(panel.x), *panel.y.T.shape))
    values[0], values[1:] = panel.y.T, panel.x.swapaxes(1, 2)
    observed = ~np.isnan(values[0])
    entity_weights, cell_weights, weight_scale = _split_weights(panel.weights, observed)
    weights = entity_weights if cell_weights is None else cell_weights
    if cell_weights is not None:
        np.copyto(values, 0.0, where=~observed)

    levels, own_paths = panel.dynamics.levels, _orthogonal(panel.own_paths(effects.entity))
    written = values[1:] if levels is None else levels.apply(values)[1:]
    floors = [negligible_norm(x, weights) for x in written]
    entity_parts, time_means = _centre(values, weights, own_paths, effects)
    if cell_weights is not None:
        values *= observed
    # Every spelling of a dynamic model is whitened from its levels, and so is searched alike.
    values = values if levels is None else levels.apply(values)
    ols, unwhiten, y_scale = _whiten(values, weights, floors)
    if levels is not None:
        ols, unwhiten = levels.to_written(ols), levels.mixing.T @ unwhiten
    return Problem(
        values=values,
        entity_weights=entity_weights,
        cell_weights=cell_weights,
        effects=effects,
        n_periods=values.shape[1],
        ols=ols,
        unwhiten=unwhiten,
        y_scale=y_scale,
        weight_scale=weight_scale,
        dynamics=panel.dynamics,
        given_paths=panel.own_paths(effects.entity),
        own_paths=own_paths,
        entity_parts=entity_parts,
        time_means=time_means,
    )


def negligible_norm(x: np.ndarray, weights: np.ndarray) -> float:
    """The root mean square below which what is left of x is rounding, single precision's too."""
    cells, total = np.broadcast_to(weights, x.shape), weights.sum() * x.size / weights.size
    square = np.einsum("tn,tn,tn->", cells, x, x) / total
    mean = np.einsum("tn,tn->", cells, x) / total
    return float(max(1e-11 * np.sqrt(square), 2e-7 * np.sqrt(max(square - mean**2, 0.0))))


def _split_weights(
    weights: np.ndarray | None, observed: np.ndarray
) -> tuple[np.ndarray, np.ndarray | None, float]:
    if weights is None and observed.all():
        return np.ones(observed.shape[1]), None, 1.0
    cells = observed.astype(float) if weights is None else np.where(observed, weights.T, 0.0)
    scale = float(cells.sum() / observed.sum())
    cells = np.ascontiguousarray(cells / scale)
    return cells.mean(axis=0), None if (cells == cells[0]).all() else cells, scale


def _orthogonal(paths: np.ndarray) -> np.ndarray:
    """Rows with the same span and a mean square of 1. A constant first row stays as it is."""
    basis = EntityBasis(list(paths), np.ones((1, paths.shape[1]), dtype=bool)).vectors[:, 0]
    return basis * np.sqrt(paths.shape[1])


def _centre(
    values: np.ndarray, weights: np.ndarray, own_paths: np.ndarray, effects: Effects
) -> tuple[np.ndarray, np.ndarray]:
    """Remove in place what the entities' own paths and the time effects would absorb anyway."""
    n_variables, n_periods, n_entities = values.shape
    cells = np.broadcast_to(weights, values.shape[1:])
    entity_parts = np.zeros((n_variables, len(own_paths), n_entities))
    time_means = np.zeros((n_variables, n_periods))
    inverse = invert_stack(weighted_grams(own_paths, weights)) if weights.ndim == 2 else None
    for variable, part in zip(values, entity_parts, strict=True) if len(own_paths) else []:
        if inverse is None:
            part[:] = own_paths @ variable / n_periods
        else:
            part[:] = apply_stack(inverse, own_paths @ (variable * weights))
        variable -= own_paths.T @ part
    # A regressor's time mean times slopes that differ by group is no common time effect.
    if effects.over_time:
        time_means = np.einsum("atn,tn->at", values, cells) / (cells.sum(axis=1) + 1e-300)
        if effects.shared_time and effects.group_slopes:
            time_means[:] = 0.0
        values -= time_means[:, :, None]
    return entity_parts, time_means


def _whiten(
    values: np.ndarray, weights: np.ndarray, floors: list[float]
) -> tuple[np.ndarray, np.ndarray, float]:
    """Modified Gram-Schmidt in place, regressors first and the outcome last."""
    p = len(values) - 1
    total = weights.sum() * values[0].size / weights.size
    triangle = np.eye(p + 1)
    order = [*range(1, p + 1), 0]
    scratch = np.empty_like(values[0])
    for step, a in enumerate(order):
        np.multiply(values[a], weights, out=scratch)
        norm = np.sqrt(np.vdot(scratch, values[a]) / total)
        if a and norm <= floors[step]:
            raise np.linalg.LinAlgError("The regressors are collinear.")
        norm = norm or 1.0
        triangle[step, step] = norm
        values[a] /= norm
        for later in range(step + 1, p + 1):
            triangle[step, later] = np.vdot(scratch, values[order[later]]) / (norm * total)
        for later in range(step + 1, p + 1):
            values[order[later]] -= np.multiply(values[a], triangle[step, later], out=scratch)
    inverse = linalg.solve_triangular(triangle, np.eye(p + 1), check_finite=False)[:p, :p]
    y_scale = float(triangle[p, p])
    return inverse @ triangle[:p, p], inverse * y_scale, y_scale
