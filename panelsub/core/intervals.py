"""``cov_type="auto"`` for every estimator, and what any clustered fit says of few clusters."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from panelsub._messages import Caution, listing
from panelsub._thresholds import FEW_CLUSTERS, FEWEST_DEGREES, STRICT_LEVEL, TOO_NARROW
from panelsub.exceptions import CrossDependenceWarning, FewClustersWarning
from panelsub.inference.contrasts import LoneDirections
from panelsub.inference.half_samples import Refit, resample, sampled_rows
from panelsub.inference.linear import Clustered, LinearFit
from panelsub.inference.resampling import Draws
from panelsub.inference.sandwich import cross_dependence_pvalues
from panelsub.inference.selection_bias import selection_bias
from panelsub.numerics.estimate import GroupedEstimate
from panelsub.numerics.structure import Structure
from panelsub.panel import PanelData

from .options import FitOptions, entity_clusters
from .record import (
    CHOSEN_STRUCTURE,
    ESTIMATED_GROUPS,
    SELECTED_GROUPS,
    SERIAL_CORRELATION,
    Inference,
)

USE_AUTO = "Use fit(cov_type='auto')."


def honest_inference(
    data: PanelData,
    fit: LinearFit,
    params: np.ndarray,
    refit_on: Callable[[np.ndarray], Refit] | None,
    options: FitOptions,
    *,
    estimated_groups: bool = False,
    halves: bool = True,
) -> Inference:
    """The half-sample covariance of ``params``. ``refit_on`` is None for a linear estimator."""
    found = resample(
        Clustered(fit, entity_clusters(data, options)), params, refit_on,
        options.resampling_rng(0), options.runner, n_splits=options.given_draws,
        stratified=not estimated_groups, halves=halves,
    )  # fmt: skip
    count, refitted = found.freedom.n_clusters, found.method != "linear"
    label = f"{found.method} ({len(found.deviations)})" if refitted else f"cluster ({count})"
    regrouped = estimated_groups and refitted
    return Inference(
        params=params,
        cov=found.cov,
        cov_type="auto",
        cov_label=f"auto: {label}",
        use_t=True,
        n_clusters=count,
        named_clusters=bool(options.clusters),
        draws={"entities": params + found.deviations} if refitted else {},
        agreement=found.agreement if regrouped else None,
        resampling=found.method,
        allows_for=(SERIAL_CORRELATION, *[ESTIMATED_GROUPS] * regrouped),
        freedom=found.freedom,
        lone=found.lone,
    )


def with_bootstrap(inference: Inference, draws: Draws, regrouped: bool) -> Inference:
    """Use the covariance of the slopes over resampled entities (Kapetanios 2008).

    ``regrouped`` says that each draw estimated the groups again.
    """
    return replace(
        inference,
        cov=draws.covariance(),
        cov_type="bootstrap",
        cov_label=f"bootstrap ({len(draws.params)} draws)",
        draws={"entities": draws.params},
        allows_for=(SERIAL_CORRELATION, *[ESTIMATED_GROUPS] * regrouped),
    )


def with_added_variance(inference: Inference, added: np.ndarray, reason: str) -> Inference:
    """Add a mean squared error that refitting cannot see, and record why."""
    return replace(inference, cov=inference.cov + added, allows_for=(*inference.allows_for, reason))


def with_chosen_structure(inference: Inference, spread: np.ndarray) -> Inference:
    """Add the slopes' spread over the plausible structures, and say so in the label."""
    label = f"{inference.cov_label}, with selection"
    return replace(with_added_variance(inference, spread, CHOSEN_STRUCTURE), cov_label=label)


def choice_note(inference: Inference) -> str:
    allowed = CHOSEN_STRUCTURE in inference.allows_for
    return (
        "The structure was chosen from the data, by the likelihood of held-out entities (see "
        f".selection); the intervals {'allow for the choice' if allowed else 'take it as given'}."
    )


def rival_remedy(inference: Inference) -> str:
    """What a warning of a rival optimum says of the intervals."""
    if inference.resampling in ("half-samples", "jackknife"):
        return "The intervals allow for it, as far as the refits move between the two."
    return f"The intervals ignore it. {USE_AUTO}"


def with_selection_bias(
    inference: Inference,
    fit: LinearFit,
    structure: Structure,
    estimate: GroupedEstimate,
    options: FitOptions,
) -> Inference:
    """For the slopes of estimated groups: add the square of the bias that choosing them causes."""
    rng = options.resampling_rng(2)
    bias = selection_bias(fit.panel, structure, estimate, sampled_rows(fit), rng)
    return with_added_variance(inference, np.outer(bias, bias), SELECTED_GROUPS)


def for_few_clusters(inference: Inference, linear: Clustered, freedom: bool) -> Inference:
    """For a clustered covariance given by name: find the slopes that rest on one cluster.

    With ``freedom``, tests also take each contrast's degrees of freedom once some slope has few.
    """
    inference = replace(inference, lone=linear.lone_directions(inference.cov))
    degrees = linear.freedom()
    slopes = np.eye(len(inference.params))
    if freedom and any(degrees.of(slope) < FEW_CLUSTERS - 1 for slope in slopes):
        return replace(inference, freedom=degrees, use_t=True)
    return inference


def without_lone_errors(inference: Inference) -> Inference:
    """The last step of every fit: a slope that rests on one cluster has no standard error."""
    if inference.lone is None:
        return inference
    cov = inference.cov
    alone = np.asarray(inference.lone.involved(np.eye(len(cov))).any(axis=1))
    lone = replace(inference.lone, cov=cov)
    return replace(inference, cov=np.where(alone | alone[:, None], np.nan, cov), lone=lone)


def few_cluster_cautions(
    data: PanelData, inference: Inference, names: Sequence[str]
) -> Iterator[Caution]:
    slopes, labels = np.eye(len(names)), np.array(names)
    usable = ~np.isnan(inference.params)
    if inference.lone is not None:
        alone = inference.lone.involved(slopes).any(axis=1) & usable
        usable &= ~alone
        yield FewClustersWarning, _lone_message(data, inference, inference.lone, labels[alone])
    if inference.freedom is None:
        return
    is_auto = inference.cov_type == "auto"
    degrees = np.array([inference.freedom.of(slope) for slope in slopes])
    if (thin := usable & (degrees < (FEWEST_DEGREES if is_auto else FEW_CLUSTERS - 1))).any():
        remedy = "Only more of them can make it reliable." if is_auto else USE_AUTO
        yield FewClustersWarning, (
            f"In effect only {degrees[thin].min() + 1:.0f} {inference.units} inform "
            f"{listing(labels[thin])}, so the standard error is rough. The tests use Student's t "
            f"with the few degrees of freedom that this leaves. {remedy}"
        )  # fmt: skip


def _lone_message(
    data: PanelData, inference: Inference, lone: LoneDirections, names: np.ndarray
) -> str:
    owners = listing(data.entities[np.unique(lone.owners)])
    source = f"one cluster (that of {owners})" if inference.named_clusters else f"{owners} alone"
    return (
        f"There is no standard error or p-value for {listing(names)}, because the estimate rests "
        f"on {source}, and cannot be told from that one's own errors. Use .test_placebo() to "
        "compare it with the others."
    )


def dependence_cautions(
    data: PanelData,
    fit: LinearFit,
    loadings: np.ndarray,
    inference: Inference,
    names: Sequence[str],
    options: FitOptions,
) -> list[Caution]:
    """The first of the two warnings below that applies, for a model without time effects."""
    clusters = entity_clusters(data, options)
    found = list(cross_dependence_cautions(fit.cell_moves(), clusters, inference, names))
    return found or list(
        common_movement_cautions(fit.resid, loadings, lambda: fit, clusters, names)
    )


def common_movement_cautions(
    resid: np.ndarray,
    loadings: np.ndarray,
    fit: Callable[[], LinearFit],
    clusters: np.ndarray,
    names: Sequence[str],
) -> Iterator[Caution]:
    """For a model without time effects: whether errors and a regressor both move in step.

    That is Moulton's (1990) problem. The panel then holds one path of each, however many entities
    it has. Both are measured along the part of a constant that the ``(N, m)`` loadings leave.
    """
    along = 1 - loadings @ np.linalg.lstsq(loadings, np.ones(len(resid)), rcond=None)[0]
    if along @ along < 1e-12:
        return
    if cross_dependence_pvalues(along[:, None] * resid[None], clusters)[0] > STRICT_LEVEL:
        return
    linear = fit()
    regressors = np.tensordot(linear.to_user, linear.regressors, axes=1)
    pvalues = cross_dependence_pvalues(along[:, None] * regressors, clusters)
    if (common := pvalues < STRICT_LEVEL / len(pvalues)).any():
        yield CrossDependenceWarning, (
            f"The errors and {listing(np.array(names)[common])} both have movements that all the "
            "entities share, such as a trend, which can pass for an effect. Use a model with "
            "time_effects=True, such as PanelSubspaceModel."
        )  # fmt: skip


def cross_dependence_cautions(
    scores: np.ndarray, clusters: np.ndarray, inference: Inference, names: Sequence[str]
) -> Iterator[Caution]:
    """``scores`` holds each cell's ``(p, N, T)`` move of the slopes."""
    by_period = (scores.sum(axis=1) ** 2).sum(axis=1)
    variances = np.diag(inference.cov)
    ratios = np.sqrt(by_period / np.where(variances > 0, variances, np.inf))
    if ratios.max() > TOO_NARROW:
        ratios *= cross_dependence_pvalues(scores, clusters) < STRICT_LEVEL / len(scores)
    if ratios.max() > TOO_NARROW:
        yield CrossDependenceWarning, (
            f"The errors move together across entities, so the standard error of "
            f"{names[ratios.argmax()]} is too small, by a factor of about {ratios.max():.1f}. Add "
            "time effects or factors, or in a long panel use least squares with "
            "cov_type='driscoll-kraay'."
        )  # fmt: skip
