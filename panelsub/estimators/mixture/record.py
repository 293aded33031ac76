"""What a likelihood fit keeps, and saves."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from panelsub.core.record import GroupedRecord
from panelsub.core.search import search_sentence
from panelsub.likelihood.history import History
from panelsub.likelihood.kernel.parameters import Form
from panelsub.likelihood.scaling import Scaling
from panelsub.numerics.search import Optima


@dataclass(frozen=True, eq=False, kw_only=True)
class SearchRecord(Optima):
    shortfalls: np.ndarray  # in log likelihood, from the best


@dataclass(frozen=True, eq=False, kw_only=True)
class MixtureRecord(GroupedRecord):
    llf: float
    probabilities: np.ndarray  # (N, k)
    variances: np.ndarray  # (k, T), in the outcome's units
    errors_chosen: bool
    search: SearchRecord
    # The test of strict exogeneity: the regressors tested, a normal statistic for each, and the
    # joint statistic with its degrees of freedom.
    tested: np.ndarray
    lead_statistics: np.ndarray
    exogeneity_statistic: float
    exogeneity_df: int
    # The fitted model, from which other entities are classified.
    form: Form
    vector: np.ndarray
    scaling: Scaling
    history: History

    def describe_search(self) -> str:
        shortfalls = self.search.shortfalls
        runner_up = f"is lower by {shortfalls[1]:.3g}" if len(shortfalls) > 1 else None
        return search_sentence(self.search, len(self.probabilities), "maximum", runner_up)
