"""What the engine is given: a panel of numbers and the structure to fit to it."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np


@dataclass(frozen=True, eq=False)
class Panel:
    """Outcome ``(N, T)``, regressors ``(p, N, T)`` and weights, with NaN in unobserved cells."""

    y: np.ndarray
    x: np.ndarray
    weights: np.ndarray | None = None
    # Each period's place in time, in steps, so that gaps between periods show.
    positions: np.ndarray | None = None
    # Regressor column -> k, for the columns that are the outcome lagged k steps.
    outcome_lags: dict[int, int] = field(default_factory=dict)

    @property
    def observed(self) -> np.ndarray:
        return ~np.isnan(self.y)

    @property
    def times(self) -> np.ndarray:
        return np.arange(self.y.shape[1]) if self.positions is None else self.positions

    def take_entities(self, rows: np.ndarray) -> Panel:
        weights = None if self.weights is None else self.weights[rows]
        return replace(self, y=self.y[rows], x=self.x[:, rows], weights=weights)

    def take_periods(self, columns: np.ndarray) -> Panel:
        weights = None if self.weights is None else self.weights[:, columns]
        return replace(
            self,
            y=self.y[:, columns],
            x=self.x[:, :, columns],
            weights=weights,
            positions=self.times[columns],
        )

    def take_regressors(self, columns: np.ndarray) -> Panel:
        lags = {
            new: self.outcome_lags[old]
            for new, old in enumerate(columns.tolist())
            if old in self.outcome_lags
        }
        return replace(self, x=self.x[columns], outcome_lags=lags)

    def periods_apart(self, distance: int) -> tuple[np.ndarray, np.ndarray]:
        """Indices of the earlier and later period of every pair this many steps apart."""
        times = self.times
        later = np.minimum(np.searchsorted(times, times + distance), len(times) - 1)
        earlier = np.flatnonzero(times[later] == times + distance)
        return earlier, later[earlier]


@dataclass(frozen=True)
class Effects:
    """The additive effects, and whether slopes differ by group."""

    entity: bool = False
    time: bool = False
    group_time: bool = False
    group_slopes: bool = False

    @property
    def over_time(self) -> bool:
        return self.time or self.group_time

    @property
    def shared_time(self) -> bool:
        """Time effects that tie the groups together; group time effects contain them."""
        return self.time and not self.group_time

    def pooled(self) -> Effects:
        """The same effects for a single group, whose time effects are its own."""
        return Effects(entity=self.entity, group_time=self.over_time)


@dataclass(frozen=True)
class Structure:
    """Each group's dimension, the number of factors if it exceeds them, and the effects."""

    dims: tuple[int, ...]
    n_factors: int | None = None
    effects: Effects = Effects()

    @property
    def n_groups(self) -> int:
        return len(self.dims)

    @property
    def ranks(self) -> tuple[int, ...]:
        """The number of factors fitted in each group, m_j."""
        return self.dims if self.n_factors is None else (self.n_factors,) * self.n_groups


@dataclass(frozen=True)
class Controls:
    """How hard to search, and when an iteration has converged."""

    n_starts: int | None = None
    maxiter: int = 1000
    tol: float = 1e-8
    start_params: np.ndarray | None = None
