"""What results show of a search from many starts, whatever its objective."""

from __future__ import annotations

import numpy as np
import pandas as pd

from panelsub._thresholds import CONVINCING_RECURRENCES
from panelsub.numerics.search import Optima


def solutions_table(search: Optima, regressors: list[str], **objective: np.ndarray) -> pd.DataFrame:
    """A row for each optimum: the objective's column, ``count`` and the slopes."""
    table = pd.DataFrame({**objective, "count": search.counts})
    slopes = pd.DataFrame(search.params, columns=regressors)
    return pd.concat([table, slopes], axis=1).rename_axis("solution").copy()


def search_sentence(search: Optima, n_entities: int, optimum: str, runner_up: str | None) -> str:
    """``optimum`` is "minimum" or "maximum", and ``runner_up`` describes the next best, if any."""
    if search.n_starts == 1:
        return "Search: one start."
    times = "once" if search.counts[0] == 1 else f"{search.counts[0]} times"
    text = f"Search: {search.n_starts} starts reached the best {optimum} {times}"
    if runner_up is not None:
        text += f"; the next best {runner_up} (see .solutions)"
    if search.searched_entities < n_entities:
        text += f". They ran on a subsample of {search.searched_entities} entities"
    if not search.settled and search.counts[0] < CONVINCING_RECURRENCES:
        better = "lower" if optimum == "minimum" else "higher"
        text += f". A {better} {optimum} may exist: raise n_starts, or compare another rng"
    return text + "."
