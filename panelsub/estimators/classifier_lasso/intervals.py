"""The bias correction and the covariance that the user asked for."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from panelsub.core.intervals import (
    for_few_clusters,
    honest_inference,
    with_bootstrap,
    with_selection_bias,
)
from panelsub.core.options import FitOptions, entity_clusters
from panelsub.core.record import SERIAL_CORRELATION, Inference
from panelsub.inference.half_samples import can_halve
from panelsub.inference.linear import Clustered, LinearFit
from panelsub.inference.resampling import ResampledEntities, bootstrap
from panelsub.inference.sandwich import bartlett_meat, cluster_meat
from panelsub.numerics.estimate import GroupedEstimate
from panelsub.numerics.structure import Structure
from panelsub.panel import PanelData

from .search import Procedure
from .uncertainty import Reclassifier, SubsetFits


@dataclass(frozen=True, eq=False, kw_only=True)
class Options(FitOptions):
    procedure: Procedure


def infer(
    data: PanelData,
    linear: LinearFit,
    structure: Structure,
    estimate: GroupedEstimate,
    params: np.ndarray,
    penalties: tuple[float | None, float],
    options: Options,
) -> Inference:
    """``penalties`` are the one that the user gave, if any, and the one that the fit used."""
    panel, corrects = linear.panel, options.procedure.corrects
    grouped, n_factors = structure.n_groups > 1, structure.dims[0]
    if options.cov_type == "auto":
        refit_on = partial(SubsetFits, panel, estimate, penalties[1], options.procedure)
        inference = honest_inference(
            data, linear, params.ravel(), refit_on if grouped or n_factors or corrects else None,
            options, estimated_groups=grouped, halves=can_halve(estimate.labels, max(n_factors, 1)),
        )  # fmt: skip
        if grouped:
            inference = with_selection_bias(inference, linear, structure, estimate, options)
    else:
        refit = Reclassifier(estimate, penalties[0], options.procedure)
        inference = _named_inference(data, linear, params.ravel(), refit, options)
    name = "jackknife" if corrects else None
    return replace(inference, bias_correction=name, bias_label=name or "none")


def _named_inference(
    data: PanelData, linear: LinearFit, params: np.ndarray, refit: Reclassifier, options: Options
) -> Inference:
    panel, clusters = linear.panel, entity_clusters(data, options)
    count = int(clusters.max()) + 1
    inference = Inference(
        params=params,
        cov=_clustered(linear, clusters),
        cov_type=options.cov_type,
        cov_label=f"cluster ({count if options.clusters else 'entity'})",
        use_t=options.use_t,
        n_clusters=count,
        named_clusters=bool(options.clusters),
        allows_for=(SERIAL_CORRELATION,),
    )
    if options.cov_type == "HAC":
        usual = int(np.ceil((panel.observed.sum() / len(panel.y)) ** 0.25)) - 1
        maxlags = usual if options.maxlags is None else options.maxlags
        cov = bartlett_meat(linear.cell_moves().swapaxes(1, 2), panel, maxlags)
        return replace(inference, cov=cov, cov_label=f"HAC (maxlags {maxlags})", n_clusters=None)
    if options.cov_type == "bootstrap":
        scheme = ResampledEntities(panel, clusters, 0 * clusters)
        draws = bootstrap(scheme, refit, len(params), options.n_boot, options.rng, options.runner)
        inference = replace(with_bootstrap(inference, draws, True), agreement=draws.agreement)
    return for_few_clusters(inference, Clustered(linear, clusters), freedom=True)


def _clustered(linear: LinearFit, clusters: np.ndarray) -> np.ndarray:
    """A group's slopes rest on its own clusters, so the small-sample factor counts those."""
    counts = np.bincount(np.unique([linear.labels, clusters], axis=1)[0])[linear.labels]
    return cluster_meat(linear.moves.T * np.sqrt(counts / np.maximum(counts - 1, 1)), [clusters])
