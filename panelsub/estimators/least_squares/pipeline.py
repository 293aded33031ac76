"""One fit from start to finish: sample, structure, estimate, inference, assessment."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from panelsub._messages import Caution
from panelsub.core.cautions import recorded, set_aside_cautions
from panelsub.core.intervals import choice_note, with_chosen_structure, without_lone_errors
from panelsub.core.options import cluster_codes, with_cluster_labels
from panelsub.core.record import arrays_of, slope_names
from panelsub.exceptions import (
    AbsorbedRegressorError,
    ConvergenceWarning,
    WeakFactorWarning,
)
from panelsub.inference.deletion import suspects
from panelsub.panel import PanelData
from panelsub.selection.automatic import choose, structure_cautions
from panelsub.selection.specification import (
    Specification,
    check_capacity,
    explain_redundancy,
    identified_problem,
    no_freedom_error,
)
from panelsub.structure.rivals import Rival, widened
from panelsub.subspace.engine.solution import Solution
from panelsub.subspace.fragility import slopes_run_away
from panelsub.subspace.linearisation import Linearisation
from panelsub.subspace.search import fitting
from panelsub.subspace.search.fitting import SearchReport
from panelsub.subspace.search.gpca_fit import fit_by_gpca

from .debiased import debias, with_room_for_weak_factors
from .inference import fit_warnings as checks
from .inference import weak_factors
from .inference.assessment import Assessment
from .inference.named import analytic_terms, infer
from .options import Options
from .record import LeastSquaresRecord


@dataclass(eq=False)
class Estimated:
    """A least-squares fit that awaits its inference."""

    data: PanelData
    solution: Solution
    search: SearchReport
    known_labels: pd.Index | None
    set_aside: pd.Index
    selection: pd.DataFrame | None = None
    cautions: list[Caution] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    # Other structures that fit about as well; None if there was no choice, or they are unknown.
    rivals: tuple[Rival, ...] | None = None


def estimate(data: PanelData, spec: Specification, options: Options, criterion: str) -> Estimated:
    data = with_cluster_labels(data, options, scores_by_cell=True)
    cautions: list[Caution] = []
    notes: list[str] = []
    warm = table = rivals = None
    asked = spec
    if not spec.is_complete:
        chosen = choose(data, spec, criterion, options.rng, options.runner)
        spec, warm, rivals = chosen.spec, chosen.warm, chosen.rivals
        table, cautions = chosen.selection.table, chosen.cautions
        notes = list(chosen.notes)
    if options.method == "debiased":
        spec = with_room_for_weak_factors(data, asked, spec)
        warm = rivals = None  # They belong to the structure that was chosen, not to its bound.
    structure = spec.structure()
    data, set_aside = _without_short_entities(data, spec)
    if len(set_aside):
        warm = None
        cautions += set_aside_cautions(set_aside)
    known, labels = spec.known(data)
    check_capacity(data, structure, known, labels)
    problem = identified_problem(data, structure.effects, known)
    controls = options.controls_for(data)
    if options.method == "gpca":
        solution, search = fit_by_gpca(problem, structure, controls, known)
    else:
        with options.runner.bar("Searching") as tick:
            solution, search = fitting.fit(
                problem, structure, controls, options.rng, known, warm, tick
            )
    solution = solution.largest_first(ties_by_label=known is not None)
    if known is not None and labels is not None:
        labels = labels[known[np.unique(solution.labels, return_index=True)[1]]]
    return Estimated(data, solution, search, labels, set_aside, table, cautions, notes, rivals)


def linearise(estimated: Estimated) -> Linearisation:
    """Refuses a fit that leaves no residual freedom, or no variation in some regressor."""
    data, solution = estimated.data, estimated.solution
    fit = Linearisation(solution)
    if fit.df_resid <= 0:
        raise no_freedom_error(fit.parameters.total, fit.nobs)
    # The user did not pick estimated groups, so one without variation is no fault in their model.
    by_group = fit.free.reshape(len(solution.batch.slopes[0]), -1)
    excused = estimated.known_labels is None and not by_group.all(axis=0).any()
    if not fit.is_identified() and not slopes_run_away(fit) and not excused:
        explain_redundancy(data, solution.structure.effects, solution.labels)
        name = slope_names(data.regressors, solution.structure)[fit.least_identified()]
        remedy = "Drop it" if by_group.all(axis=0).any() else "Set group_slopes=False"
        remedy = data.entity_slope_advice(name) or f"{remedy}, or use fewer groups or factors."
        raise AbsorbedRegressorError(
            f"The groups' factors and effects leave {name} no variation, so its coefficient is "
            f"not identified. {remedy}"
        )
    return fit


def conclude(estimated: Estimated, options: Options, title: str) -> LeastSquaresRecord:
    data, solution = estimated.data, estimated.solution
    fit = linearise(estimated)
    panel, clusters = arrays_of(data), cluster_codes(data, options)
    case = Assessment(
        panel=panel,
        fit=fit,
        clusters=clusters,
        known=estimated.known_labels is not None,
        has_outcome_past=bool(data.outcome_terms),
        plain_lags=not data.transformed_lags,
        analytic=analytic_terms(panel, options, clusters, not data.transformed_lags),
    )
    bounds = guard = correction = None
    converged = solution.converged
    if options.method == "debiased":
        inference, bounds, settled = debias(data, case, options)
        converged &= settled
    else:
        inference, correction = infer(data, case, options)
    allows_for_choice = inference.resampling is not None and estimated.rivals is not None
    rivals = estimated.rivals or ()
    doubts = list(structure_cautions(data, rivals, inference.cov, allows_for_choice))
    if allows_for_choice:
        inference = with_chosen_structure(inference, widened(0 * inference.cov, rivals))
    # Inference after a penalty takes the model as given, and its slopes are not least squares'.
    test = None if options.penalised else weak_factors.screened_test(case)
    plain = inference.params if bounds is None else solution.params - case.analytic_bias
    is_automatic = estimated.selection is not None and inference.resampling is not None
    if is_automatic and bounds is None and not options.penalised:
        inference, guard = weak_factors.guarded(case, inference)
    record = LeastSquaresRecord(
        title=title,
        method=options.method,
        structure=solution.structure,
        known_labels=estimated.known_labels,
        theorem4_cov=case.theorem4_cov,
        inference=without_lone_errors(inference),
        estimate=case.estimate,
        search=estimated.search,
        ssr=fit.ssr * solution.ssr_unit,
        distances=solution.distances.T * solution.ssr_unit,
        nobs=fit.nobs,
        df_resid=fit.df_resid,
        converged=converged,
        set_aside=estimated.set_aside,
        selection=estimated.selection,
        weak_factors=test,
        guard=guard,
        bias_bounds=bounds,
        may_rest_on_one=bool(suspects(fit.moves)),
    )
    cautions = [*checks.cautions(data, record, case, options), *estimated.cautions, *doubts]
    if bounds is not None:
        # The debiased estimator expects its last factors to be weak, or absent.
        cautions = [caution for caution in cautions if caution[0] is not WeakFactorWarning]
    cautions += weak_factors.cautions(data, record, plain)
    if correction is not None and not correction.converged:
        message = "A half of the jackknife did not converge. Try bias_correction='bootstrap'."
        cautions.append((ConvergenceWarning, message))
    chosen = [] if estimated.selection is None else [choice_note(inference)]
    return replace(
        record,
        warnings=recorded(cautions),
        notes=[*chosen, *estimated.notes, *checks.notes(data, record, case)],
    )


def _without_short_entities(data: PanelData, spec: Specification) -> tuple[PanelData, pd.Index]:
    """An entity with no more periods than loadings fits every group exactly."""
    structure, known = spec.structure(), spec.known(data)[0]
    ranks = np.array(structure.ranks)
    needed = ranks.max() if known is None else ranks[known]
    counts = np.count_nonzero(~np.isnan(data.y), axis=1)
    classified = known is None and structure.n_groups > 1
    short = (counts <= needed + data.n_own(structure.effects.entity)) & (classified | (needed > 0))
    if not short.any():
        return data, data.entities[:0]
    cells = np.broadcast_to(short[:, None], data.y.shape)
    return data.without(cells, "entity with too few periods"), data.entities[short]
