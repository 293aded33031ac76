"""A fit in the user's units: the plain arrays that results are made of."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimate:
    """The slopes before any bias correction, and the residuals that go with them."""

    params: np.ndarray  # (1, p), or (k, p) with slopes by group
    resid: np.ndarray  # (N, T), zero where unobserved


@dataclass(frozen=True, eq=False, kw_only=True)
class GroupedEstimate(Estimate):
    """y = x params + entity effect + the group's time effect + factors x loadings + resid."""

    labels: np.ndarray  # (N,), from 0, the largest group first
    factors: np.ndarray  # (k, T, m), zero beyond a group's own number; F'F / T = I
    loadings: np.ndarray  # (N, m)
    entity_effects: np.ndarray  # (N,)
    time_effects: np.ndarray  # (k, T)
    determined: np.ndarray  # (k, T), whether the group's factors and effects are known then
    # (N, paths): each entity's coefficients on trends and observed factors, which add to the fit.
    path_slopes: np.ndarray | None = None

    @property
    def paths(self) -> tuple[np.ndarray, np.ndarray]:
        """What each group does over time, from which a refit starts."""
        return self.time_effects, self.factors
