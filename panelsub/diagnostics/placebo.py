"""A permutation test that hands each entity another's path of a regressor."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from panelsub._running import Runner
from panelsub.inference.resampling import repeat
from panelsub.numerics.panel import Panel

from .procedures import NotValid, Outcome

# How strongly a panel's fit speaks for the tested columns; NaN if it cannot be fitted.
Statistic = Callable[[Panel, np.random.Generator], float]


def placebo(
    panel: Panel,
    columns: np.ndarray,
    statistic_for: Callable[[np.ndarray, np.random.Generator], Statistic],
    n_draws: int,
    rng: np.random.Generator,
    runner: Runner,
) -> Outcome:
    """Fisher's randomisation test: p = (1 + draws as large as the data's) / (1 + draws)."""
    paths = panel.x[columns]
    if (np.nanmax(paths, axis=1) == np.nanmin(paths, axis=1)).all():
        raise NotValid("Every entity has the same path to shuffle.")
    statistic = statistic_for(columns, rng)
    observed = statistic(panel, rng)
    shuffle = _Shuffle(panel, columns, _filled(paths), statistic)
    draws = np.array(list(repeat(shuffle, n_draws, rng, runner, "Placebos")))
    if np.isnan(draws).all() or np.isnan(observed):
        raise NotValid("The model could not be fitted under the null.")
    return Outcome.of_draws(np.append(observed, draws), "paths shuffled")


@dataclass(frozen=True, eq=False)
class _Shuffle:
    panel: Panel
    columns: np.ndarray
    paths: np.ndarray
    statistic: Statistic

    def __call__(self, rng: np.random.Generator) -> float:
        x, donors = self.panel.x.copy(), rng.permutation(len(self.panel.y))
        x[self.columns] = np.where(self.panel.observed, self.paths[:, donors], np.nan)
        return self.statistic(replace(self.panel, x=x), rng)


def _filled(paths: np.ndarray) -> np.ndarray:
    """Each gap takes the entity's last value before it or, at the start, its first value."""
    observed = ~np.isnan(paths[0])
    latest = np.maximum.accumulate(np.where(observed, np.arange(observed.shape[1]), -1), axis=1)
    source = np.where(latest >= 0, latest, observed.argmax(axis=1)[:, None])
    return np.take_along_axis(paths, source[None], axis=2)
