"""Recognise, from the numbers alone, a regressor that holds the outcome's own past."""

from collections.abc import Mapping

import numpy as np

from panelsub.panel.grid import find_sorted

_SCREENED_ENTITIES = 64
_BLOCK_CELLS = 100_000
_SINGLE_PRECISION = 2e-7
# A lag that was rounded for a file is off by a small share of the outcome's typical change.
_ROUNDING_SHARE = 0.02
_FEWEST_PAIRS = 10


def find_outcome_lags(
    y: np.ndarray, x: np.ndarray, positions: np.ndarray, known: Mapping[int, int]
) -> dict[int, int]:
    """Map each column of ``x`` that equals ``y`` some k steps earlier to the smallest such k."""
    screened = _screened(y)
    few = y[screened]
    last = y.shape[1] - 1 - np.isnan(few[:, ::-1]).argmin(axis=1)
    distance = positions[last][:, None] - positions
    comparable = (distance > 0) & ~np.isnan(few)
    changes = np.abs(np.diff(few))
    typical = np.median(changes[changes > 0]) if (changes > 0).any() else 0.0
    tolerance = _ROUNDING_SHARE * typical + _SINGLE_PRECISION * np.nanmax(np.abs(few))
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


def find_outcome_terms(y: np.ndarray, x: np.ndarray, positions: np.ndarray) -> list[int]:
    """Find the columns of ``x`` whose next change is the outcome's change, or the outcome, scaled.

    The first is a lag in other units. The second is the lagged level in a growth regression.
    """
    screened = _screened(y)
    earlier, later = (find_sorted(positions, positions + k) for k in (-1, 1))

    def moved(values: np.ndarray, periods: np.ndarray) -> np.ndarray:
        return np.where(periods >= 0, values[:, periods], np.nan)

    few = y[screened]
    targets, terms = (few - moved(few, earlier), few), []
    for column, values in enumerate(x[:, screened]):
        last_change, next_change = values - moved(values, earlier), moved(values, later) - values
        # A smooth regressor fits either way round, and a lag only one way.
        if any(_misfit(next_change, t) < 1e-3 * _misfit(last_change, t) for t in targets):
            terms.append(column)
    return terms


def _screened(y: np.ndarray) -> np.ndarray:
    return np.unique(np.linspace(0, len(y) - 1, _SCREENED_ENTITIES).astype(int))


def _misfit(first: np.ndarray, second: np.ndarray) -> float:
    """One minus the squared correlation, short of rounding; 1 where there is too little to tell."""
    both = np.isfinite(first) & np.isfinite(second)
    pairs = np.array([first[both], second[both]])
    if both.sum() < _FEWEST_PAIRS or not np.ptp(pairs, axis=1).all():
        return 1.0
    return max(1 - np.corrcoef(pairs / np.abs(pairs).max(axis=1, keepdims=True))[0, 1] ** 2, 1e-9)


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
