"""Ando and Bai's (2016) estimator: least squares with the SCAD penalty on the slopes."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from panelsub.numerics.panel import Panel
from panelsub.numerics.search import Controls
from panelsub.numerics.structure import Structure

from .engine.batch import Batch
from .engine.descent import converge_one, settle, solver_for
from .engine.problem import Problem, prepare
from .engine.solution import Solution, leading_part
from .engine.tangent import Tangent, errors
from .linearisation import Linearisation
from .search.fitting import complete, fit, refit

_PATH_LENGTH = 40


@dataclass(frozen=True, eq=False)
class Penalised:
    solution: Solution  # in the regressors that were kept
    params: np.ndarray
    alpha: float
    path: np.ndarray  # a row (alpha, nonzero slopes, criterion) for each strength tried


def fit_scad(
    panel: Panel,
    unpenalised: Linearisation,
    alpha: float | None,
    gamma: float,
    penalised: np.ndarray,
    reassign: bool,
    controls: Controls,
    rng: np.random.Generator,
) -> Penalised:
    """Minimise SSR / (2 n s^2) + sum SCAD(|b_a|), b_a being slope a in standard units.

    A slope's standard unit is s, the errors' standard deviation, over that of its projected
    regressor, so that neither the regressors' units nor the outcome's matter. With ``alpha``
    None, the strength minimises a BIC along the path.
    """
    n, variance = unpenalised.nobs, max(unpenalised.ssr / unpenalised.df_resid, 1e-24)
    bases = [unpenalised, *_sparse_basin(panel, unpenalised, reassign, controls, rng)]
    local = min(
        (_Quadratic(base, variance, alpha, gamma, penalised) for base in bases),
        key=lambda q: q.score,
    )
    solution, to_whitened, unit, curvature = (
        local.solution,
        local.to_whitened,
        local.unit,
        local.curvature,
    )
    problem, structure = solution.problem, solution.structure
    standard, path = local.standard, local.path
    alpha = float(path[path[:, 2].argmin(), 0])

    # Alternate between groups and factors for given slopes, and penalised Gauss-Newton steps.
    solver, batch = solver_for(problem), solution.batch
    for _ in range(min(controls.maxiter, 200)):
        params = standard * unit
        slopes = problem.to_slopes(params[None])[None]
        fixed = _given_slopes(problem, structure, batch, slopes, reassign, controls)
        batch = solver.fit(fixed.batch._replace(slopes=slopes))
        tangent = Tangent(problem, batch)
        weighted = tangent.weights * errors(problem, batch, tangent)[0]
        score = to_whitened.T @ np.tensordot(problem.values[1:], weighted, axes=2)
        pull = curvature @ standard + score * unit / (n * variance)
        updated = _minimise(curvature, pull, standard, alpha * penalised, gamma)
        converged = np.abs(updated - standard).max() < max(controls.tol, 1e-7)
        if converged:
            break
        standard = updated

    # The same fit, as a problem in the regressors that were kept.
    kept = np.flatnonzero(params)
    narrow = prepare(panel.take_regressors(kept), structure.effects)
    rescale = problem.y_scale / narrow.y_scale
    batch = batch._replace(
        slopes=narrow.to_slopes(params[None, kept])[None], centres=batch.centres * rescale
    )
    result = Solution(
        narrow, structure, solver_for(narrow).fit(batch), fixed.distances * rescale**2,
        bool(converged and fixed.converged), fixed.cycled,
    )  # fmt: skip
    return Penalised(result, params, alpha, path)


class _Quadratic:
    """The penalised slopes on the objective's quadratic approximation at one of its minima."""

    def __init__(
        self,
        base: Linearisation,
        variance: float,
        alpha: float | None,
        gamma: float,
        penalised: np.ndarray,
    ) -> None:
        n = base.nobs
        self.solution, self.to_whitened = base.solution, np.linalg.inv(base.to_user)
        information = self.to_whitened.T @ base.information @ self.to_whitened / (n * variance)
        self.unit = 1 / np.sqrt(np.diag(information))
        self.curvature = information * np.outer(self.unit, self.unit)
        least_squares = self.solution.params / self.unit
        alphas = None if alpha is None else np.array([alpha])
        self.standard, self.path = _along_path(
            self.curvature, least_squares, alphas, gamma, penalised, n
        )
        self.path[:, 2] += base.ssr / variance
        self.score = self.path[:, 2].min()
        if alpha is not None:
            gap = self.standard - least_squares
            size = np.minimum(np.abs(self.standard[penalised]), gamma * alpha)
            penalty = alpha * size - np.maximum(size - alpha, 0.0) ** 2 / (2 * (gamma - 1))
            self.score = (base.ssr / variance / n + gap @ self.curvature @ gap) / 2 + penalty.sum()


def _sparse_basin(
    panel: Panel, full: Linearisation, reassign: bool, controls: Controls, rng: np.random.Generator
) -> list[Linearisation]:
    """The minimum next to the best fit of the strongest quarter of the regressors.

    Many regressors that share the factors can stand in for them, each with a small slope. That
    minimum may be the lowest without the penalty, and is no place to look for a sparse one.
    """
    solution, p = full.solution, len(panel.x)
    if p < 4:
        return []
    strength = np.abs(solution.params) / np.sqrt(
        np.diag(full.to_user @ full.bread @ full.to_user.T)
    )
    few, structure = np.sort(np.argsort(-strength)[: p // 4]), solution.structure
    problem = prepare(panel.take_regressors(few), structure.effects)
    quick = Controls(n_starts=16, tol=1e-4, maxiter=controls.maxiter)
    sparse = fit(problem, structure, quick, rng, None if reassign else solution.labels)[0]
    params = np.zeros(p)
    params[few] = sparse.params
    widened = refit(panel, structure, sparse.labels, params, rng if reassign else None, controls)
    base = Linearisation(widened)
    return [base] if base.is_identified() else []


def _given_slopes(
    problem: Problem,
    structure: Structure,
    batch: Batch,
    slopes: np.ndarray,
    reassign: bool,
    controls: Controls,
) -> Solution:
    """The best groups and factors near the batch's, for W at these slopes."""
    solver = solver_for(replace(problem, values=problem.residuals(slopes[0])))
    batch = solver.fit(batch._replace(slopes=slopes[:, :, :0]))
    if not reassign:
        return complete(
            solver, structure, *converge_one(solver, batch, 1e-8, controls.maxiter), False, controls
        )
    batch = leading_part(solver, batch, np.array(structure.dims))
    return complete(
        solver, structure, *settle(solver, batch, 1e-8, controls.maxiter), True, controls
    )


def _along_path(
    curvature: np.ndarray,
    least_squares: np.ndarray,
    alphas: np.ndarray | None,
    gamma: float,
    penalised: np.ndarray,
    nobs: int,
) -> tuple[np.ndarray, np.ndarray]:
    """The best slopes on the objective's quadratic approximation, and the path's table."""
    pull = curvature @ least_squares
    if alphas is None:
        weakest = 0.5 / np.sqrt(nobs)
        alphas = np.geomspace(weakest, max(1.1 * np.abs(pull).max(), 10 * weakest), _PATH_LENGTH)
    # Wang, Li and Leng's (2009) BIC, which stays consistent with many candidates.
    price = np.log(nobs) * max(np.log(np.log(len(pull) + np.e)), 1.0)
    slopes, rows, current = [], [], least_squares
    for alpha in alphas:
        current = _minimise(curvature, pull, current, alpha * penalised, gamma)
        loss = nobs * (current - least_squares) @ curvature @ (current - least_squares)
        slopes.append(current)
        rows.append((alpha, np.count_nonzero(current), loss + price * np.count_nonzero(current)))
    path = np.array(rows)
    return slopes[path[:, 2].argmin()], path


def _minimise(
    curvature: np.ndarray, pull: np.ndarray, start: np.ndarray, alphas: np.ndarray, gamma: float
) -> np.ndarray:
    """Coordinate descent on b'Cb / 2 - pull'b + SCAD, where C has a unit diagonal."""
    slopes = start.copy()
    for _ in range(1000):
        before = slopes.copy()
        for a, alpha in enumerate(alphas):
            slopes[a] = threshold(pull[a] - curvature[a] @ slopes + slopes[a], alpha, gamma)
        if np.abs(slopes - before).max() < 1e-10:
            break
    return slopes


def threshold(value: float, alpha: float, gamma: float) -> float:
    """Fan and Li's (2001) rule: the minimiser of (b - value)^2 / 2 + SCAD(|b|)."""
    size = abs(value)
    if size <= 2 * alpha:
        size = max(size - alpha, 0.0)
    elif size <= gamma * alpha:
        size = ((gamma - 1) * size - gamma * alpha) / (gamma - 2)
    return float(np.sign(value) * size) + 0.0
