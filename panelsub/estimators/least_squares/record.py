"""What a least-squares fit keeps, and saves."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from panelsub.core.record import GroupedRecord
from panelsub.core.search import search_sentence
from panelsub.subspace.search.fitting import SearchReport
from panelsub.subspace.weak_factors import Comparison


@dataclass(frozen=True, eq=False)
class Guard:
    """What the guard against weak factors started from, and what it found."""

    unguarded: np.ndarray  # the least-squares slopes, corrected for bias
    comparison: Comparison | None  # None if the regressors have no factor that it can remove


@dataclass(frozen=True, eq=False, kw_only=True)
class LeastSquaresRecord(GroupedRecord):
    method: str
    search: SearchReport
    ssr: float
    distances: np.ndarray  # (N, k), weighted squared distances from the subspaces
    theorem4_cov: np.ndarray | None = None  # None in files of format version 1
    penalty: dict[str, float] | None = None
    penalty_path: np.ndarray | None = None
    weak_factors: Comparison | None = None  # the test, if the fit ran it on the whole panel
    guard: Guard | None = None
    bias_bounds: np.ndarray | None = None  # of method="debiased", (weak factors, slopes)

    def describe_search(self) -> str:
        search = self.search
        if self.method == "gpca":
            return "Search: the paper's Steps 1-6 from one start, which may end in a local minimum."
        runner_up = f"has SSR {search.ssr[1]:.6g}" if len(search.ssr) > 1 else None
        return search_sentence(search, len(self.distances), "minimum", runner_up)
