"""Numbering the groups and ordering the entities, in ways that their names do not affect."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.optimize import linear_sum_assignment


def matching(labels: np.ndarray, reference: np.ndarray, n_groups: int) -> np.ndarray:
    """The new number for each group that makes the labels agree most with the reference."""
    overlap = np.bincount(labels * n_groups + reference, minlength=n_groups**2)
    return linear_sum_assignment(overlap.reshape(n_groups, n_groups), maximize=True)[1]


def largest_first(labels: np.ndarray, n_groups: int, ties_by_label: bool) -> np.ndarray:
    """The groups from the largest down. Ties go by the label, or by the first member."""
    first = [np.argmax(labels == j) for j in range(n_groups)]
    sizes = np.bincount(labels, minlength=n_groups)
    return np.lexsort((np.arange(n_groups) if ties_by_label else first, -sizes))


def canonical_order(
    variables: Sequence[np.ndarray], weights: np.ndarray, first: Sequence[np.ndarray]
) -> np.ndarray:
    """An order of the entities that follows from their data, and not from their names or rows.

    They are sorted by each of the ``(N,)`` keys in ``first`` in turn. Ties go by their paths in the
    ``(N, T)`` variables, from the last variable back, and then by their weights. A path is summed
    with another irrational weight on each period, so that unlike paths seldom tie.
    """
    mixing = np.sqrt(np.arange(2, variables[0].shape[1] + 2))
    paths = [np.nansum(values * mixing, axis=1) for values in variables]
    return np.lexsort((weights, *paths, *reversed(first)))
