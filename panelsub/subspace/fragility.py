"""Signs that a fit is fragile, as numbers."""

from __future__ import annotations

import numpy as np

from panelsub._thresholds import MATERIAL_DIFFERENCE, RUNAWAY_SLOPE, STARTS_FOR_A_LUCKY_MINIMUM
from panelsub.inference.origin import AddedConstants

from .linearisation import Linearisation
from .search.fitting import SearchReport
from .search.minima import chance_difference, time_effects_escape

# A constant with less than this share of its squares left is in the model already.
_ABSORBED = 1e-10


def rival_minimum(
    report: SearchReport, bse: np.ndarray, variance: float, n_parameters: int
) -> tuple[float, np.ndarray, int] | None:
    """The SSR and slopes of the best close minimum that differs materially, and where it does.

    The survey decides, so that the answer does not depend on the seed. A rival that only the
    seeded search met counts too, if it is twice as close and twice as different.
    """
    slack = chance_difference(report.ssr[0], variance, n_parameters)
    lists = [(report.ssr, report.params, 1.0)]
    if report.surveyed_ssr is not None and report.surveyed_params is not None:
        lists = [(report.surveyed_ssr, report.surveyed_params, 1.0), (report.ssr, report.params, 2)]
    for ssr, params, strictness in lists:
        apart = np.abs(params - report.params[0]) / np.maximum(bse, 1e-300)
        apart *= ~np.isclose(params, report.params[0], rtol=1e-5, atol=0)
        material = apart.max(axis=1, initial=0.0) > MATERIAL_DIFFERENCE * strictness
        for row in np.flatnonzero(material & (ssr <= report.ssr[0] + slack / strictness)):
            return float(ssr[row]), params[row], int(apart[row].argmax())
    return None


def is_lucky_find(report: SearchReport, bse: np.ndarray) -> bool:
    """Whether a real search met its best minimum just once, and the runner-up disagrees."""
    if report.n_starts < STARTS_FOR_A_LUCKY_MINIMUM or report.counts[0] > 1 or len(report.ssr) < 2:
        return False
    apart = np.abs(report.params[1] - report.params[0])
    return bool((apart > MATERIAL_DIFFERENCE * bse).any())


def weakest_factors(fit: Linearisation) -> np.ndarray:
    """Each group's last factor over the largest that pure noise would give; inf without factors.

    The noise's is Marchenko and Pastur's edge, variance x (sqrt(N_j) + sqrt(T))^2.
    """
    problem, batch = fit.solution.problem, fit.batch
    ratios = np.full(batch.n_groups, np.inf)
    variance = max(fit.ssr / fit.df_resid, 1e-300)
    for j, members in enumerate(fit.tangent.members):
        dim = batch.dims[0, j]
        if dim:
            strength = fit.entity_side[dim - 1, members] ** 2 @ problem.entity_weights[members]
            edge = variance * (np.sqrt(members.sum()) + np.sqrt(problem.n_periods)) ** 2
            ratios[j] = strength / edge
    return ratios


def slopes_run_away(fit: Linearisation) -> bool:
    return bool(np.abs(fit.batch.slopes).max(initial=0.0) > RUNAWAY_SLOPE)


def time_effects_run_away(fit: Linearisation) -> bool:
    return fit.solution.problem.effects.shared_time and bool(time_effects_escape(fit.batch)[0])


def added_constants(fit: Linearisation) -> AddedConstants | None:
    """What an intercept would do to the fit. None if the effects or the regressors hold one."""
    effects, weights = fit.solution.problem.effects, fit.weights
    if effects.entity or effects.over_time or not fit.projections:
        return None
    sets = fit.tangent.members if effects.group_slopes else np.ones((1, weights.shape[1]))
    regressors = [part.residual for part in fit.projections]
    constants, absorbed = [], []
    for members in sets:
        left = fit.tangent.project(np.ones(weights.shape) * members).residual
        slopes = fit.bread @ [np.einsum("tn,tn,tn->", weights, z, left) for z in regressors]
        for slope, z in zip(slopes, regressors, strict=True):
            left -= slope * z
        if np.einsum("tn,tn,tn->", weights, left, left) > _ABSORBED * weights.sum(axis=0) @ members:
            constants.append(left)
            absorbed.append(fit.to_user @ slopes)
    if not constants:
        return None
    scores = [np.einsum("tn,tn,tn->n", weights, fit.errors, left) for left in constants]
    information = [[np.einsum("tn,tn,tn->", weights, a, b) for a in constants] for b in constants]
    return AddedConstants(np.transpose(scores), np.array(information), np.transpose(absorbed))
