"""The bias correction and the covariance that the user named."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from panelsub._running import seeds
from panelsub._thresholds import FEW_CLUSTERS
from panelsub.core.intervals import for_few_clusters, with_bootstrap
from panelsub.core.record import SERIAL_CORRELATION, Inference
from panelsub.inference.linear import Clustered
from panelsub.inference.resampling import Draws, Refit, ResampledEntities, bootstrap
from panelsub.inference.sandwich import default_maxlags, is_nested
from panelsub.numerics.panel import Panel
from panelsub.panel import PanelData
from panelsub.subspace import covariance
from panelsub.subspace.bias import AnalyticBias, default_bias_lags
from panelsub.subspace.bootstrap import Estimator, FlippedResiduals
from panelsub.subspace.jackknife import jackknife_bias

from ..options import Options
from .assessment import Assessment, Correction
from .automatic import automatic_inference


def infer(
    data: PanelData, case: Assessment, options: Options
) -> tuple[Inference, Correction | None]:
    """Also returns the correction, if the user named one."""
    # Separate streams, so that the bias does not depend on the covariance asked for.
    bias_rng, cov_rng = (np.random.default_rng(seed) for seed in seeds(options.rng, 2))
    named = None if options.bias_correction == "auto" else _correction(case, options, bias_rng)
    if options.cov_type == "auto" and case.has_errors and len(case.panel.y) > 1:
        inference = automatic_inference(data, case, options, named)
    else:
        correction = named or Correction.analytic(case)
        inference = correction.applied_to(_named_inference(case, options, correction, cov_rng))
    free = case.fit.free & case.fit.solution.structure.effects.group_slopes
    unknown = free
    if inference.n_clusters is not None and case.has_errors:
        # The scores of one or two clusters can cancel exactly, which is no evidence of precision.
        unknown = free | (np.diag(inference.cov) < 1e-6 * np.diag(case.theorem4_cov))
    cov = np.where(unknown | unknown[:, None], np.nan, inference.cov)
    return replace(inference, params=np.where(free, np.nan, inference.params), cov=cov), named


def analytic_terms(
    panel: Panel, options: Options, clusters: list[np.ndarray], plain_lags: bool
) -> AnalyticBias:
    lags = default_bias_lags(panel.y.shape[1]) if options.bias_lags is None else options.bias_lags
    if options.predetermined:
        # Serial correlation would make a lagged outcome endogenous, which no term here mends.
        return AnalyticBias(lags, implied_feedback=options.bias_lags is None and plain_lags)
    if options.cov_type in ("HAC", "driscoll-kraay"):
        capped = options.maxlags is not None and options.bias_lags is None
        return AnalyticBias(serial_lags=min(lags, options.maxlags or 0) if capped else lags)
    by_entity = any(is_nested(cells, axis=1) for cells in clusters)
    return AnalyticBias(serial_lags=lags if options.cov_type == "cluster" and by_entity else 0)


def _correction(case: Assessment, options: Options, rng: np.random.Generator) -> Correction:
    least_squares = case.fit.solution.params
    if options.bias_correction is None:
        return Correction(np.zeros(len(least_squares)), None, "none")
    if options.bias_correction == "jackknife":
        structure = case.fit.solution.structure
        bias, converged = jackknife_bias(
            case.panel, structure, case.estimate, options.controls, rng
        )
        return Correction(bias, "jackknife", "jackknife", converged=converged)
    if options.bias_correction == "analytic":
        return Correction.analytic(case)
    # The draws' truth is the least-squares estimate, so they show what the formula misses.
    flipped = FlippedResiduals(case.panel, case.estimate, case.fit.leverage().T)
    refit = _estimator(case, options)
    draws = bootstrap(flipped, refit, len(least_squares), options.n_boot, rng, options.runner)
    missed = draws.succeeded.mean(axis=0) - least_squares
    label = f"bootstrap ({options.n_boot} draws)"
    return Correction(case.analytic_bias + missed, "bootstrap", label, draws)


def _estimator(case: Assessment, options: Options) -> Estimator:
    correction = case.analytic if options.bias_correction in ("analytic", "bootstrap") else None
    return Estimator.starting_from(
        case.fit, case.estimate, not case.known, correction, options.controls
    )


def by_entity_bootstrap(
    inference: Inference,
    case: Assessment,
    refit: Refit,
    options: Options,
    rng: np.random.Generator,
    wild: Draws | None = None,
) -> Inference:
    """Resample clusters or, within any given groups, entities. ``wild`` adds to the agreement."""
    strata = case.estimate.labels * (case.known and not options.clusters)
    scheme = ResampledEntities(case.panel, case.clusters[0].max(axis=1), strata)
    draws = bootstrap(scheme, refit, len(inference.params), options.n_boot, rng, options.runner)
    if wild is not None:
        draws = replace(draws, agreed=draws.agreed + wild.agreed, judged=draws.judged + wild.judged)
    return replace(with_bootstrap(inference, draws, case.is_classified), agreement=draws.agreement)


def _named_inference(
    case: Assessment, options: Options, correction: Correction, rng: np.random.Generator
) -> Inference:
    fit, kind, wild = case.fit, options.cov_type, correction.draws
    counts = [covariance.count_clusters(fit, cells) for cells in case.clusters]
    if kind == "cluster":
        cov = covariance.clustered(fit, case.clusters, options.use_correction)
        label = f"cluster ({' x '.join(map(str, counts))})"
    else:
        cov, label = _formula(case, options)
    inference = Inference(
        params=fit.solution.params,
        cov=cov,
        cov_type=kind,
        cov_label=label,
        use_t=options.use_t,
        agreement=None if wild is None else wild.agreement,
        n_clusters=min(counts, default=None),
        named_clusters=bool(options.clusters),
        allows_for=(SERIAL_CORRELATION,) * (kind not in ("nonrobust", "HC0", "HC1", "auto")),
    )
    if kind == "bootstrap":
        refit = _estimator(case, options)
        inference = by_entity_bootstrap(inference, case, refit, options, rng, wild)
    by_entity_clusters = len(case.clusters) == 1 and is_nested(case.clusters[0], axis=1)
    if by_entity_clusters and case.has_errors and case.effective_clusters.min() < FEW_CLUSTERS:
        linear = Clustered(case.linear, case.clusters[0].max(axis=1))
        return for_few_clusters(inference, linear, freedom=False)
    return inference


def _formula(case: Assessment, options: Options) -> tuple[np.ndarray, str]:
    fit, panel, kind, scaled = case.fit, case.panel, options.cov_type, options.use_correction
    if kind == "HC0":
        return covariance.heteroskedastic(fit, False), kind
    if kind == "nonrobust":
        return covariance.nonrobust(fit), kind
    if kind == "HAC":
        usual = default_maxlags(fit.nobs, int(np.ptp(panel.times)))
        maxlags = usual if options.maxlags is None else options.maxlags
        return covariance.hac(fit, panel, maxlags, scaled), f"HAC ({maxlags} lags)"
    if kind == "driscoll-kraay":
        usual = int(4 * (panel.y.shape[1] / 100) ** (2 / 9))  # Newey and West's rule
        maxlags = usual if options.maxlags is None else options.maxlags
        cov = covariance.driscoll_kraay(fit, panel, maxlags, scaled)
        return cov, f"Driscoll-Kraay ({maxlags} lags)"
    # The bootstrap replaces this. "auto" keeps it if an exact fit or a single entity leaves
    # nothing to resample.
    return case.theorem4_cov, "HC1" if kind == "HC1" else "auto: HC1"
