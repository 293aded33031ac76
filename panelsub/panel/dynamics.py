"""Recognise, from the numbers alone, a regressor that is the outcome's own past."""

from collections.abc import Mapping

import numpy as np

from panelsub.panel.grid import find_sorted

_SCREENED_ENTITIES = 64
_BLOCK_CELLS = 100_000
_RELATIVE_TOLERANCE = 1e-6  # allows for a lag column that passed through single precision


def find_outcome_lags(
    y: np.ndarray, x: np.ndarray, positions: np.ndarray, known: Mapping[int, int]
) -> dict[int, int]:
    """Map each column of ``x`` that equals ``y`` some k steps earlier to the smallest such k."""
    screened = np.unique(np.linspace(0, len(y) - 1, _SCREENED_ENTITIES).astype(int))
    few = y[screened]
    last = y.shape[1] - 1 - np.isnan(few[:, ::-1]).argmin(axis=1)
    distance = positions[last][:, None] - positions
    comparable = (distance > 0) & ~np.isnan(few)
    with np.errstate(over="ignore"):
        tolerance = _RELATIVE_TOLERANCE * np.nanstd(few)
    lags = dict(known)
    for column, values in enumerate(x):
        if column in known:
            continue
        # Each screened entity's last value rules out nearly every k at once.
        equal = np.abs(few - values[screened, last][:, None]) <= tolerance
        for k in np.setdiff1d(distance[comparable & equal], distance[comparable & ~equal]):
            if _is_lag(y, values, find_sorted(positions, positions - k), tolerance):
                lags[column] = int(k)
                break
    return dict(sorted(lags.items()))


def _is_lag(y: np.ndarray, values: np.ndarray, earlier: np.ndarray, tolerance: float) -> bool:
    later = np.flatnonzero(earlier >= 0)
    now, then = _as_slice(later), _as_slice(earlier[later])
    first, varies = None, False
    block = max(1, _BLOCK_CELLS // y.shape[1])
    for start in range(0, len(y), block):
        past = y[start : start + block, then]
        gap = np.abs(values[start : start + block, now] - past)
        if (gap > tolerance).any():
            return False
        # Agreeing on one repeated value, as a dummy and a run of zeros do, proves nothing.
        if not varies and len(shared := past[~np.isnan(gap)]):
            first = shared[0] if first is None else first
            varies = bool((shared != first).any())
    return varies


def _as_slice(positions: np.ndarray) -> slice | np.ndarray:
    unbroken = positions[-1] - positions[0] == len(positions) - 1
    return slice(positions[0], positions[-1] + 1) if unbroken else positions
