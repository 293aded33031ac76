"""What any search from many starts is told, and what it keeps."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Controls:
    """How hard to search, and when an iteration has converged."""

    n_starts: int | None = None
    maxiter: int = 1000
    tol: float = 1e-8
    start_params: np.ndarray | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Optima:
    """The distinct optima that a search met, best first. Each objective adds its values to this."""

    params: np.ndarray  # (optima, p), in the user's units; the mean where slopes differ by group
    counts: np.ndarray  # how many starts reached each
    n_starts: int
    settled: bool  # whether the best recurred so often that a better one is unlikely
    searched_entities: int
