"""Whether a 0/1 regressor is a law whose effect changes with the time since its adoption."""

from __future__ import annotations

import numpy as np
from scipy import linalg, special

from panelsub._thresholds import LAW_LAGS, LAW_PRIOR
from panelsub.numerics.additive import sweep_effects
from panelsub.numerics.panel import Panel


def is_law(values: np.ndarray) -> bool:
    """It is 0 or 1, and most of the entities that adopt it keep it."""
    # The first entity settles it for almost any other regressor, at no cost.
    for cells in values[:1], values:
        if ((cells != 0) & (cells != 1) & ~np.isnan(cells)).any():
            return False
    on, off = values == 1, values == 0
    adopts = (on & np.maximum.accumulate(off, axis=1)).any(axis=1)
    repeals = (off & np.maximum.accumulate(on, axis=1)).any(axis=1)
    return bool(2 * (adopts & ~repeals).sum() > adopts.sum())


def change_since_adoption(panel: Panel, column: int) -> tuple[float, float]:
    """The mean effect less the first period's, if it follows the log of the law's age; and the
    p-value of no change. Both are NaN where the data cannot tell.

    The regression is in first differences, with time effects and a trend for each entity, so that
    adopters who were drifting anyway do not count. It is run again by feasible generalised least
    squares, with noisy entities weighted down and serial correlation filtered out.
    """
    on, times = panel.x[column] == 1, panel.times
    last_off = np.maximum.accumulate(np.where(panel.x[column] == 0, times, -np.inf), axis=1)
    dated = on & np.isfinite(last_off)
    log_age = np.log(np.where(dated, times - last_off, 1))
    steps = np.empty((2 + len(panel.x), len(on), len(times) - 1))
    for step, values in zip(steps, [panel.y, log_age, *panel.x], strict=True):
        np.subtract(values[:, 1:], values[:, :-1], out=step)
    seen = ~np.isnan(steps[0])
    if seen.sum() <= sum(seen.shape) + len(steps):
        return np.nan, np.nan
    steps[:, ~seen] = 0
    for step in steps[2:]:
        step /= np.linalg.norm(step) or 1
    rounding = (1e-10 * np.nanmax(np.abs(panel.y))) ** 2
    _sweep(steps, seen, np.ones((len(seen), 1)))
    slope, _, errors = _regression(steps)
    squares, counts = (errors**2).sum(axis=1, keepdims=True), seen.sum(axis=1, keepdims=True)
    if np.isnan(slope) or squares.sum() <= rounding * seen.size:
        return np.nan, np.nan

    weights = (counts + LAW_PRIOR) / (squares / squares.sum() * counts.sum() + LAW_PRIOR)
    _sweep(steps, seen, weights)
    steps *= np.sqrt(weights)
    _filter(steps, errors * np.sqrt(weights))
    slope, age, errors = _regression(steps)
    pvalue = _pvalue(slope * np.vdot(age, age), age, errors, seen)
    return float(slope * log_age[dated].mean()), pvalue


def _sweep(values: np.ndarray, seen: np.ndarray, weights: np.ndarray) -> None:
    """Take out both effects in place. Every fit with a law runs this, so it has a short cut."""
    if seen.all():
        values -= values.mean(axis=2, keepdims=True)
        values -= weights.T @ values / weights.sum()
    else:
        values[...] = sweep_effects(values, seen * weights, True, True)


def _regression(variables: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """The first variable's slope on the second, given the others, whose sizes are about 1 at most.

    Also returns what the others leave of the second, and the residuals.
    """
    flat = variables.reshape(len(variables), -1)
    gram = flat @ flat[2:].T
    # What is left of a regressor that the effects absorb is rounding, which the ridge ignores.
    slopes = np.linalg.solve(gram[2:] + 1e-12 * np.eye(len(gram) - 2), gram[:2].T)
    outcome, age = (flat[:2] - slopes.T @ flat[2:]).reshape(2, *variables.shape[1:])
    information = np.vdot(age, age)
    slope = np.vdot(age, outcome) / information if information > 1e-8 else np.nan
    return slope, age, outcome - slope * age


def _filter(variables: np.ndarray, errors: np.ndarray) -> None:
    """Take out their past in place, by the errors' autoregression (Yule and Walker's equations)."""
    lags = range(1, min(LAW_LAGS, errors.shape[1] - 1) + 1)
    moments = [np.einsum("nt,nt->", errors[:, k:], errors[:, : -k or None]) for k in [0, *lags]]
    taps = np.append(1, -linalg.solve_toeplitz(moments[:-1], moments[1:]))
    for values in variables:
        padded = np.pad(values, ((0, 0), (len(lags), 0)))
        filtered = np.convolve(padded.ravel(), taps)[: padded.size]
        values[...] = filtered.reshape(padded.shape)[:, len(lags) :]


def _pvalue(score: float, regressor: np.ndarray, errors: np.ndarray, seen: np.ndarray) -> float:
    """The largest p-value of ``score = sum(regressor * outcome)``, under three variances."""
    n_entities, n_periods = seen.shape
    clustered = ((regressor * errors).sum(axis=1) ** 2).sum()
    # Kiefer's (1980) pools the entities' covariance over time, so it holds for a single adopter.
    counts = np.maximum(seen.sum(axis=1, keepdims=True), 1)
    sizes = np.sqrt((errors**2).sum(axis=1, keepdims=True) / counts) + 1e-300
    pooled = errors / sizes / np.sqrt(np.maximum(seen.sum(axis=0) - 1, 1))
    over_time = _squared_norm(regressor * sizes, pooled)
    # The same with periods and entities exchanged holds when the adopters share a factor. A trend,
    # the law and its age each take one period's worth of their mean path.
    across = _squared_norm(regressor.T, (errors / np.sqrt(np.maximum(counts - 3, 1))).T)
    variances = np.array([clustered, over_time, across]) + 1e-300
    degrees = np.maximum([n_entities - 1, n_entities - 1, n_periods - 3], 1)
    return float(2 * special.stdtr(degrees, -abs(score) / np.sqrt(variances)).max())


def _squared_norm(left: np.ndarray, right: np.ndarray) -> float:
    """Of ``left @ right.T``, by way of the smaller products."""
    if len(left) > left.shape[1]:
        return float(np.vdot(left.T @ left, right.T @ right))
    return float(((left @ right.T) ** 2).sum())
