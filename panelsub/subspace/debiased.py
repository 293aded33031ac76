"""Armstrong, Weidner and Zeleneev's estimator, which stays accurate when factors are weak.

Each slope is a weighted sum of the cells. The weights have a small spectral norm, so no matrix of
low rank that the fit has missed can move the sum far. ``docs/model.md`` gives the steps.
"""

from __future__ import annotations

import copy
from dataclasses import replace

import numpy as np

from panelsub.numerics.linalg import leading_directions
from panelsub.numerics.panel import Panel
from panelsub.numerics.search import Controls

from .engine.tangent import Tangent
from .estimate import in_user_units
from .linearisation import Linearisation
from .regressor_factors import additive_tangent
from .search.fitting import refit


class Debiased:
    """The estimate that starts from a least-squares ``fit``.

    With A_k the weights of slope k and G0 the least-squares common component, the preliminary
    slopes are p_k = <A_k, Y - G0>. G1 is the common component of Y - X p, U what it leaves, and
    the estimate is <A_k, Y - G1> = p_k + <A_k, U>. The groups are those of ``fit``.

    Armstrong, Weidner and Zeleneev, "Robust estimation and inference in panels with interactive
    fixed effects", arXiv:2210.06639.
    """

    def __init__(self, fit: Linearisation, panel: Panel, controls: Controls) -> None:
        self.fit = fit
        solution, problem = fit.solution, fit.solution.problem
        on_errors, self.converged = minimax_weights(fit, controls)
        self.cell_weights = on_errors / problem.y_scale  # (p, T, N), on the user's outcome
        preliminary = solution.params + np.tensordot(on_errors, fit.errors)

        slopes = preliminary.reshape(-1, len(panel.x))
        slopes = np.broadcast_to(slopes, (fit.batch.n_groups, len(panel.x)))
        left = panel.y - np.einsum("np,pnt->nt", slopes[solution.labels], panel.x)
        net = replace(panel.take_regressors(np.arange(0)), y=left)
        # Without gaps the factors are an eigenproblem. With them, stay in the fit's own basin.
        first = in_user_units(fit)
        paths = None if problem.cell_weights is None else first.paths
        second = refit(net, solution.structure, solution.labels, np.empty(0), None, controls, paths)
        self.converged &= second.converged
        self.errors = Linearisation(second).errors * (second.problem.y_scale / problem.y_scale)
        self.params = preliminary + np.tensordot(on_errors, self.errors)

    def linearised(self, with_first_steps: bool) -> Linearisation:
        """The estimate as a linear function of the errors, so that every sandwich applies to it.

        The authors take its weights to be A. That leaves out the errors of least squares, b, and of
        p, which vanish only in the limit. With M the projection off the factors and loadings, and
        C = <A, M X>, the error of p is (I - C)(b - beta) + <M A, e>. The last step repeats that, so
        the estimate's is (I - C)^2 (b - beta) + (2 I - C) <M A, e>.
        """
        fit = self.fit
        scale = fit.solution.problem.y_scale
        whitened = np.tensordot(np.linalg.inv(fit.to_user) * scale, self.cell_weights, axes=1)
        weights = whitened / np.where(fit.weights > 0, fit.weights, 1.0)
        if with_first_steps:
            regressors = np.array([part.residual for part in fit.projections])
            projected = np.array([fit.tangent.project(a).residual for a in weights])
            identity = np.eye(len(weights))
            left = identity - np.tensordot(whitened, regressors, axes=((1, 2), (1, 2)))
            weights = np.tensordot(left @ left @ fit.bread, regressors, axes=1)
            weights += np.tensordot(identity + left, projected, axes=1)

        # Least squares on Z = A (A'A)^-1 has the weights A, so Z stands in for the regressors.
        result = copy.copy(fit)
        result.errors, result.ssr = self.errors, float(np.vdot(fit.weights, self.errors**2))
        result.bread = np.tensordot(weights * fit.weights, weights, axes=((1, 2), (1, 2)))
        result.free, result.information = (
            fit.free,
            np.linalg.pinv(result.bread, 1e-13, hermitian=True),
        )
        stand_ins = np.tensordot(result.information, weights, axes=1)
        result.projections = [
            part._replace(residual=z) for part, z in zip(fit.projections, stand_ins, strict=True)
        ]
        return result

    def bias_bounds(self) -> np.ndarray:
        """The worst bias of each slope with 0, 1, ... weak factors in each group, ``(R + 1, p)``.

        With w of them it is the sum over groups of 2 min(w, R_j) s1(U_j) s1(A_j), where s1 is
        the largest singular value.
        """
        solution = self.fit.solution
        root = np.sqrt(solution.problem.mean_weights)
        errors = self.errors * root * solution.problem.y_scale
        norms = [
            [
                _spectral_norm(errors[:, members]) * _spectral_norm(a[:, members])
                for a in self.cell_weights / root
            ]
            for members in self.fit.tangent.members
        ]
        ranks = np.array(solution.structure.ranks)
        return 2 * np.minimum(np.arange(ranks.max() + 1)[:, None], ranks) @ np.array(norms)


def minimax_weights(fit: Linearisation, controls: Controls) -> tuple[np.ndarray, bool]:
    """Each slope's weights on the scaled errors, ``(p, T, N)``, and whether all converged.

    They minimise sum_j b_j^2 s1(A_j)^2 + sum A^2 / w, a bound on squared bias plus variance, among
    weights that are zero in the gaps, ignore the effects and the other regressors, and give the
    slope's own regressor a sum of 1. With one group b = 2 R (sqrt(N) + sqrt(T)). The biases of k
    groups add up, and the square of that sum is at most k times the sum of the squares, so each
    b_j^2 is multiplied by k. An entity's scale does not alter a rank, so s1 is taken after
    dividing by the root of its mean weight.

    The solver is ADMM (Boyd et al., 2011). Every iterate meets the constraints, so stopping early
    costs a little efficiency and no validity.
    """
    problem, members = fit.solution.problem, fit.tangent.members
    ranks, sizes = np.array(fit.solution.structure.ranks), members.sum(axis=1)
    lengths = np.count_nonzero(fit.group_period_counts, axis=1)
    costs = np.count_nonzero(ranks) * (2 * ranks * (np.sqrt(sizes) + np.sqrt(lengths))) ** 2
    # The curvature that the bias term has when it is shared among all the singular values.
    step = 1 + float(np.mean(costs / np.minimum(sizes, lengths)))
    root = np.sqrt(problem.mean_weights)
    cells = fit.weights / (1 + step * fit.weights / root**2)
    effects = additive_tangent(
        replace(
            problem,
            entity_weights=cells.mean(axis=0),
            cell_weights=None if problem.cell_weights is None else cells,
        ),
        fit.batch,
    )
    regressors = np.array([effects.project(x).residual for x in fit.regressors])
    gram = np.tensordot(regressors * cells, regressors, axes=((1, 2), (1, 2)))
    inverse = np.linalg.pinv(gram, 1e-11, hermitian=True)

    def solve(target: np.ndarray) -> tuple[np.ndarray, bool]:
        clipped, dual = np.zeros(cells.shape), np.zeros(cells.shape)
        for _ in range(controls.maxiter):
            pulled = step * (clipped - dual) / root
            weights = _constrained(pulled, effects, regressors, inverse, target)
            previous, clipped = clipped, weights / root + dual
            for group, cost in zip(members, costs, strict=True):
                clipped[:, group] = _clip_spectrum(clipped[:, group], cost / step)
            gap = weights / root - clipped
            dual += gap
            error = np.linalg.norm(gap) + np.linalg.norm(clipped - previous)
            if error <= controls.tol * np.linalg.norm(clipped):
                return weights, True
        return weights, bool(error <= np.sqrt(controls.tol) * np.linalg.norm(clipped))

    found, converged = zip(*map(solve, fit.to_user), strict=True)
    return np.array(found), all(converged)


def _constrained(
    values: np.ndarray,
    effects: Tangent,
    regressors: np.ndarray,
    inverse: np.ndarray,
    target: np.ndarray,
) -> np.ndarray:
    """The nearest weights that ignore the effects and have these products with the regressors."""
    weights = effects.weights * effects.project(values).residual
    missing = inverse @ (target - np.tensordot(regressors, weights))
    return weights + effects.weights * np.tensordot(missing, regressors, axes=1)


def _clip_spectrum(matrix: np.ndarray, cost: float) -> np.ndarray:
    """The B that minimises cost s1(B)^2 + |B - matrix|^2.

    It caps the singular values at the level m where cost m equals the sum of what is cut off.
    """
    if matrix.shape[0] > matrix.shape[1]:
        return _clip_spectrum(matrix.T, cost).T
    squares, vectors = np.linalg.eigh(matrix @ matrix.T)
    values = np.sqrt(np.maximum(squares, 1e-300))
    level = np.max(np.cumsum(values[::-1]) / (cost + np.arange(1, len(values) + 1)))
    return (vectors * np.minimum(level / values, 1.0)) @ vectors.T @ matrix


def _spectral_norm(matrix: np.ndarray) -> float:
    return float(np.sqrt(leading_directions(matrix, 1)[0][0]))
