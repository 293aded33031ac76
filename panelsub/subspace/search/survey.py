"""A second look for rival minima, which neither the seed nor the entities' names can change."""

from __future__ import annotations

import numpy as np

from ..engine.batch import Batch, Solver
from ..engine.descent import solver_for
from .minima import Minima
from .multistart import search_groups
from .starts import SlopeStarts

_STARTS = 64
_UNRIVALLED_SHARE = 0.7


def may_have_rivals(minima: Minima) -> bool:
    """A best minimum that nearly every start reaches leaves little room for one."""
    return minima.recurrences < _UNRIVALLED_SHARE * minima.n_starts and minima.has_rival(within=3)


def survey(solver: Solver, dims: np.ndarray) -> Batch:
    """The minima of a short search with a fixed seed, on the entities lined up by their data."""
    order = solver.problem.order
    lined_up, rng = solver_for(solver.problem.subsample(order)), np.random.default_rng(0)
    lined_up.maxiter = solver.maxiter
    slopes = SlopeStarts(lined_up.problem, dims, rng)
    slopes.add_pooled_minima()
    found = search_groups(lined_up, dims, slopes, _STARTS, rng, lambda: None).batch
    back = np.argsort(order)
    by_entity = ("labels", "scores", "distances", "leverage")
    return found._replace(**{name: getattr(found, name)[..., back] for name in by_entity})
