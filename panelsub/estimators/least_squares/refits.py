"""What results fit again from their record: for influence, placebos and equal slopes."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import stats

from panelsub._running import Runner
from panelsub.core.record import GroupedRecord
from panelsub.inference.half_samples import resample
from panelsub.inference.linear import Clustered, LinearFit
from panelsub.inference.sandwich import wald_statistic
from panelsub.numerics.panel import Panel
from panelsub.numerics.search import Controls
from panelsub.numerics.structure import Structure
from panelsub.subspace import covariance
from panelsub.subspace.bias import AnalyticBias, default_bias_lags
from panelsub.subspace.engine.problem import prepare
from panelsub.subspace.engine.solution import Solution
from panelsub.subspace.estimate import in_engine_units
from panelsub.subspace.linearisation import Linearisation
from panelsub.subspace.search import fitting
from panelsub.subspace.subsets import SubsetFits

from .record import LeastSquaresRecord

_QUICK = Controls(tol=1e-4, maxiter=200)


def _search(
    panel: Panel, structure: Structure, known: np.ndarray | None, rng: np.random.Generator
) -> Solution:
    problem = prepare(panel, structure.effects)
    return fitting.fit(problem, structure, replace(_QUICK, n_starts=48), rng, known)[0]


@dataclass(frozen=True, eq=False)
class PlaceboStatistic:
    """Every fit, the real one too, starts from the best fit without the tested regressors."""

    structure: Structure
    labels: np.ndarray
    params: np.ndarray  # (1 or k, p)
    columns: np.ndarray
    reassign: bool

    @classmethod
    def of(
        cls, panel: Panel, record: GroupedRecord, columns: np.ndarray, rng: np.random.Generator
    ) -> PlaceboStatistic:
        others = np.delete(np.arange(len(panel.x)), columns)
        known = None if record.known_labels is None else record.estimate.labels
        null = _search(panel.take_regressors(others), record.structure, known, rng)
        params = np.zeros(record.estimate.params.shape)
        params[:, others] = null.params.reshape(len(params), -1)
        return cls(record.structure, null.labels, params, columns, known is None)

    def __call__(self, panel: Panel, rng: np.random.Generator) -> float:
        moves = rng if self.reassign else None
        try:
            solution = fitting.refit(panel, self.structure, self.labels, self.params, moves, _QUICK)
        except np.linalg.LinAlgError:
            return np.nan
        fit = Linearisation(solution)
        tested = np.zeros(self.params.shape, dtype=bool)
        tested[:, self.columns] = True
        slopes = np.flatnonzero(tested.ravel() & ~fit.free)
        cov = covariance.by_entity(fit)[np.ix_(slopes, slopes)]
        return (
            float(np.sqrt(wald_statistic(solution.params[slopes], cov))) if len(slopes) else np.nan
        )


def equal_slopes(
    panel: Panel, record: GroupedRecord, rng: np.random.Generator
) -> tuple[float, int, float]:
    """Wald's statistic, its number of restrictions and its p-value, for estimated groups.

    Groups found with slopes of their own were picked for having different slopes, so any test
    on them rejects too often. These groups are found under the null, with common slopes.
    """
    structure = record.structure
    common = replace(structure, effects=replace(structure.effects, group_slopes=False))
    null = _search(panel, common, None, rng)
    start = np.tile(null.params, structure.n_groups)
    solution = fitting.refit(panel, structure, null.labels, start, None, _QUICK)
    fit = Linearisation(solution)
    lags = default_bias_lags(panel.y.shape[1]) if panel.dynamics.lagged else 0
    params = solution.params - AnalyticBias(lags, implied_feedback=True)(fit, panel)

    estimated = ~fit.free.reshape(structure.n_groups, -1)
    contrasts = _differences(estimated)
    if not len(contrasts):
        return np.nan, 0, np.nan
    linear = Clustered(fit.as_linear(panel), np.arange(len(panel.y)))
    refit_on = partial(SubsetFits.of, solution, False)
    found = resample(linear, solution.params, refit_on, rng, Runner(), stratified=True)
    if found.lone is not None:
        contrasts = _differences(
            estimated
            & ~found.lone.involved(np.eye(len(params))).any(axis=1).reshape(estimated.shape)
        )
    count, wishart = len(contrasts), found.freedom.of(contrasts) if len(contrasts) else 0.0
    if not 0 < count < wishart + 1:
        return np.nan, count, np.nan
    statistic = wald_statistic(contrasts @ params, contrasts @ found.cov @ contrasts.T)
    degrees = wishart - count + 1
    return statistic, count, stats.f.sf(statistic * degrees / wishart / count, count, degrees)


def _differences(estimated: np.ndarray) -> np.ndarray:
    """For each regressor, the differences between the groups that have a slope for it."""
    identity = np.eye(estimated.size).reshape(*estimated.shape, -1)
    rows = [np.diff(identity[groups, a], axis=0) for a, groups in enumerate(estimated.T)]
    return np.concatenate(rows)


def linear_fit(panel: Panel, record: LeastSquaresRecord) -> LinearFit:
    """The linear fit behind ``get_influence``."""
    if record.penalty is None:
        return in_engine_units(panel, record.structure, record.estimate).as_linear(panel)
    # The slopes that the penalty dropped stay at zero, whichever entity is left out.
    params = record.estimate.params
    kept = np.flatnonzero(params)
    panel, estimate = panel.take_regressors(kept), replace(record.estimate, params=params[:, kept])
    fit = in_engine_units(panel, record.structure, estimate).as_linear(panel)
    chosen = np.eye(params.size)[:, kept]
    return replace(fit, to_user=chosen @ fit.to_user, from_user=fit.from_user @ chosen.T)
