"""The warnings that a likelihood fit gives about itself."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.special import chdtrc

from panelsub import exceptions as ex
from panelsub._messages import Caution, listing
from panelsub._thresholds import (
    LEAST_CORRELATION,
    LIKELIHOOD_OVERFIT_SHARE,
    SMALL_SAMPLE,
    STARTS_FOR_A_LUCKY_MAXIMUM,
    TIED_LIKELIHOOD,
    WARNING_LEVEL,
)
from panelsub.core.cautions import failed_draws, feedback_remedy
from panelsub.core.intervals import USE_AUTO, few_cluster_cautions, rival_remedy
from panelsub.likelihood.fitting import Fit
from panelsub.likelihood.search.error_choice import has_degenerate_group
from panelsub.panel import PanelData

from .record import MixtureRecord


def cautions(
    data: PanelData, record: MixtureRecord, fit: Fit, held: np.ndarray, floored: np.ndarray
) -> Iterator[Caution]:
    """The slopes that are ``held`` by a penalty, or ``floored``, have no standard error."""
    if fit.maximum.converged and not record.converged:
        yield ex.ConvergenceWarning, (
            "The correction for gaps did not converge, so the slopes may be biased. Compare a fit "
            "to the entities without gaps, or use fewer groups or factors."
        )  # fmt: skip
    if not fit.maximum.converged:
        yield ex.ConvergenceWarning, (
            "The climb to the likelihood's maximum did not converge, so the estimates and their "
            "errors may be wrong. Use fewer groups or factors, or raise maxiter."
        )  # fmt: skip
    yield from failed_draws(record.inference)
    if fit.passed_over_outliers:
        yield ex.RivalSolutionWarning, (
            "A higher maximum gives a group of its own to a few outlying entities, which biases "
            "the slopes, so it was passed over. The errors have heavy tails: use tails='t'."
        )  # fmt: skip
    yield from _rivals(data, record)
    yield from _feedback(data, record)
    yield from _runaways(data, held)
    yield from _bounds(data, fit, floored)
    yield from few_cluster_cautions(data, record.inference, data.regressors)
    yield from _sizes(record)


def _rivals(data: PanelData, record: MixtureRecord) -> Iterator[Caution]:
    search, bse = record.search, np.sqrt(np.diag(record.inference.cov))
    if not data.regressors:
        return
    distances = np.abs(search.params - search.params[0]) / bse
    distances[search.shortfalls > TIED_LIKELIHOOD] = 0.0
    row, column = np.unravel_index(distances.argmax(), distances.shape)
    if distances[row, column] > 1:
        yield ex.RivalSolutionWarning, (
            f"Another maximum is lower by only {search.shortfalls[row]:.2g} in log likelihood, "
            f"and puts the slope of {data.regressors[column]} at {search.params[row, column]:.3g}, "
            f"not {search.params[0, column]:.3g}. Report both (see .solutions). "
            f"{rival_remedy(record.inference)}"
        )  # fmt: skip
    elif (
        search.counts[0] == 1
        and search.n_starts >= STARTS_FOR_A_LUCKY_MAXIMUM
        and record.form.estimates_groups
    ):
        yield ex.RivalSolutionWarning, (
            f"Only one of {search.n_starts} starts reached the best maximum, so a higher one "
            "may exist. Raise n_starts, compare another rng, or use fewer groups."
        )  # fmt: skip


def _feedback(data: PanelData, record: MixtureRecord) -> Iterator[Caution]:
    statistic, df = record.exogeneity_statistic, record.exogeneity_df
    if not df or statistic < LEAST_CORRELATION**2 * record.nobs:
        return
    if (pvalue := chdtrc(df, statistic)) < WARNING_LEVEL:
        name = data.names_in_levels[record.tested[np.abs(record.lead_statistics).argmax()]]
        yield ex.FeedbackWarning, (
            f"The next value of {name} helps to explain the outcome (p = {pvalue:.2g}), so it is "
            "not strictly exogenous, as the likelihood assumes, and the slopes may be biased. "
            "Unless a factor or a lag is missing, it responds to past errors. "
            f"{feedback_remedy(data)}"
        )  # fmt: skip


def _runaways(data: PanelData, held: np.ndarray) -> Iterator[Caution]:
    if held.any():
        yield ex.OverfitWarning, (
            f"The estimate of {listing(np.array(data.regressors)[held])} would run away against "
            "the factors. A penalty holds it, so it has no standard error or p-value. Drop any "
            "intercept, or use fewer groups or factors."
        )  # fmt: skip


def _bounds(data: PanelData, fit: Fit, floored: np.ndarray) -> Iterator[Caution]:
    periods = data.periods[fit.maximum.form.at_floor(fit.maximum.parameters)]
    if floored.any():
        names = listing(np.array(data.regressors)[floored])
        yield ex.OverfitWarning, (
            f"There is no standard error or p-value for {names}, because the errors in "
            f"{listing(periods)} are negligible beside the others, and decide the estimate. That "
            "happens with a rare outcome, one that seldom changes, or a huge value. Check the "
            "outcome, or use InteractiveEffectsModel."
        )  # fmt: skip
    elif len(periods):
        yield ex.OverfitWarning, (
            f"The error variance is at its floor in {listing(periods)}: the "
            "factors fit the outcome almost exactly there, which gives it a large weight. Use "
            "fewer groups or factors, or compare the slopes without it."
        )  # fmt: skip
    if has_degenerate_group(fit.maximum):
        yield ex.OverfitWarning, (
            "One group's error variance is at its floor, a hundredth of another's, so that group "
            "all but decides the slopes. Compare group_variances=False."
        )  # fmt: skip


def _sizes(record: MixtureRecord) -> Iterator[Caution]:
    form, n_entities = record.form, len(record.probabilities)
    if n_entities < SMALL_SAMPLE and form.n_regressors and not record.inference.resampling:
        yield ex.FewClustersWarning, (
            f"The standard errors rest on {n_entities} entities, and the likelihood needs many. "
            f"{USE_AUTO}"
        )  # fmt: skip
    if form.n_parameters > LIKELIHOOD_OVERFIT_SHARE * record.nobs:
        yield ex.OverfitWarning, (
            f"The model has {form.n_parameters:,} parameters for {record.nobs:,} observations, so "
            "its intervals may be too narrow. Use fewer groups or factors."
        )  # fmt: skip
    sizes = record.probabilities.sum(axis=0)
    small = np.flatnonzero(sizes < 2 * (np.array(form.dims) + 1) - 1e-6)
    if form.estimates_groups and len(small):
        yield ex.OverfitWarning, (
            f"Group {small[0] + 1} holds about {sizes[small[0]]:.0f} entities, too few for its "
            "factors to be more than their own paths. Use fewer groups, or tails='t' if they "
            "are outliers."
        )  # fmt: skip
