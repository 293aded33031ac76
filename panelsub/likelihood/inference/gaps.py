"""The bias that gaps leave in a dynamic model, and its correction.

After a gap, the lagged outcome holds errors that the likelihood never sees, and so is correlated
with the entity's loadings. The part of the lag that the observed rows account for is not. It
serves as an instrument: the lag's score is replaced by that part's score, and the other scores
stay as they are.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from panelsub._thresholds import LONGEST_EMPTY_STRETCH
from panelsub.numerics.panel import Panel

from ..kernel.maximise import Maximum, maximise
from ..kernel.sample import Sample
from ..scaling import plain_lags
from ..search.subspaces import row_means
from .curvature import Curvature
from .influence import influence

_LONGEST_STEP, _MOST_STEPS = 0.06, 12


def has_gaps(panel: Panel) -> bool:
    """Whether some entity misses a period between its first and its last."""
    times = np.where(panel.observed, panel.times, np.nan)
    spans = np.nanmax(times, axis=1) - np.nanmin(times, axis=1) + 1
    return bool((spans > panel.observed.sum(axis=1)).any())


def unaccounted_lags(panel: Panel, params: np.ndarray) -> np.ndarray:
    """What the gaps contribute to each lag of the outcome, ``(lags, N, T)``.

    The outcome is rebuilt from its initial values. In a gap, what it adds to its lags is guessed
    from the period's mean and from the entity's own earlier rows.
    """
    observed, columns = panel.observed, list(panel.outcome_lags)
    steps, slopes = np.array(list(panel.outcome_lags.values())), params[columns]
    lags = np.where(observed, panel.x[columns], 0.0)
    news = np.where(observed, panel.y, 0.0) - np.tensordot(slopes, lags, 1)
    means = row_means(news.T, observed.T)
    excess = ((news - means) * observed).cumsum(axis=1) / (observed.cumsum(axis=1) + 1)

    places = np.r_[
        0, np.minimum(np.diff(panel.times), LONGEST_EMPTY_STRETCH + steps.max()).cumsum()
    ]
    first = observed.argmax(axis=1)
    initial = lags[:, np.arange(len(first)), first]
    rebuilt = np.zeros((places[-1] + 1, len(first)))
    result = np.zeros(lags.shape)
    for place in range(len(rebuilt)):
        t = np.searchsorted(places, place, side="right") - 1
        seen = observed[:, t] & (places[t] == place)
        earlier = (place - steps)[:, None]
        before_entry = np.where(seen, lags[:, :, t], initial)
        own = np.where(earlier >= places[first], rebuilt[earlier[:, 0].clip(min=0)], before_entry)
        rebuilt[place] = slopes @ own + np.where(seen, news[:, t], means[t] + excess[:, t])
        result[:, :, t] += (lags[:, :, t] - own) * seen
    return result


class Corrected(NamedTuple):
    slopes: np.ndarray  # of the canonical regressors, like the moves
    moves: np.ndarray  # (N, p)
    added_scores: np.ndarray  # (N, q), net of what refitting would absorb
    converged: bool


def correct(
    panel: Panel,
    sample: Sample,
    fit: Maximum,
    scale: float,
    added: np.ndarray,
    tick: Callable[[], None] = lambda: None,
) -> Corrected:
    """Solve the instrumented equations by Newton's method in the lags' slopes.

    Everything else is maximised anew at each step. ``panel`` is the user's, whose outcome is
    ``scale`` times the sample's. The scores of the ``added`` regressors are returned too.
    """
    panel = panel.in_levels()
    panel = panel.take_regressors(np.array(plain_lags(panel)))
    n, p = len(panel.x), len(sample.x)
    lags, others = slice(n), slice(n, p)
    form = replace(fit.form, n_regressors=p - n)
    slopes, vector = fit.vector[:p].copy(), fit.vector[n:]
    for _ in range(_MOST_STEPS):
        left = sample.y - np.tensordot(slopes[lags], sample.x[lags], 1)
        held = replace(sample, y=left, x=sample.x[others])
        rest = maximise(form, held, vector, 1e-6, near=True)
        unaccounted = unaccounted_lags(panel, slopes) / scale
        columns = np.concatenate([sample.x[lags], sample.x[lags] - unaccounted, added])
        found = influence(Curvature(held, rest), columns)
        scores, response = found.added_scores[:, n : 2 * n], found.added_curvature[n : 2 * n, :n]
        is_regular = np.linalg.eigvals(response).real.min() > 0
        own = scores @ np.linalg.pinv(response if is_regular else scores.T @ scores).T
        step = own.sum(axis=0)
        converged = bool(is_regular and (step**2 < 0.25 * (own**2).sum(axis=0)).all())
        step /= max(np.abs(step).max() / _LONGEST_STEP, 1.0)
        vector = rest.vector
        slopes[lags] += step
        slopes[others] = vector[: p - n] - found.absorbed[:, :n] @ step
        tick()
        if converged:
            break
    moves = np.empty((len(own), p))
    moves[:, lags], moves[:, others] = own, found.moves - own @ found.absorbed[:, :n].T
    net = found.added_scores[:, 2 * n :] - own @ found.added_curvature[2 * n :, :n].T
    return Corrected(slopes, moves, net, converged)
