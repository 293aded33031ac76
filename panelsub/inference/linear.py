"""The linear regression that an estimator behaves like, to first order."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from panelsub._thresholds import LEVERED_CLUSTERS
from panelsub.numerics.additive import sweep_effects
from panelsub.numerics.panel import Panel
from panelsub.numerics.structure import Effects

from .contrasts import Freedom, LoneDirections
from .sandwich import cluster_sums

# A share of the information below this is rounding.
_ROUNDING = 1e-10
# Only a cluster with a large share of the information can hold all that the effects leave.
_MAY_BE_ALONE = 0.25


@dataclass(frozen=True, eq=False)
class LinearFit:
    """What each entity contributes to the slopes, in coordinates whose information matrix is I.

    A move ``theta`` in these coordinates changes the slopes by ``to_user @ theta``. Directions that
    the data do not determine are left out, so there are q <= p coordinates.
    """

    panel: Panel
    effects: Effects
    labels: np.ndarray  # (N,), each entity's group
    resid: np.ndarray  # (N, T)
    regressors: np.ndarray  # (q, N, cells), net of factors and effects, times root weights
    scores: np.ndarray  # (N, q), the first-order move of the slopes that each entity causes
    to_user: np.ndarray  # (p, q)
    from_user: np.ndarray  # (q, p)

    @classmethod
    def of(
        cls,
        panel: Panel,
        effects: Effects,
        labels: np.ndarray,
        resid: np.ndarray,
        regressors: np.ndarray,
        to_user: np.ndarray,
        moves: np.ndarray | None = None,
    ) -> LinearFit:
        """From ``(p, N, cells)`` regressors of like sizes, whose slopes ``to_user`` converts.

        ``moves`` are the entities' ``(N, p)`` moves of the user's slopes. By default they are those
        of least squares, for which the cells must be the periods.
        """
        flat = regressors.reshape(len(regressors), -1)
        values, vectors = np.linalg.eigh(flat @ flat.T)
        kept = values > _ROUNDING * values[-1]
        roots, axes = np.sqrt(values[kept]), vectors[:, kept]
        white = np.tensordot((axes / roots).T, regressors, axes=1)
        forth, back = to_user @ (axes / roots), (axes * roots).T @ np.linalg.inv(to_user)
        if moves is None:
            scores = np.einsum("ant,nt->na", white, resid * panel.root_weights)
        else:
            scores = moves @ back.T
        return cls(panel, effects, labels, resid, white, scores, forth, back)

    @property
    def moves(self) -> np.ndarray:
        """The scores in the user's units, ``(N, p)``."""
        return self.scores @ self.to_user.T

    def cell_moves(self) -> np.ndarray:
        """Each cell's part of a least-squares fit's moves, ``(p, N, T)``."""
        errors = self.resid * self.panel.root_weights
        return np.tensordot(self.to_user, self.regressors * errors, axes=1)

    @cached_property
    def leverage(self) -> np.ndarray:
        """Each entity's share of the information, summed over the coordinates."""
        return np.einsum("ant,ant->n", self.regressors, self.regressors)

    @cached_property
    def order(self) -> np.ndarray:
        """An order of the entities that names, units and the regressors' coding cannot change."""
        squares = self.resid**2 @ np.sqrt(np.arange(2, self.resid.shape[1] + 2))
        key = squares / (squares.sum() + 1e-300) + self.leverage
        return np.argsort(key.astype(np.float32), kind="stable")

    def information(self, rows: np.ndarray) -> np.ndarray:
        """That of some of the entities."""
        flat = self.regressors[:, rows].reshape(len(self.regressors), -1)
        return flat @ flat.T


@dataclass(frozen=True, eq=False)
class Clustered:
    """A linear fit whose entities fall into independent clusters."""

    fit: LinearFit
    clusters: np.ndarray  # (N,), from 0

    @cached_property
    def n_clusters(self) -> int:
        """Not counting those that the effects and factors fit exactly."""
        return int(np.count_nonzero(np.bincount(self.clusters, self.fit.leverage) > _ROUNDING**2))

    @cached_property
    def levered(self) -> np.ndarray:
        """The clusters with the most leverage."""
        totals = np.bincount(self.clusters, self.fit.leverage)
        return np.argsort(-totals, kind="stable")[:LEVERED_CLUSTERS]

    @cached_property
    def roots(self) -> np.ndarray:
        """For each of those, orthogonal rows R with R'R its information, the longest first."""
        regressors, by_cluster = self.fit.regressors, np.argsort(self.clusters, kind="stable")
        size, _, n_cells = regressors.shape
        counts = np.bincount(self.clusters)
        starts = counts.cumsum() - counts
        roots = np.zeros((len(self.levered), min(size, n_cells * counts.max()), size))
        # Clusters of one size are decomposed together, which is much faster than one by one.
        for count in np.unique(counts[self.levered]):
            alike = counts[self.levered] == count
            rows = by_cluster[starts[self.levered[alike], None] + np.arange(count)]
            cells = regressors[:, rows].reshape(size, len(rows), -1).transpose(1, 2, 0)
            _, lengths, axes = np.linalg.svd(cells, full_matrices=False)
            roots[alike, : lengths.shape[1]] = lengths[..., None] * axes
        return roots

    def covariance(self) -> np.ndarray:
        """Bell and McCaffrey's (2002) clustered covariance, in the fit's coordinates.

        With A_g a cluster's information and s_g its score, it is the sum over clusters of
        (I - A_g)^(-1/2) s_g s_g' (I - A_g)^(-1/2), which is unbiased if the errors are white.
        """
        sums = cluster_sums(self.fit.scores.T, self.clusters).T
        squares = (self.roots**2).sum(axis=2)
        along = np.einsum("grq,gq->gr", self.roots, sums[self.levered])
        excess = (Freedom.inflation(squares) - 1) / np.maximum(squares, 1e-300)
        sums[self.levered] += np.einsum("gr,grq->gq", along * excess, self.roots)
        return sums.T @ sums

    def freedom(self, simulation: float = np.inf) -> Freedom:
        """``simulation`` is the degrees of freedom that a finite number of splits amounts to."""
        return Freedom(self.roots, self.fit.to_user, self.n_clusters, 1 / simulation)

    def lone_directions(self, cov: np.ndarray) -> LoneDirections | None:
        """The combinations of the slopes that are not identified once one cluster is left out."""
        fit, panel = self.fit, self.fit.panel
        suspects = self.levered[(self.roots[:, 0] ** 2).sum(axis=1) > _MAY_BE_ALONE]
        if not len(suspects):
            return None
        x = np.nan_to_num(panel.x)
        if len(fit.to_user) > len(x):
            members = fit.labels == np.arange(len(fit.to_user) // len(x))[:, None]
            x = (members[:, None, :, None] * x).reshape(-1, *panel.y.shape)
        x = np.tensordot(fit.to_user.T, x, axes=1)

        def information(rows: np.ndarray) -> np.ndarray:
            seen = panel.observed[rows] * 1.0
            left = sweep_effects(x[:, rows], seen, fit.effects.entity, fit.effects.over_time)
            return left.reshape(len(x), -1) @ left.reshape(len(x), -1).T

        values, vectors = np.linalg.eigh(information(np.arange(len(panel.y))))
        axes = vectors / np.sqrt(np.maximum(values, 1e-300))
        directions, owners = [], []
        for cluster in suspects:
            shares, mixes = np.linalg.eigh(axes.T @ information(self.clusters != cluster) @ axes)
            for direction in (axes @ mixes[:, shares < _ROUNDING]).T:
                directions.append(direction / np.linalg.norm(direction))
                owners.append(np.argmax(self.clusters == cluster))
        if not directions:
            return None
        return LoneDirections(np.array(directions), np.array(owners), fit.to_user, cov)
