"""Whether entities cluster on subspaces more than they would if there were one group.

Splitting any cloud of points lowers the sum of squares, the more so if it is stretched by further
factors or by serial correlation. So the null keeps the one-group fit, the covariance of what that
leaves and the size of each entity's part, and draws only the directions of those parts afresh.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from panelsub.numerics.entity_basis import EntityBasis, unit_rows
from panelsub.numerics.linalg import leading_directions
from panelsub.numerics.panel import Panel
from panelsub.numerics.structure import Effects
from panelsub.subspace.engine.descent import lowest, solver_for
from panelsub.subspace.engine.problem import prepare

from .weighting import row_shrinkage

_STARTS, _SWEEPS, _FILLING_STEPS = 6, 10, 6


@dataclass(frozen=True, eq=False)
class Gain:
    """The log of the sum of squares with one subspace over that with one for each group."""

    dims: tuple[int, ...]
    # Whether the subspaces may leave the origin, as they do with time effects.
    affine: bool
    known: np.ndarray | None

    def __call__(self, rows: np.ndarray, rng: np.random.Generator) -> float:
        if self.affine:
            rows = rows - rows.mean(axis=0)
        depth, n_groups = max(self.dims), len(self.dims)
        # The groups' subspaces lie among the leading directions, so the rest only adds a constant.
        count = min(sum(self.dims) + n_groups + 1, *rows.shape)
        strengths, directions = leading_directions(rows.T, count)
        points, total = rows @ directions.T, np.vdot(rows, rows)
        grouped = self._lowest_ssr(points, rng)
        floor = 1e-12 * total + 1e-300
        one = max(total - strengths[:depth].sum(), floor)
        return float(np.log(one / max(total - strengths.sum() + grouped, floor)))

    def _lowest_ssr(self, points: np.ndarray, rng: np.random.Generator) -> float:
        """Of a few starts of k-subspaces, with the same effort in the data as in every draw."""
        problem = prepare(
            Panel(points, np.zeros((0, *points.shape))), Effects(group_time=self.affine)
        )
        solver = solver_for(problem)
        if self.known is not None:
            batch = solver.start(self.known[None], self.dims, np.zeros((1, 1, 0)))
        else:
            batch = solver.blank(
                np.zeros((_STARTS, len(points)), dtype=int), self.dims, np.zeros(0)
            )
            batch = solver.fit(batch, shares=self._seeds(len(points), rng) * 1.0)
            for _ in range(_SWEEPS):
                batch = solver.fit(batch._replace(labels=lowest(batch.distances)[0]))
        return float(batch.ssr.min()) * problem.y_scale**2

    def _seeds(self, n_entities: int, rng: np.random.Generator) -> np.ndarray:
        """For each start and group, just enough random entities to span its subspace."""
        ranks = rng.random((_STARTS, len(self.dims), n_entities))
        needed = np.minimum(np.array(self.dims) + self.affine, n_entities - 1)
        return ranks < np.sort(ranks, axis=2)[:, range(len(needed)), needed, None]


class OneGroup:
    """Draws, under the null, of the gain on ``rows``: y - x b, evened out, with gaps filled."""

    def __init__(
        self, net: np.ndarray, entity_effects: bool, gain: Gain, rng: np.random.Generator
    ) -> None:
        self.gain = gain
        # An entity's noise is what is left outside the span of all the groups' subspaces.
        span = min(sum(gain.dims) + gain.affine * (len(gain.dims) - 1), min(net.shape) - 1)
        rows = _filled(net, entity_effects, rng)
        self.shrinkage_of = partial(
            row_shrinkage, rank=span, affine=gain.affine, entity_effects=entity_effects
        )
        self.shrinkage = self.shrinkage_of(rows)
        self.rows = self.shrinkage.apply(rows)
        n_entities, n_periods = net.shape
        centred = self.rows - self.rows.mean(axis=0) * gain.affine
        factors = leading_directions(centred.T, max(gain.dims))[1]
        paths = [np.ones(n_periods), *factors] if entity_effects else list(factors)
        complete = np.ones(net.shape, dtype=bool)
        self.by_entity = EntityBasis(paths, complete)
        self.by_period = EntityBasis([np.ones(n_entities), *(factors @ centred.T)], complete.T)
        resid = self._projected(self.rows)
        self.kept = self.rows - resid

        # An entity's size is measured against the covariance, which is refined with the sizes.
        self.sizes = np.linalg.norm(resid, axis=1, keepdims=True) + 1e-300
        for _ in range(3):
            self.whitened = resid @ _whitener(resid / self.sizes)
            self.sizes = np.linalg.norm(self.whitened, axis=1, keepdims=True) + 1e-300
        # Draws get the data's cross-products. With few entities that would even out their sizes,
        # so there the cross-products are those of rows scaled towards one size.
        self.scales = self.sizes ** min(2 * n_periods / n_entities, 1)
        self.root = _power(resid / self.scales, 0.5)

    def __call__(self, rng: np.random.Generator) -> float:
        # Shuffling an entity's uncorrelated parts over its periods keeps their skewness and tails.
        rows = unit_rows(self.by_entity.residuals(rng.permuted(self.whitened, axis=1)))
        rows = self._projected(rows * self.sizes @ self.root) / self.scales
        # These are the nearest rows that have exactly the cross-products wanted.
        rows = rows @ self.root @ _power(rows @ self.root, -0.5) @ self.root
        # Evening out favours the rows that lie near the span, which makes them look grouped.
        # So each draw gets the data's sizes back, and is evened out afresh.
        rows = self.shrinkage.undo(self.kept + rows * self.scales)
        return self.gain(self.shrinkage_of(rows).apply(rows), rng)

    def _projected(self, rows: np.ndarray) -> np.ndarray:
        return self.by_entity.residuals(self.by_period.residuals(rows.T).T)


def _filled(net: np.ndarray, entity_effects: bool, rng: np.random.Generator) -> np.ndarray:
    """Draw each gap given the entity's other periods, as if all the rows had one covariance."""
    gaps = np.isnan(net)
    levels = np.nanmean(net, axis=1, keepdims=True) * entity_effects
    rows = net - levels
    rows = np.where(gaps, np.nansum(rows, axis=0) / np.maximum((~gaps).sum(axis=0), 1), rows)
    for _ in range(_FILLING_STEPS if gaps.any() else 0):
        mean = rows.mean(axis=0)
        centred = rows - mean
        root = _whitener(centred)
        precision = root @ root
        if entity_effects:
            # A change in an entity's level costs nothing.
            sums = precision.sum(axis=0)
            precision -= np.outer(sums, sums) / sums.sum()
        for i in np.flatnonzero(gaps.any(axis=1)):
            missing, row = gaps[i], centred[i]
            covariance = np.linalg.inv(precision[missing][:, missing])
            row[missing] -= covariance @ (precision[missing] @ row)
            freedom = max(len(row) - missing.sum() - entity_effects, 1)
            size = np.sqrt(max(row @ precision @ row, 0.0) / freedom)
            noise = np.linalg.cholesky(covariance) @ rng.standard_normal(len(covariance))
            row[missing] += size * noise
        rows = centred + mean
        rows -= rows.mean(axis=1, keepdims=True) * entity_effects
    return rows


def _whitener(rows: np.ndarray) -> np.ndarray:
    """The inverse root of the covariance, shrunk the more the fewer rows there are to a column."""
    values, vectors = np.linalg.eigh(rows.T @ rows)
    real = values > 1e-12 * values[-1]
    ridge = np.median(values[real]) * 2 * rows.shape[1] / len(rows) if real.any() else 1.0
    return (vectors / np.sqrt(np.maximum(values, 0.0) + ridge)) @ vectors.T


def _power(rows: np.ndarray, exponent: float) -> np.ndarray:
    """A power of the rows' cross-products, on the space that they span."""
    values, vectors = np.linalg.eigh(rows.T @ rows)
    real = values > 1e-14 * values[-1]
    return (vectors[:, real] * values[real] ** exponent) @ vectors[:, real].T
