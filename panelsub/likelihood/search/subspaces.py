"""Rough least-squares subspaces of rows with gaps, from which the likelihood is started.

They come from one pass over pairwise moments, and not from the least-squares engine. The history
that predicts an entity's loadings is built on them, so other subspaces would give another model.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


def row_means(values: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Over the observed periods. Here and below, the values are 0 in the gaps."""
    return values.sum(axis=-1) / np.maximum(observed.sum(axis=-1), 1)


def second_moments(values: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """T x T, each entry from the entities that are observed in both its periods."""
    seen = observed.astype(float)
    return values.T @ values / np.maximum(seen.T @ seen, 1.0)


def coordinates(
    values: np.ndarray, observed: np.ndarray, basis: np.ndarray, ridge: float
) -> np.ndarray:
    """Regress each row's observed values on the columns of ``basis``."""
    size = basis.shape[1]
    if observed.all():
        return values @ basis @ np.linalg.inv(basis.T @ basis + ridge * np.eye(size))
    pairs = (basis[:, :, None] * basis[:, None, :]).reshape(len(basis), size**2)
    products = (observed @ pairs).reshape(len(values), size, size) + ridge * np.eye(size)
    return np.linalg.solve(products, (values @ basis)[..., None])[..., 0]


class Rows(NamedTuple):
    """The outcome less the regressors' part, and the effects that it may hold."""

    values: np.ndarray  # (N, T)
    observed: np.ndarray
    entity_effects: bool
    time_effects: bool

    def subspaces(self, labels: np.ndarray, dims: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        """Each group's orthonormal factors ``(k, T, d)``, and the common time effects."""
        n_periods = self.values.shape[1]
        members = [labels == j for j in range(len(dims))]
        centres = np.zeros((len(dims), n_periods))
        if not self.time_effects:
            return self._bases(members, dims, centres), centres[0]
        means = np.array([row_means(self.values[m].T, self.observed[m].T) for m in members])
        centres = means
        for _ in range(2):
            bases = self._bases(members, dims, centres)
            # The time effects are the point nearest to all the groups' affine subspaces.
            away = np.eye(n_periods) - bases @ bases.swapaxes(1, 2)
            away *= np.mean(members, axis=1)[:, None, None]
            total = away.sum(axis=0) + 0.01 * np.eye(n_periods)
            time = np.linalg.solve(total, np.einsum("kts,ks->t", away, means))
            centres = np.tile(time, (len(dims), 1))
        return bases, time

    def project(self, basis: np.ndarray, time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Every row's loadings, followed by its entity effect if it has one, and its residuals."""
        if self.entity_effects:
            basis = np.hstack([basis, np.ones((len(basis), 1))])
        values = (self.values - time) * self.observed
        loadings = coordinates(values, self.observed, basis, 1e-6 if self.observed.all() else 1e-2)
        return loadings, (values - loadings @ basis.T) * self.observed

    def distances(self, bases: np.ndarray, time: np.ndarray) -> np.ndarray:
        """Squared, ``(k, N)``."""
        return np.array([(self.project(basis, time)[1] ** 2).sum(axis=1) for basis in bases])

    def _bases(
        self, members: list[np.ndarray], dims: tuple[int, ...], centres: np.ndarray
    ) -> np.ndarray:
        bases = np.zeros((len(dims), self.values.shape[1], max(dims)))
        for j, (rows, dim) in enumerate(zip(members, dims, strict=True)):
            observed = self.observed[rows]
            values = (self.values[rows] - centres[j]) * observed
            if self.entity_effects:
                values = (values - row_means(values, observed)[:, None]) * observed
            vectors = np.linalg.eigh(second_moments(values, observed))[1]
            bases[j, :, :dim] = vectors[:, ::-1][:, :dim]
        return bases
