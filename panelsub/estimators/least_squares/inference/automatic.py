"""``cov_type="auto"`` for least squares: half-samples for the spread, and the bias removed."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from panelsub._thresholds import BIAS_PRECISION, BOOTSTRAPPED_CORRECTION
from panelsub.core.intervals import honest_inference, with_selection_bias
from panelsub.core.record import Inference
from panelsub.inference.half_samples import can_halve, sampled_rows
from panelsub.inference.linear import Clustered
from panelsub.inference.resampling import Draws, repeat
from panelsub.panel import PanelData
from panelsub.subspace.bias import default_bias_lags
from panelsub.subspace.bootstrap import Estimator, FlippedResiduals, MirroredDraws
from panelsub.subspace.linearisation import Linearisation
from panelsub.subspace.search.fitting import refit
from panelsub.subspace.subsets import SubsetFits

from ..options import Options
from .assessment import Assessment, Correction

_PAIRS_PER_ROUND, _MOST_PAIRS = 10, 100


def automatic_inference(
    data: PanelData, case: Assessment, options: Options, named: Correction | None
) -> Inference:
    """``named`` is the correction that the user asked for, unless they left that to us too."""
    solution, linear = case.fit.solution, case.linear
    effects = solution.structure.effects
    per_period = np.add(solution.structure.ranks, effects.over_time)
    refit_on = partial(SubsetFits.of, solution, case.is_classified)
    inference = honest_inference(
        data, linear, solution.params, refit_on, options,
        estimated_groups=case.is_classified,
        halves=can_halve(linear.labels, per_period, case.known and effects.group_slopes),
    )  # fmt: skip
    if named is None or named.name in ("analytic", "bootstrap"):
        # The correction of a lagged outcome depends on the slopes, so it magnifies their errors.
        jacobian = case.analytic.jacobian(case.fit, case.panel)
        inference = replace(inference, cov=jacobian @ inference.cov @ jacobian.T)
    correction = named or _correction(case, options, inference.cov)
    inference = correction.applied_to(inference)
    if named is None and correction.draws is not None:
        pairs = correction.draws.succeeded
        inference = replace(inference, cov=inference.cov + np.cov(pairs.T) / len(pairs))
    if case.is_classified and effects.group_slopes:
        return with_selection_bias(inference, linear, solution.structure, case.estimate, options)
    return inference


def _correction(case: Assessment, options: Options, cov: np.ndarray) -> Correction:
    """The analytic correction, and where that is large or cannot hold, a bootstrap of the rest."""
    if not options.predetermined and case.has_serial_correlation:
        usual = default_bias_lags(case.panel.y.shape[1])
        lags = usual if options.bias_lags is None else options.bias_lags
        case = case.with_terms(replace(case.analytic, serial_lags=lags))
    analytic, linear = Correction.analytic(case), case.linear
    # The closed form decides, so that the seed does not.
    closed = Clustered(linear, np.arange(len(linear.labels))).covariance()
    bias = linear.from_user @ analytic.bias
    is_large = (
        bias @ np.linalg.pinv(closed, 1e-10, hermitian=True) @ bias > BOOTSTRAPPED_CORRECTION**2
    )
    if not ((is_large or case.is_short_and_dynamic) and case.plain_lags and case.has_errors):
        return analytic
    draws = _missed_bias(case, options, linear.from_user @ cov @ linear.from_user.T)
    if draws is None:
        return analytic
    missed = draws.succeeded.mean(axis=0) - case.fit.solution.params
    label = f"bootstrap ({2 * len(draws.params)} draws)"
    return Correction(analytic.bias + missed, "bootstrap", label, draws)


def _missed_bias(case: Assessment, options: Options, cov: np.ndarray) -> Draws | None:
    """The corrected slopes of pairs of wild draws, whose truth is the least-squares estimate."""
    rows, whole, solution = sampled_rows(case.linear), case.estimate, case.fit.solution
    panel, paths = case.panel.take_entities(rows), whole.paths
    moves = (
        np.random.default_rng(0) if case.is_classified and len(rows) < len(whole.labels) else None
    )
    part = refit(
        panel, solution.structure, whole.labels[rows], whole.params, moves, options.controls, paths
    )
    sample = replace(case, panel=panel, fit=Linearisation(part))
    experiment = MirroredDraws(
        FlippedResiduals(panel, sample.estimate, sample.fit.leverage().T),
        Estimator.starting_from(
            sample.fit, sample.estimate, case.is_classified, case.analytic, options.controls
        ),
    )
    precision = np.linalg.pinv(cov, 1e-10, hermitian=True)
    rng, pairs = options.resampling_rng(1), np.zeros((0, len(part.params)))
    most = _MOST_PAIRS if options.given_draws is None else max(options.given_draws // 2, 2)
    while len(pairs) < most:
        count = min(max(len(pairs), _PAIRS_PER_ROUND), most - len(pairs))
        pairs = np.vstack([pairs, *repeat(experiment, count, rng, options.runner, "Bias")])
        usable = pairs[~np.isnan(pairs).any(axis=1)]
        if len(usable) < max(len(pairs) / 2, 2):
            return None
        spread = np.atleast_2d(np.cov(case.linear.from_user @ usable.T))
        if np.linalg.eigvals(precision @ spread).real.max() < BIAS_PRECISION**2 * len(usable):
            break
    nobody = np.zeros(len(whole.labels))
    return Draws(pairs - part.params + solution.params, nobody, nobody)
