"""Entity and time effects with gaps and weights: taking them out, and which can be compared."""

from __future__ import annotations

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components

from .entity_basis import EntityBasis


def sweep_effects(values: np.ndarray, weights: np.ndarray, entity: bool, time: bool) -> np.ndarray:
    """The residuals of ``(q, N, T)`` variables on the effects, by weighted least squares.

    ``weights`` is ``(N, T)`` and zero in the gaps, where the residuals are zero too.
    """
    observed = weights > 0
    values = np.where(observed, values, 0.0)
    if time and (not entity or weights.shape[1] > weights.shape[0]):
        # The system below is as large as the periods, so let those be the shorter side.
        return sweep_effects(values.swapaxes(1, 2), weights.T, time, entity).swapaxes(1, 2)
    if not entity:
        return values
    shares = weights / (weights.sum(axis=1, keepdims=True) + 1e-300)

    def within(cells: np.ndarray) -> np.ndarray:
        return (cells - (cells * shares).sum(axis=2, keepdims=True)) * observed

    values = within(values)
    if not time:
        return values
    normal = np.diag(weights.sum(axis=0)) - weights.T @ shares
    effects = (values * weights).sum(axis=1) @ np.linalg.pinv(normal, 1e-10, hermitian=True)
    return values - within(effects[:, None, :])


def time_effects(
    basis: EntityBasis, values: np.ndarray, weights: np.ndarray | None = None
) -> np.ndarray:
    """The period effects of ``(q, N, T)`` variables, fitted jointly with each entity's basis.

    They solve (D - V'V) t = r, where D counts each period's entities and V stacks the bases. In a
    long panel Woodbury's identity gives a system that is only as large as V has rows.
    """
    weights = np.ones(values.shape[1]) if weights is None else weights
    vectors = (basis.vectors * np.sqrt(weights)[:, None]).reshape(-1, values.shape[2])
    counts, sums = weights @ basis.observed, weights @ basis.residuals(values)
    if len(counts) <= len(vectors):
        return sums @ np.linalg.pinv(np.diag(counts) - vectors.T @ vectors, 1e-10, hermitian=True)
    shares = 1 / np.where(counts > 0, counts, np.inf)
    scaled = vectors * shares
    sizes, axes = np.linalg.eigh(np.eye(len(vectors)) - scaled @ vectors.T)
    rows = axes[:, sizes > 1e-10].T @ scaled
    return sums * shares + (sums @ rows.T / sizes[sizes > 1e-10]) @ rows


def components(observed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For ``(N, T)`` cells, the connected block that each entity and each period belongs to."""
    n_entities, n_periods = observed.shape
    if observed.all(axis=1).any():
        return np.zeros(n_entities, dtype=int), np.zeros(n_periods, dtype=int)
    entity, period = np.nonzero(observed)
    shape = (n_entities + n_periods,) * 2
    graph = coo_matrix((np.ones(len(entity), dtype=bool), (entity, n_entities + period)), shape)
    blocks = connected_components(graph, directed=False)[1]
    return blocks[:n_entities], blocks[n_entities:]
