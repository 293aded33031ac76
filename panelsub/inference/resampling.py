"""Refitting on other samples: seeded draws, the entity bootstrap, and halves of the periods."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol, TypeVar

import numpy as np

from panelsub._running import Runner, seeds
from panelsub.exceptions import StructureError
from panelsub.numerics.panel import Panel

_DRAWS_PER_TASK = 10

Outcome = TypeVar("Outcome")


def repeat(
    experiment: Callable[[np.random.Generator], Outcome],
    n_draws: int,
    rng: np.random.Generator,
    runner: Runner,
    label: str,
    wave: int | None = None,
) -> Iterator[Outcome]:
    """Run the experiment once for each draw, in order. Every draw has a seed of its own.

    Only ``wave`` draws are under way at a time, so that the caller may stop after any such number.
    """
    all_seeds, wave = seeds(rng, n_draws), wave or n_draws
    with runner.bar(label, n_draws) as advance:
        for first in range(0, n_draws, wave):
            some, done = all_seeds[first : first + wave], []
            starts = range(0, len(some), _DRAWS_PER_TASK)
            tasks = [(experiment, some[i : i + _DRAWS_PER_TASK]) for i in starts]
            for outcomes in runner.each(_several, tasks):
                done += outcomes
                advance(len(outcomes))
            yield from done


def _several(
    experiment: Callable[[np.random.Generator], Outcome], draw_seeds: list[int]
) -> list[Outcome]:
    return [experiment(np.random.default_rng(seed)) for seed in draw_seeds]


class Scheme(Protocol):
    """A way to draw panels like ``panel``."""

    @property
    def panel(self) -> Panel: ...

    def __call__(self, rng: np.random.Generator) -> tuple[Panel, np.ndarray]:
        """A new panel, and the original entity behind each of its rows."""


# Given what a scheme drew, the slopes and whether each row stayed in its estimated group (always
# True without groups); or None, if that panel does not determine the slopes.
Refit = Callable[
    [Panel, np.ndarray, np.random.Generator], tuple[np.ndarray, np.ndarray | bool] | None
]


@dataclass(frozen=True, eq=False)
class ResampledEntities:
    """Draws whole clusters of entities with replacement, within strata."""

    panel: Panel
    clusters: np.ndarray  # (N,)
    strata: np.ndarray  # (N,), constant within a cluster

    def __call__(self, rng: np.random.Generator) -> tuple[Panel, np.ndarray]:
        times = np.zeros(self.clusters.max() + 1, dtype=int)
        for stratum in range(self.strata.max() + 1):
            pool = np.unique(self.clusters[self.strata == stratum])
            times += np.bincount(rng.choice(pool, len(pool)), minlength=len(times))
        rows = np.repeat(np.arange(len(self.clusters)), times[self.clusters])
        return self.panel.take_entities(rows), rows


@dataclass(frozen=True, eq=False)
class Draws:
    params: np.ndarray  # (draws, slopes), NaN where a draw failed
    agreed: np.ndarray  # (N,), how often each entity was put in its estimated group
    judged: np.ndarray  # (N,), how often it was put in any

    @property
    def succeeded(self) -> np.ndarray:
        rows = self.params[~np.isnan(self.params).any(axis=1)]
        if len(rows) < 2:
            raise StructureError(
                f"Only {len(rows)} of {len(self.params)} bootstrap draws could be fitted. "
                "Use fewer groups or factors, drop an explicit intercept, or raise maxiter."
            )
        return rows

    @property
    def agreement(self) -> np.ndarray:
        """The share of the draws that keep each entity in its group."""
        return self.agreed / np.where(self.judged, self.judged, np.nan)

    def covariance(self) -> np.ndarray:
        deviations = self.succeeded - self.succeeded.mean(axis=0)
        return deviations.T @ deviations / (len(deviations) - 1)


def bootstrap(
    scheme: Scheme,
    refit: Refit,
    n_slopes: int,
    n_draws: int,
    rng: np.random.Generator,
    runner: Runner,
) -> Draws:
    params = np.full((n_draws, n_slopes), np.nan)
    agreed, judged = np.zeros((2, len(scheme.panel.y)))
    outcomes = repeat(_Refitting(scheme, refit), n_draws, rng, runner, "Bootstrap")
    for draw, (rows, outcome) in enumerate(outcomes):
        if outcome is not None:
            params[draw], stayed = outcome
            agreed[rows] += stayed
            judged[rows] += 1
    return Draws(params, agreed, judged)


@dataclass(frozen=True, eq=False)
class _Refitting:
    scheme: Scheme
    refit: Refit

    def __call__(
        self, rng: np.random.Generator
    ) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray | bool] | None]:
        panel, rows = self.scheme(rng)
        return rows, self.refit(panel, rows, rng)


def halves(observed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each entity's earlier and later cells. The later half gets the odd one."""
    earlier = observed & (observed.cumsum(axis=1) <= observed.sum(axis=1, keepdims=True) // 2)
    return earlier, observed & ~earlier


def jackknifed(whole: np.ndarray, earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
    """The half-panel jackknife of Dhaene and Jochmans (2015).

    A bias of order 1 / T is twice as large in each half, so 2 b - (b_1 + b_2) / 2 cancels it.
    """
    return 2 * whole - (earlier + later) / 2
