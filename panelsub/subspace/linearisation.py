"""The estimate as a linear regression of the errors on the projected regressors Z."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from panelsub.inference.linear import LinearFit
from panelsub.numerics.additive import components
from panelsub.numerics.panel import Panel

from .engine.descent import solver_for
from .engine.solution import Solution, principal_axes
from .engine.tangent import Tangent, errors, slope_variables

_NO_INFORMATION = 1e-11


@dataclass(frozen=True)
class ParameterCount:
    slopes: int
    by_entity: int  # loadings and entity effects
    by_period: int  # factors and time effects
    redundant: int  # rotations and shifts between the two, which leave the fit unchanged

    @property
    def total(self) -> int:
        return self.slopes + self.by_entity + self.by_period - self.redundant


class Linearisation:
    """Everything is in the problem's whitened units; ``to_user`` converts slopes back."""

    def __init__(self, solution: Solution) -> None:
        problem = solution.problem
        self.solution = solution
        self.batch = principal_axes(solver_for(problem), solution.batch)
        self.tangent = Tangent(problem, self.batch)
        self.weights = self.tangent.weights
        self.errors, self.entity_side = errors(problem, self.batch, self.tangent)
        self.errors *= self.weights > 0
        self.regressors = slope_variables(problem, solution.labels, self.batch.n_groups)
        self.projections = [self.tangent.project(x) for x in self.regressors]
        self.to_user = np.kron(np.eye(self.batch.slopes.shape[1]), problem.unwhiten)
        self.nobs = int(problem.counts.sum())
        self.ssr = float(np.einsum("tn,tn,tn->", self.weights, self.errors, self.errors))

    def products(self, cells: np.ndarray) -> np.ndarray:
        """The sum over cells of cell x z z'."""
        size = len(self.projections)
        result = np.zeros((size, size))
        for a, first in enumerate(self.projections):
            for b, second in enumerate(self.projections[: a + 1]):
                total = np.einsum("tn,tn,tn->", cells, first.residual, second.residual)
                result[a, b] = result[b, a] = total
        return result

    @cached_property
    def information(self) -> np.ndarray:
        """A, the paper's D times NT."""
        return self.products(self.weights)

    @cached_property
    def bread(self) -> np.ndarray:
        values, vectors = np.linalg.eigh(self.information)
        total = self.solution.problem.total
        if self.solution.problem.effects.group_slopes:
            # One group's slope may be free while the others' are well determined.
            values = np.where(values > _NO_INFORMATION * total, values, total)
        return (vectors / np.maximum(values, 1e-18 * total)) @ vectors.T

    @cached_property
    def free(self) -> np.ndarray:
        """Which slopes the data do not determine."""
        return free_slopes(self.information, self.to_user, self.solution.problem.total)

    def is_identified(self) -> bool:
        """Whether the factors and effects leave every combination of regressors some variation."""
        smallest = np.linalg.eigvalsh(self.information).min(initial=np.inf)
        return bool(smallest > _NO_INFORMATION * self.solution.problem.total)

    def least_identified(self) -> int:
        """The slope that they leave the least."""
        direction = np.linalg.eigh(self.information)[1][:, 0]
        # Weigh each slope by its regressor's spread, so that units do not pick the culprit.
        spread = np.linalg.norm(np.linalg.inv(self.to_user), axis=0)
        return int(np.abs(self.to_user @ direction * spread).argmax())

    @cached_property
    def moves(self) -> np.ndarray:
        """Each entity's first-order move of the user's slopes, ``(N, p)``."""
        cells = self.weights, self.errors
        sums = [np.einsum("tn,tn,tn->n", *cells, part.residual) for part in self.projections]
        return np.reshape(sums, (-1, self.errors.shape[1])).T @ self.bread @ self.to_user.T

    def as_linear(self, panel: Panel) -> LinearFit:
        """The same regression, in the form that every estimator's intervals are built from."""
        problem = self.solution.problem
        regressors = np.empty((len(self.projections), *panel.y.shape))
        root = np.sqrt(self.weights.T)
        for row, part in zip(regressors, self.projections, strict=True):
            np.multiply(part.residual.T, root, out=row)
        return LinearFit.of(
            panel, problem.effects, self.solution.labels, self.errors.T * problem.y_scale,
            regressors, self.to_user, self.moves,
        )  # fmt: skip

    def scores(self) -> np.ndarray:
        """Each cell's contribution to the normal equations, ``(p, T, N)``."""
        weighted = self.weights * self.errors
        scores = np.empty((len(self.projections), *weighted.shape))
        for row, part in zip(scores, self.projections, strict=True):
            np.multiply(part.residual, weighted, out=row)
        return scores

    @cached_property
    def group_period_counts(self) -> np.ndarray:
        """How many of each group's entities are observed in each period, ``(k, T)``."""
        observed = self.weights > 0
        return np.array([observed[:, members].sum(axis=1) for members in self.tangent.members])

    @cached_property
    def parameters(self) -> ParameterCount:
        """What the fit spends. No entity or period can spend more than it has observations."""
        problem, effects = self.solution.problem, self.solution.problem.effects
        seen = self.group_period_counts
        sizes = self.tangent.members.sum(axis=1)
        ranks = np.minimum(self.batch.dims[0], np.maximum(sizes - effects.group_time, 0))
        per_entity, per_period = ranks + problem.n_own, ranks + effects.group_time
        by_period = np.minimum(seen, per_period[:, None]).sum(axis=0)
        redundant = sum(map(self._redundant, self.tangent.members, per_entity, per_period))
        if effects.shared_time:
            by_period = by_period + (seen.sum(axis=0) > by_period)
            redundant += self._redundant(np.ones(len(problem.counts), bool), problem.n_own, 1)
        by_entity = np.minimum(problem.counts, per_entity[self.solution.labels]).sum()
        return ParameterCount(len(self.regressors), int(by_entity), int(by_period.sum()), redundant)

    def _redundant(self, members: np.ndarray, per_entity: int, per_period: int) -> int:
        """Each block of cells that shares no entity or period with the rest rotates by itself."""
        if self.solution.problem.cell_weights is None or not per_entity * per_period:
            return int(per_entity * per_period)
        entities, periods = components(self.weights[:, members].T > 0)
        sizes = np.bincount(entities)
        lengths = np.bincount(periods, minlength=len(sizes))[: len(sizes)]
        return int(np.minimum(sizes, per_period) @ np.minimum(lengths, per_entity))

    @property
    def df_resid(self) -> int:
        return self.nobs - self.parameters.total

    def leverage(self) -> np.ndarray:
        """Each cell's pull on its own fitted value, through its loadings and its factors."""
        tangent = self.tangent
        periods = np.arange(len(self.weights))
        by_entity = tangent.projector_band()(periods, periods)
        by_period = np.zeros(self.weights.shape)
        for loading, inverse in zip(tangent.loadings, tangent.time_inverse, strict=True):
            by_period += (inverse.T @ tangent.loadings) * loading
        return 1 - (1 - self.weights * by_entity) * (1 - self.weights * by_period)


def free_slopes(information: np.ndarray, to_user: np.ndarray, total: float) -> np.ndarray:
    """Which of the user's slopes can move at no cost, for each of a stack of matrices."""
    values, vectors = np.linalg.eigh(information)
    rows = to_user / np.linalg.norm(to_user, axis=1, keepdims=True)
    flat = values[..., None, :] <= _NO_INFORMATION * total
    return (np.abs(rows @ vectors) * flat).sum(axis=-1) > 1e-4
