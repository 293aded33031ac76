"""How the specification tests see, and refit, a least-squares fit."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from panelsub.numerics.estimate import GroupedEstimate
from panelsub.numerics.panel import Panel
from panelsub.numerics.search import Controls
from panelsub.numerics.structure import Structure
from panelsub.subspace.engine.problem import coefficients
from panelsub.subspace.search.fitting import refit

from .fitted import Fitted, GroupPaths

# A draw starts close to its minimum, and a statistic needs few digits.
_CONTROLS = Controls(tol=1e-3, maxiter=50)


@dataclass(frozen=True, eq=False)
class LeastSquaresRefit:
    """For any estimator of the subspace model: the tests refit its structure by least squares."""

    structure: Structure
    known: bool
    start: GroupPaths

    def as_fitted(self, panel: Panel) -> Fitted:
        return self.start.fitted(panel, self.structure, self.known, self)

    def with_common_slopes(self, paths_differ: bool) -> LeastSquaresRefit:
        structure, start = self.structure, self.start
        effects = replace(structure.effects, group_slopes=False)
        start = replace(start, params=start.params[start.labels].mean(axis=0, keepdims=True))
        if not paths_differ:
            # Without their slopes nothing tells the groups apart.
            structure = replace(structure, dims=(0,))
            start = GroupPaths(
                start.params, 0 * start.labels, start.factors[:1], start.time_effects[:1]
            )
        return LeastSquaresRefit(replace(structure, effects=effects), self.known, start)

    def during(self, periods: np.ndarray) -> LeastSquaresRefit:
        factors, effects = self.start.factors[:, periods], self.start.time_effects[:, periods]
        return replace(self, start=replace(self.start, factors=factors, time_effects=effects))

    def __call__(self, panel: Panel, rows: np.ndarray, rng: np.random.Generator) -> Fitted | None:
        start = self.start
        try:
            solution = refit(
                panel, self.structure, start.labels[rows], start.params,
                None if self.known else rng, _CONTROLS, (start.time_effects, start.factors),
            )  # fmt: skip
        except np.linalg.LinAlgError:
            return None
        problem, batch = solution.problem, solution.batch
        params = problem.to_params(batch.slopes[0])
        time_effects = (
            coefficients(params) @ problem.time_means + problem.y_scale * batch.centres[0]
        )
        factors = batch.basis[0].swapaxes(1, 2) * np.sqrt(problem.n_periods)
        found = GroupPaths(params, solution.labels, factors, time_effects)
        return replace(self, start=found).as_fitted(panel)


def fitted_of(panel: Panel, structure: Structure, known: bool, estimate: GroupedEstimate) -> Fitted:
    return LeastSquaresRefit(structure, known, GroupPaths.of(estimate)).as_fitted(panel)
