"""What a fit must say about itself: warnings with their remedies, and milder notes."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from panelsub import exceptions as ex
from panelsub._messages import Caution, listing
from panelsub._thresholds import OVERFIT_SHARE, SMALL_SAMPLE, WEAK_FACTOR
from panelsub.core.cautions import count_failed, failed_draws, origin_cautions
from panelsub.core.intervals import USE_AUTO, rival_remedy
from panelsub.core.record import slope_names
from panelsub.panel import PanelData
from panelsub.subspace import covariance, fragility
from panelsub.subspace.fragility import added_constants
from panelsub.subspace.linearisation import Linearisation

from ..options import Options
from ..record import LeastSquaresRecord
from .assessment import Assessment
from .interval_warnings import interval_cautions


def cautions(
    data: PanelData, record: LeastSquaresRecord, case: Assessment, options: Options
) -> Iterator[Caution]:
    yield from _runaway(data, record, case.fit)
    yield from _overfit(record)
    if len(data.x):
        yield from _rival(data, record)
        yield from interval_cautions(data, record, case, options)
        yield from _weak_factor(record, case.fit)
        yield from _free_slopes(data, record)
        yield from _renumbered(record)
    if case.has_errors:
        names, added = slope_names(data.regressors, record.structure), added_constants(case.fit)
        yield from origin_cautions(record.inference, case.fit.moves, added, names)


def _runaway(data: PanelData, record: LeastSquaresRecord, fit: Linearisation) -> Iterator[Caution]:
    hidden = data.explain_hidden_intercept()
    if fragility.slopes_run_away(fit):
        column = fit.least_identified()
        name = slope_names(data.regressors, fit.solution.structure)[column]
        remedy = data.entity_slope_advice(name) or hidden
        remedy = remedy or "Drop it, and use entity_effects=True or time_effects=True instead."
        yield ex.RunawayInterceptWarning, (
            f"The coefficient on {name} ran away (to {fit.solution.params[column]:.3g}): a "
            f"near-constant factor offsets it, like any intercept, so it is not identified. "
            f"{remedy}"
        )  # fmt: skip
    elif fragility.time_effects_run_away(fit):
        yield ex.RunawayInterceptWarning, (
            "The time effects ran away: the groups' factors offset them, so they are not "
            "identified. Use group_time_effects=True instead."
        )  # fmt: skip
    yield from _convergence(record, hidden if max(record.structure.ranks) else None)


def _free_slopes(data: PanelData, record: LeastSquaresRecord) -> Iterator[Caution]:
    names = np.array(slope_names(data.regressors, record.structure))
    if (free := np.isnan(record.inference.params)).any():
        yield ex.OverfitWarning, (
            f"There is no estimate of {listing(names[free])}, because the regressor has no "
            "variation left among that group's members. The other coefficients are not affected. "
            "To estimate it, use fewer groups, or set group_slopes=False."
        )  # fmt: skip


def notes(data: PanelData, record: LeastSquaresRecord, case: Assessment) -> Iterator[str]:
    inference, fit = record.inference, case.fit
    if len(case.clusters) == 2 and covariance.needs_repair(fit, case.clusters):
        yield (
            "The two-way covariance had a negative eigenvalue, which was set to zero. That is a "
            "sign of too few clusters, and the standard errors may be too small."
        )
    for scheme, draws in inference.draws.items():
        if count_failed(draws) or not inference.resampling:
            yield f"Bootstrap ({scheme}): {count_failed(draws)} of {len(draws)} draws failed."
    if case.is_short_and_dynamic:
        if len(inference.draws) == 1 and not inference.resampling:
            yield f"With a lagged outcome in a short panel, one bootstrap is not enough. {USE_AUTO}"
    elif inference.bias_correction is None and case.has_dynamic_bias:
        yield "A lagged outcome biases these uncorrected estimates; see bias_correction."
    if (inference.n_clusters or SMALL_SAMPLE) < SMALL_SAMPLE and inference.freedom is None:
        yield (
            f"With only {inference.n_clusters} clusters the standard errors are likely too small; "
            "use_t=True widens the intervals."
        )
    if fit.solution.cycled and record.converged:
        yield "Membership went round in a cycle; the state with the lowest SSR is reported."
    effects, dims = record.structure.effects, record.structure.dims
    if (
        record.known_labels is None
        and min(dims) == 0 < max(dims)
        and not (effects.group_time or effects.group_slopes)
    ):
        yield (
            "A subspace of dimension 0 lies inside every other, so least squares leaves its group "
            "almost empty. It means more with group_time_effects=True, or with given groups."
        )
    for j in np.flatnonzero(~record.estimate.determined.all(axis=1)):
        periods = listing(data.periods[~record.estimate.determined[j]])
        yield f"Too few of group {j + 1} are observed in {periods} to know its path there."
    if record.search.escaped:
        yield (
            "Some starts fitted better by letting the time effects grow without limit, which "
            "imitates group_time_effects=True. The best finite minimum is reported."
        )


def _convergence(record: LeastSquaresRecord, hidden_intercept: str | None) -> Iterator[Caution]:
    if not record.converged:
        remedy = hidden_intercept or "Raise maxiter, or use fewer groups or factors."
        if record.method == "gpca":
            remedy = "The paper's steps need not settle; use method='multistart'."
        yield ex.ConvergenceWarning, f"The fit did not converge. {remedy}"
    yield from failed_draws(record.inference)


def _overfit(record: LeastSquaresRecord) -> Iterator[Caution]:
    structure, spent = record.structure, record.nobs - record.df_resid
    if spent > OVERFIT_SHARE * record.nobs and (max(structure.ranks) or structure.n_groups > 1):
        yield ex.OverfitWarning, (
            f"The model spends {spent:,} parameters on {record.nobs:,} observations "
            f"({spent / record.nobs:.0%}), so it fits noise and its intervals cannot be trusted. "
            "Use fewer groups or factors."
        )  # fmt: skip
    sizes = np.bincount(record.estimate.labels)
    exact = np.flatnonzero(sizes <= np.add(structure.ranks, structure.effects.group_time))
    if len(exact):
        yield ex.OverfitWarning, (
            f"Group {listing(exact + 1)} has so few members that it is fitted exactly, which "
            "removes them from the regression. Use fewer groups or factors."
        )  # fmt: skip


def _rival(data: PanelData, record: LeastSquaresRecord) -> Iterator[Caution]:
    search = record.search
    bse = np.sqrt(np.diag(record.inference.cov)).reshape(-1, len(data.x))
    bse = np.where(np.isnan(bse), np.inf, bse).mean(axis=0)
    variance = record.ssr / record.df_resid
    rival = fragility.rival_minimum(search, bse, variance, record.nobs - record.df_resid)
    if rival is not None:
        ssr, params, column = rival
        yield ex.RivalSolutionWarning, (
            f"A rival minimum fits almost as well (SSR {ssr:.6g} against "
            f"{search.ssr[0]:.6g}) with {data.regressors[column]} at "
            f"{params[column]:.4g} instead of {search.params[0, column]:.4g}. Look at "
            f".solutions, and report both or simplify the model. {rival_remedy(record.inference)}"
        )  # fmt: skip
    elif fragility.is_lucky_find(search, bse):
        yield ex.ConvergenceWarning, (
            f"Only one of {search.n_starts} starts reached the best minimum, and the next best "
            "has other slopes, so a still better one may exist. Raise n_starts and try another rng."
        )  # fmt: skip


def _weak_factor(record: LeastSquaresRecord, fit: Linearisation) -> Iterator[Caution]:
    weak = np.flatnonzero(fragility.weakest_factors(fit) < WEAK_FACTOR)
    if len(weak):
        where = f" of group {listing(weak + 1)}" if record.structure.n_groups > 1 else ""
        yield ex.WeakFactorWarning, (
            f"The last factor{where} is too weak to tell from noise, so the bias correction and "
            "standard errors may mislead. Check that the estimates survive with one factor fewer."
        )  # fmt: skip


def _renumbered(record: LeastSquaresRecord) -> Iterator[Caution]:
    labels = record.known_labels
    if (
        labels is None
        or labels.dtype.kind not in "iuf"
        or not record.structure.effects.group_slopes
    ):
        return
    if labels.tolist() != list(range(1, len(labels) + 1)):
        yield ex.DataWarning, (
            "Groups are numbered by size, also in the coefficients' names: groups "
            f"{listing(range(1, len(labels) + 1))} are your {listing(labels)}. "
            "See .group_summary()."
        )  # fmt: skip
