"""One fit from start to finish: structure, maximum, inference, assessment."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from panelsub._running import Runner
from panelsub.core.cautions import origin_cautions, recorded
from panelsub.core.intervals import (
    choice_note,
    for_few_clusters,
    honest_inference,
    with_added_variance,
    with_bootstrap,
    with_chosen_structure,
    without_lone_errors,
)
from panelsub.core.options import FitOptions, entity_clusters
from panelsub.core.record import (
    SERIAL_CORRELATION,
    WEAK_SERIAL_ERRORS,
    Inference,
    arrays_of,
)
from panelsub.exceptions import AbsorbedRegressorError, StructureError
from panelsub.inference.deletion import suspects
from panelsub.inference.half_samples import can_halve
from panelsub.inference.linear import Clustered
from panelsub.inference.sandwich import cluster_meat
from panelsub.likelihood import fitting
from panelsub.likelihood.describing import in_user_units, renumbered
from panelsub.likelihood.fitting import Assumptions, Fit
from panelsub.likelihood.inference.curvature import Curvature
from panelsub.likelihood.inference.gaps import has_gaps
from panelsub.numerics.estimate import GroupedEstimate
from panelsub.numerics.search import Controls
from panelsub.panel import PanelData
from panelsub.selection.automatic import structure_cautions, with_dims
from panelsub.selection.specification import (
    Specification,
    check_capacity,
    identified_problem,
    no_freedom_error,
)
from panelsub.structure.rivals import Rival, widened

from . import assessment, inference
from .inference import added_constant
from .limits import check_limits, check_outlying_entity
from .record import MixtureRecord, SearchRecord
from .structure import choose_structure


@dataclass(frozen=True, eq=False)
class MixtureSpecification:
    structure: Specification
    assumptions: Assumptions


@dataclass(frozen=True, eq=False, kw_only=True)
class Options(FitOptions):
    controls: Controls


def run(data: PanelData, spec: MixtureSpecification, options: Options) -> MixtureRecord:
    check_outlying_entity(data, spec.structure.effects)
    if spec.structure.is_complete:
        record = _conclude(data, spec.structure, spec.assumptions, options)
    else:
        record = _with_choice(data, spec, options)
    return replace(record, inference=without_lone_errors(record.inference))


def _with_choice(data: PanelData, spec: MixtureSpecification, options: Options) -> MixtureRecord:
    choice = choose_structure(data, spec.structure, options)
    record = _conclude(data, choice.spec, spec.assumptions, options)
    rivals = _refitted(data, spec, choice.rivals, record, options)
    cov = record.inference.cov
    cautions = [*choice.cautions, *structure_cautions(data, rivals, cov, True)]
    spread = with_chosen_structure(record.inference, widened(np.zeros(cov.shape), rivals))
    return replace(
        record,
        inference=spread,
        selection=choice.table,
        warnings=[*record.warnings, *recorded(cautions)],
        notes=[choice_note(spread), *choice.notes, *record.notes],
    )


def _refitted(
    data: PanelData,
    spec: MixtureSpecification,
    rivals: list[Rival],
    record: MixtureRecord,
    options: Options,
) -> list[Rival]:
    """The rival structures, each climbed once from the fit's slopes.

    Choosing the errors takes many climbs, so a rival with groups keeps those of the fit.
    """
    params, form = record.estimate.params[0], record.form
    brief = replace(options, controls=Controls(n_starts=1, start_params=params), runner=Runner())
    kept = Assumptions(form.errors, form.group_variances, form.t_tails)
    result = []
    with options.runner.bar("Fitting rival structures", len(rivals)) as advance:
        for rival in rivals:
            assumptions = kept if len(rival.dims) > 1 else spec.assumptions
            # A rival that fits the outcome exactly has no maximum to compare.
            with suppress(StructureError):
                fit = _maximum(data, with_dims(spec.structure, rival.dims), assumptions, brief)
                result.append(replace(rival, shift=fit.params - params))
            advance()
    return result


def _maximum(
    data: PanelData, spec: Specification, assumptions: Assumptions, options: Options
) -> Fit:
    structure, (known, labels) = spec.structure(), spec.known(data)
    check_limits(data, structure, known)
    check_capacity(data, structure, known, labels)
    identified_problem(data, structure.effects, known)
    return fitting.fit(
        arrays_of(data), structure, assumptions,
        options.controls, options.rng, options.runner, known,
    )  # fmt: skip


def _conclude(
    data: PanelData, spec: Specification, assumptions: Assumptions, options: Options
) -> MixtureRecord:
    fit = _maximum(data, spec, assumptions, options)
    with options.runner.bar("Finishing the likelihood") as tick:
        return _record(
            data, spec, assumptions, options, *fit.finished(options.controls, tick), tick
        )


def _record(
    data: PanelData,
    spec: Specification,
    assumptions: Assumptions,
    options: Options,
    fit: Fit,
    curvature: Curvature,
    tick: Callable[[], None],
) -> MixtureRecord:
    best, nobs = fit.maximum, int(data.observed.sum())
    spent = best.form.n_parameters + (len(data.y) if best.form.levels == "free" else 0)
    if spent >= nobs:
        raise no_freedom_error(spent, nobs)
    if (unidentified := curvature.unidentified(fit.scaling.matrix)).any():
        raise AbsorbedRegressorError(
            f"The factors and effects can take the place of "
            f"{data.regressors[int(unidentified.argmax())]}, so its coefficient is not "
            "identified. Drop it, or use fewer factors."
        )
    exogenous = np.setdiff1d(np.arange(len(data.x)), data.dynamics.in_levels().past)
    sandwich = inference.sandwich(
        fit, curvature, exogenous, options.bias_correction is not None, tick
    )
    described, labels = in_user_units(fit), spec.known(data)[1]
    spread, notes = _inference(data, fit, described.estimate, sandwich, options), []
    if assumptions.errors is None and best.form.errors == "white" and data.outcome_terms:
        added = inference.weak_serial_variance(fit)
        if added.any():
            spread = with_added_variance(spread, added, WEAK_SERIAL_ERRORS)
            notes.append(
                "The errors may have a serial correlation too weak to be chosen, and the intervals "
                "allow for that. Compare the fits with errors='white' and errors='ma1'."
            )
    form, vector = renumbered(best.form, best.vector, described.groups)
    record = MixtureRecord(
        title="Mixture of Factor Models",
        structure=replace(spec.structure(), dims=form.dims),
        known_labels=None if labels is None else labels[described.groups],
        estimate=described.estimate,
        inference=spread,
        nobs=nobs,
        df_resid=nobs - spent,
        set_aside=data.entities[:0],
        converged=best.converged and sandwich.converged,
        llf=described.llf,
        probabilities=described.probabilities,
        variances=described.variances,
        errors_chosen=assumptions.errors is None,
        search=_search_record(fit),
        tested=sandwich.tested,
        lead_statistics=sandwich.exogeneity.each,
        exogeneity_statistic=sandwich.exogeneity.statistic,
        exogeneity_df=sandwich.exogeneity.df,
        form=form,
        vector=vector,
        scaling=fit.scaling,
        history=fit.history,
        may_rest_on_one=bool(suspects(sandwich.moves)),
    )
    step = fit.scaling.matrix @ curvature.held_back()
    held = (step**2 > np.diag(spread.cov)) & best.converged
    cautions = [
        *assessment.cautions(data, record, fit, held, sandwich.floored),
        *origin_cautions(spread, sandwich.moves, added_constant(fit, curvature), data.regressors),
    ]
    if data.transformed_lags and has_gaps(fit.panel):
        name = data.regressors[data.transformed_lags[0]]
        notes.append(f"The bias that gaps cause is corrected for plain lags, but not for {name}.")
    if form.crowded_columns.size:
        notes.append(
            "Several slopes describe the same entities, so a penalty draws those entities' mean "
            "loadings toward the others'."
        )
    withheld = held | sandwich.floored
    spread = replace(spread, cov=np.where(withheld | withheld[:, None], np.nan, spread.cov))
    return replace(record, inference=spread, warnings=recorded(cautions), notes=notes)


def _inference(
    data: PanelData,
    fit: Fit,
    estimate: GroupedEstimate,
    sandwich: inference.Sandwich,
    options: Options,
) -> Inference:
    form, corrected = fit.maximum.form, sandwich.corrected
    params = fit.params if corrected is None else corrected
    if not len(params):
        return _named_inference(data, fit, params, sandwich, options)
    linear = inference.as_linear(fit, sandwich.moves, arrays_of(data), estimate)
    if options.cov_type == "auto":
        refit_on = partial(inference.SubsetFits, fit, estimate.labels, corrected is not None)
        # With one maximum and no groups to find, halves give what the sandwich does.
        is_smooth = not form.estimates_groups and len(fit.maxima.contenders) == 1
        # Each period has a variance to estimate too.
        halves = can_halve(estimate.labels, max(form.dims) + form.time_effects + 1)
        result = honest_inference(
            data, linear, params, None if is_smooth else refit_on, options,
            estimated_groups=form.estimates_groups, halves=halves,
        )  # fmt: skip
    else:
        result = _named_inference(data, fit, params, sandwich, options)
        clustered = Clustered(linear, entity_clusters(data, options))
        result = for_few_clusters(result, clustered, freedom=True)
    if corrected is None:
        return result
    return replace(result, bias_correction="analytic", bias_label="for gaps")


def _named_inference(
    data: PanelData, fit: Fit, params: np.ndarray, sandwich: inference.Sandwich, options: Options
) -> Inference:
    clusters = entity_clusters(data, options)
    count, regrouped = int(clusters.max()) + 1, fit.maximum.form.estimates_groups
    result = Inference(
        params=params,
        cov=cluster_meat(sandwich.moves.T, [clusters[fit.order]]),
        cov_type=options.cov_type,
        cov_label=f"cluster ({count})" if options.clusters else "sandwich by entity",
        use_t=options.use_t,
        n_clusters=count,
        named_clusters=bool(options.clusters),
        allows_for=(SERIAL_CORRELATION,),
    )
    if options.cov_type != "bootstrap":
        return result
    draws = inference.resample(fit, sandwich.corrected is not None, clusters, options)
    agreed = draws.agreement[np.argsort(fit.order)] if regrouped else None
    return replace(with_bootstrap(result, draws, regrouped), agreement=agreed)


def _search_record(fit: Fit) -> SearchRecord:
    maxima = fit.maxima
    others = [fit.scaling.to_user(other.parameters.slopes) for other in maxima.fits[1:]]
    return SearchRecord(
        shortfalls=np.array([maxima.best.value - other.value for other in maxima.fits]),
        params=np.array([fit.params, *others]),
        counts=np.array(maxima.counts),
        n_starts=maxima.n_starts,
        settled=maxima.is_settled,
        searched_entities=fit.searched_entities,
    )
