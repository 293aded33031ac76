"""One fit from start to finish: the sample, the groups, the inference and the warnings."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from panelsub._messages import Caution, listing
from panelsub._thresholds import DOUBTFUL_SHARE_BY_SLOPES, MOST_LASSO_GROUPS, USUAL_LEVEL
from panelsub.core.cautions import failed_draws, recorded, set_aside_cautions, uncorrected_lag
from panelsub.core.intervals import (
    USE_AUTO,
    dependence_cautions,
    few_cluster_cautions,
    without_lone_errors,
)
from panelsub.core.record import ESTIMATED_GROUPS, SELECTED_GROUPS, arrays_of, slope_names
from panelsub.diagnostics.procedures import NotValid, Settings, slope_homogeneity
from panelsub.exceptions import (
    AbsorbedRegressorError,
    CollinearityError,
    ConvergenceWarning,
    FragileFitWarning,
    SelectionWarning,
    StructureError,
)
from panelsub.inference.deletion import suspects
from panelsub.numerics.estimate import GroupedEstimate
from panelsub.numerics.labels import largest_first
from panelsub.numerics.panel import Panel
from panelsub.numerics.structure import Effects, Structure
from panelsub.panel import PanelData

from .inference import Options, as_linear, doubtful_share, in_user_units, infer, reported_params
from .moments import Moments, Within
from .results import LassoRecord
from .search import Candidates, PostLasso, best_of, post_lasso, search
from .ungrouped import with_common_slopes

_CHECKING_DRAWS = 99


@dataclass(frozen=True)
class Specification:
    """None stands for "auto"."""

    n_groups: int | None
    n_factors: int
    penalty: float | None


def fit_groups(
    given: PanelData, spec: Specification, options: Options
) -> tuple[PanelData, LassoRecord]:
    data = _without_short_entities(given, spec)
    panel, r = arrays_of(data), spec.n_factors
    within = Within.of(panel)
    _check_regressors(data, within)
    found = search(
        within, spec.n_groups, r, spec.penalty, options.procedure, options.rng, options.runner
    )
    chosen, notes = (found[0], []) if spec.n_groups else _choose(data, within, found, options)
    n_groups, best = chosen.n_groups, chosen.best
    if np.isinf(chosen.ssr[best]):
        raise _no_groups_error(n_groups, r, options.procedure.corrects)
    fit, estimate = _post_lasso(panel, within, chosen)
    labels, penalty = estimate.labels, float(chosen.penalties[best])
    n_entities, n_periods = panel.y.shape
    spent = estimate.params.size + n_entities * (1 + r) + r * (n_periods - 1 - r)
    if spent >= within.nobs:
        raise StructureError(
            f"The model has {spent} parameters for {within.nobs} observations. Use fewer factors."
        )
    structure = Structure((r,) * n_groups, None, Effects(entity=True, group_slopes=True))
    linear = as_linear(panel, within, estimate)
    params = reported_params(fit, labels[None], options.procedure)[0]
    inference = infer(data, linear, structure, estimate, params, (spec.penalty, penalty), options)
    record = LassoRecord(
        title="Classifier-Lasso",
        estimate=estimate,
        inference=without_lone_errors(inference),
        structure=structure,
        may_rest_on_one=bool(suspects(linear.moves)),
        nobs=within.nobs,
        df_resid=within.nobs - spent,
        set_aside=given.entities[~given.entities.isin(data.entities)],
        converged=bool(chosen.converged[best]) and fit.converged,
        penalty=penalty if n_groups > 1 else None,
        selection=_selection(found, within) if None in (spec.n_groups, spec.penalty) else None,
    )
    names = slope_names(data.regressors, structure)
    cautions = [
        *few_cluster_cautions(data, inference, names),
        *dependence_cautions(data, linear, estimate.loadings, inference, names, options),
        *_cautions(data, spec, record),
    ]
    if n_groups > 1:
        cautions[:0] = _doubts(data, record, doubtful_share(fit, labels), options)
    return data, replace(
        record,
        warnings=recorded(cautions),
        notes=notes,
    )


def _post_lasso(
    panel: Panel, within: Within, found: Candidates
) -> tuple[PostLasso, GroupedEstimate]:
    """The fit to the best of these groups, which are numbered from the largest down."""
    labels, n_groups = found.labels[found.best], found.n_groups
    labels = np.argsort(largest_first(labels, n_groups, ties_by_label=False))[labels]
    fit = post_lasso(Moments(within, found.factors[[found.best]]), labels[None], n_groups)
    return fit, in_user_units(panel, fit, labels)


def _choose(
    data: PanelData, within: Within, found: list[Candidates], options: Options
) -> tuple[Candidates, list[str]]:
    """The criterion's choice, unless the slopes show no sign of differing at all.

    In a short panel, or with serial correlation, the criterion nearly always splits pure noise.
    """
    best, single = best_of(found), found[0]
    if best is not single and np.isfinite(single.ssr[0]):
        estimate = _post_lasso(arrays_of(data), within, single)[1]
        pvalue = _common_slopes_pvalue(data, estimate, options, robust=False)
        if pvalue > 2 * USUAL_LEVEL:
            return single, [
                f"The information criterion prefers {best.n_groups} groups (see .selection), but "
                f"noise alone could make the entities' slopes differ this much (p = {pvalue:.2f}), "
                f"so one group was fitted. Pass n_groups={best.n_groups} to see them."
            ]
    return best, ["The number of groups was chosen from the data (see .selection)."]


def _common_slopes_pvalue(
    data: PanelData, estimate: GroupedEstimate, options: Options, robust: bool
) -> float:
    """After Bai's estimator, started from this one. NaN if the test is not valid for the panel."""
    awkward = data.regressors[data.transformed_lags[0]] if data.transformed_lags else None
    settings = Settings(_CHECKING_DRAWS, options.rng, options.runner, awkward)
    common = with_common_slopes(arrays_of(data), estimate, options.rng)
    try:
        return slope_homogeneity(common, settings, robust).pvalue
    except NotValid:
        return np.nan


def _without_short_entities(data: PanelData, spec: Specification) -> PanelData:
    """An entity that its own slopes fit exactly says nothing about its group."""
    needed = len(data.x) + spec.n_factors + 2
    short = data.observed.sum(axis=1) < needed
    fewest = max(2 * (spec.n_groups or 1), spec.n_factors + 2)
    if (~short).sum() < fewest:
        raise StructureError(
            f"The model needs {fewest} entities with at least {needed} periods each, and there "
            f"are {(~short).sum()}. Use fewer groups, factors or regressors."
        )
    cells = np.broadcast_to(short[:, None], data.y.shape)
    return data.without(cells, "entity with too few periods")


def _check_regressors(data: PanelData, within: Within) -> None:
    products = within.products.sum(axis=0)[1:, 1:] / within.nobs
    for a, name in enumerate(data.regressors):
        spread = within.scales[1 + a] * np.sqrt(products[a, a])
        if spread <= 1e-11 * np.nanmax(np.abs(data.x[a])):
            raise AbsorbedRegressorError(
                f"The regressor {name} is absorbed by the entity effects, which this model always "
                "has, so its coefficient is not identified. Drop it."
            )
        mix = np.linalg.solve(products[:a, :a], products[:a, a])
        if products[a, a] - mix @ products[:a, a] < 1e-10:
            partners = listing(data.regressors[b] for b in np.flatnonzero(np.abs(mix) > 1e-5))
            raise CollinearityError(
                f"The regressor {name} is collinear with {partners}, given the entity effects, so "
                "its coefficient is not identified. Drop it."
            )


def _no_groups_error(n_groups: int, n_factors: int, corrects: bool) -> StructureError:
    if corrects:
        return StructureError(
            "In the whole panel or one half of the periods, some group does not determine its "
            "slopes. Use fewer groups or regressors, or no jackknife."
        )
    if n_groups == 1:
        return StructureError(f"The {n_factors} factors absorb a regressor. Use fewer factors.")
    return StructureError(
        f"Some of the {n_groups} groups came out empty, or without variation in a regressor. Use "
        "fewer groups, or leave n_groups and penalty at 'auto'."
    )


def _selection(found: list[Candidates], within: Within) -> pd.DataFrame:
    rows = [
        (each.n_groups, each.penalties[s], each.ssr[s] * within.scales[0] ** 2, each.criterion[s])
        for each in found
        for s in [each.best, *(s for s in range(len(each.ssr)) if s != each.best)]
        if np.isfinite(each.ssr[s])
    ]
    table = pd.DataFrame(rows, columns=["n_groups", "penalty", "ssr", "ic"])
    table["ic"] += 2 * np.log(within.scales[0])
    order = np.argsort(table["ic"].to_numpy().round(6), kind="stable")
    return table.iloc[order].reset_index(drop=True)


def _doubts(
    data: PanelData, record: LassoRecord, doubtful: float, options: Options
) -> list[Caution]:
    """Sorting entities by their slopes gives groups whose slopes differ, even in pure noise."""
    pvalue = _common_slopes_pvalue(data, record.estimate, options, robust=True)
    allows_for = record.inference.allows_for
    if pvalue > USUAL_LEVEL:
        message = (
            "The groups may be only noise: the entities' slopes differ no more than their errors "
            f"could make them (p = {pvalue:.2f}; see .test_groups()). If so, the differences "
            "between the groups' slopes are spurious, however significant they look."
        )
    elif doubtful > DOUBTFUL_SHARE_BY_SLOPES and SELECTED_GROUPS not in allows_for:
        message = (
            f"The groups overlap: about {doubtful:.0%} of the entities may be in the wrong one, "
            "which biases the groups' slopes."
        )
        if ESTIMATED_GROUPS not in allows_for:
            message += " The intervals take the groups as known."
    else:
        return []
    remedy = "" if SELECTED_GROUPS in allows_for else f" {USE_AUTO}"
    return [(FragileFitWarning, message + remedy)]


def _cautions(data: PanelData, spec: Specification, record: LassoRecord) -> list[Caution]:
    cautions: list[Caution] = []
    inference, sizes = record.inference, np.bincount(record.estimate.labels)
    if not record.converged:
        message = "The iteration did not converge. Raise maxiter, or use fewer groups or factors."
        cautions.append((ConvergenceWarning, message))
    cautions += [*failed_draws(inference), *uncorrected_lag(data, inference)]
    if spec.n_groups is None and len(sizes) == MOST_LASSO_GROUPS:
        message = (
            f"The criterion chose {MOST_LASSO_GROUPS} groups, the most that are tried. The slopes "
            "may vary continuously, which the mean group estimator allows."
        )
        cautions.append((SelectionWarning, message))
    return [*cautions, *set_aside_cautions(record.set_aside)]
