"""From the usable sample to the record: the slopes, their covariance and the warnings."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from panelsub._messages import Caution
from panelsub._thresholds import FEW_CLUSTERS, LARGE_CORRECTION, VERY_SHORT_PANEL
from panelsub.core.cautions import FOR_SHORT_PANELS, recorded, uncorrected_lag
from panelsub.core.intervals import (
    USE_AUTO,
    dependence_cautions,
    few_cluster_cautions,
    for_few_clusters,
    honest_inference,
    without_lone_errors,
)
from panelsub.core.options import FitOptions, entity_clusters
from panelsub.core.record import SERIAL_CORRELATION, Inference, arrays_of
from panelsub.exceptions import (
    FewClustersWarning,
    InputError,
    LargeCorrectionWarning,
    ShortPanelWarning,
)
from panelsub.inference.deletion import suspects
from panelsub.inference.linear import Clustered, LinearFit
from panelsub.inference.resampling import jackknifed
from panelsub.inference.sandwich import cluster_meat
from panelsub.numerics.estimate import Estimate
from panelsub.numerics.panel import Panel
from panelsub.panel import PanelData

from .results import AveragesRecord
from .sample import Sample
from .slopes import Regressions, as_linear, residuals


def conclude(
    sample: Sample, method: str, lags: int, options: FitOptions, notes: list[str]
) -> AveragesRecord:
    data, whole, panel = sample.data, sample.regressions[0], arrays_of(sample.data)
    estimates = [
        part.combined(method, options.cov_type != "nonparametric") for part in sample.regressions
    ]
    (params, moves), own = estimates[0], whole.own_slopes
    slopes = own if method == "mean_group" else np.broadcast_to(params, own.shape)
    resid, loadings = residuals(panel, sample.averages, slopes)
    estimate = Estimate(params=params[None], resid=resid)
    correction = None
    if len(estimates) > 1:
        correction = "jackknife"
        params, moves = (jackknifed(*values) for values in zip(*estimates, strict=True))
        own = jackknifed(*(part.own_slopes for part in sample.regressions))
    linear = as_linear(panel, sample.averages, resid, moves, method)
    if options.cov_type == "auto":
        # Given the averages the slopes are linear in the outcome, so the closed form stands in.
        inference = honest_inference(data, linear, params, None, options)
    else:
        inference = _named_inference(data, linear, params, method, options)
    inference = replace(inference, bias_correction=correction, bias_label=correction or "none")
    cautions = [*_cautions(data, sample, inference, method, estimate.params[0]), *sample.cautions]
    if method == "pooled":
        cautions += dependence_cautions(
            data, linear, loadings[:, data.n_own(True) :], inference, data.regressors, options
        )
    return AveragesRecord(
        title=_title(len(sample.averages) > 0, method),
        estimate=estimate,
        inference=without_lone_errors(inference),
        nobs=int(data.observed.sum()),
        df_resid=int(whole.freedom.sum()) - (own.size if method == "mean_group" else len(params)),
        set_aside=sample.set_aside,
        warnings=recorded(cautions),
        notes=notes,
        may_rest_on_one=bool(suspects(moves)),
        method=method,
        lags=lags,
        averages=sample.averages,
        loadings=loadings,
        entity_slopes=whole.own_slopes,
        entity_params=own,
        raw=sample.raw,
        entity_weights=whole.weights,
        entity_clusters=entity_clusters(data, options),
        speed_errors=_speed_errors(panel, whole, resid) if method == "mean_group" else None,
    )


def _speed_errors(panel: Panel, whole: Regressions, resid: np.ndarray) -> np.ndarray:
    """The standard error of the sum of the outcome's lags, in each entity's own regression."""
    lagged = panel.dynamics.lagged
    sums = panel.dynamics.terms[1:, 0][lagged].sum(axis=1)
    variances = ((resid * panel.root_weights) ** 2).sum(axis=1) / (whole.freedom - len(panel.x))
    return np.sqrt(variances * (whole.inverses[:, lagged][:, :, lagged] @ sums @ sums))


def usual_covariance(sample: Sample, asked: str | None) -> str:
    """Pesaran's covariance needs every entity's own slopes, so the default may be clustering."""
    lacking = ~np.all([part.has_slopes for part in sample.regressions], axis=0)
    if asked == "nonparametric" and lacking.any():
        raise InputError(
            "cov_type='nonparametric' needs every entity's own slopes, and "
            f"{sample.data.entities[lacking][0]} has too few periods or too little variation for "
            "them. Use cov_type='cluster'."
        )
    return asked or ("cluster" if lacking.any() else "nonparametric")


def _named_inference(
    data: PanelData, linear: LinearFit, params: np.ndarray, method: str, options: FitOptions
) -> Inference:
    clusters, kind = entity_clusters(data, options), options.cov_type
    count = int(clusters.max()) + 1
    # Clustering has no small-sample factor, as in plm.
    factor = 1 if kind == "cluster" and method == "pooled" else count / (count - 1)
    by = count if options.clusters else "entity"
    inference = Inference(
        params=params,
        cov=cluster_meat(linear.moves.T, [clusters]) * factor,
        cov_type=kind,
        cov_label=f"cluster ({by})" if kind == "cluster" else kind,
        use_t=options.use_t,
        n_clusters=count,
        named_clusters=bool(options.clusters),
        allows_for=(SERIAL_CORRELATION,),
    )
    return for_few_clusters(inference, Clustered(linear, clusters), freedom=False)


def _title(averages: bool, method: str) -> str:
    if averages:
        return "Common Correlated Effects"
    return "Mean Group" if method == "mean_group" else "Entity Fixed Effects"


def _jackknife_cautions(
    data: PanelData, sample: Sample, inference: Inference, uncorrected: np.ndarray
) -> Iterator[Caution]:
    """Part of the correction's noise comes from the factors, and so is not seen across entities."""
    column = data.outcome_terms[0]
    name, error = data.regressors[column], np.sqrt(inference.cov[column, column])
    move = abs(inference.params[column] - uncorrected[column])
    if np.median(sample.regressions[1].freedom) < VERY_SHORT_PANEL:
        yield ShortPanelWarning, (
            "The halves of the panel are too short for the jackknife to be reliable, so the "
            f"coefficient on {name} may still be biased. {FOR_SHORT_PANELS}"
        )  # fmt: skip
    elif len(sample.averages) and move > LARGE_CORRECTION * error > 0:
        yield LargeCorrectionWarning, (
            f"The jackknife moves {name} by {move / error:.1f} standard errors, and these "
            "intervals ignore what it may miss. Compare InteractiveEffectsModel with "
            "fit(cov_type='auto'), or PanelMixtureModel."
        )  # fmt: skip


def _cautions(
    data: PanelData, sample: Sample, inference: Inference, method: str, uncorrected: np.ndarray
) -> list[Caution]:
    cautions = list(few_cluster_cautions(data, inference, data.regressors))
    whole, bse = sample.regressions[0], np.sqrt(np.diag(inference.cov))
    n_entities = len(data.y)
    cautions += uncorrected_lag(data, inference)
    if data.outcome_terms and inference.bias_correction:
        cautions += _jackknife_cautions(data, sample, inference, uncorrected)

    if method == "mean_group":
        counts = np.full(len(bse), whole.weights.sum() ** 2 / (whole.weights**2).sum())
    else:
        bread = whole.summed().inverses[0]
        information = np.einsum("ab,nbc,ac->na", bread, whole.grams, bread, optimize=True)
        counts = 1 / ((information / information.sum(axis=0)) ** 2).sum(axis=0)
    counts = np.minimum(counts, inference.n_clusters or n_entities)
    if counts.min() < FEW_CLUSTERS and inference.freedom is None:
        message = (
            f"The standard error of {data.regressors[counts.argmin()]} rests on the equivalent of "
            f"{counts.min():.0f} {inference.units}, so the intervals may be too narrow. {USE_AUTO}"
        )
        cautions.append((FewClustersWarning, message))
    return cautions
