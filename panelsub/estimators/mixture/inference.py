"""The slopes' covariance, by the sandwich or the bootstrap, with the tests that go with it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from panelsub._running import Runner
from panelsub._thresholds import EXACT_FIT_RATIO
from panelsub.core.options import FitOptions
from panelsub.exceptions import StructureError
from panelsub.inference.linear import LinearFit
from panelsub.inference.origin import AddedConstants, holds_constant
from panelsub.inference.resampling import Draws, ResampledEntities, bootstrap
from panelsub.likelihood import fitting
from panelsub.likelihood.fitting import Assumptions, Fit
from panelsub.likelihood.inference import exogeneity, gaps
from panelsub.likelihood.inference.curvature import Curvature, polish
from panelsub.likelihood.inference.influence import influence, jackknife_moves, whitened_regressors
from panelsub.likelihood.kernel.likelihood import group_probabilities
from panelsub.likelihood.kernel.maximise import Maximum, maximise
from panelsub.likelihood.scaling import lags_in_levels, sample_of
from panelsub.likelihood.search.error_choice import refit, serial_statistic
from panelsub.likelihood.search.multistart import Maxima
from panelsub.numerics.estimate import GroupedEstimate
from panelsub.numerics.labels import matching
from panelsub.numerics.panel import Panel
from panelsub.numerics.search import Controls
from panelsub.numerics.structure import Effects, Structure

from .record import MixtureRecord

_BOOTSTRAP_TOL = 1e-3


class Sandwich(NamedTuple):
    moves: np.ndarray  # (N, p): how far each entity moves the slopes, by a one-step jackknife
    corrected: np.ndarray | None  # the slopes after the correction for gaps, if one was made
    converged: bool  # whether that correction did
    tested: np.ndarray  # the regressors whose exogeneity is tested
    exogeneity: exogeneity.ScoreTest
    floored: np.ndarray  # the slopes whose errors only reflect the floor on a variance


def sandwich(
    fit: Fit, curvature: Curvature, exogenous: np.ndarray, corrects: bool, tick: Callable[[], None]
) -> Sandwich:
    scaling, p = fit.scaling, len(fit.params)
    tested, leads = exogeneity.leads(fit.panel, scaling.centred_in_levels(fit.panel)[1:], exogenous)
    found = influence(curvature, leads)
    moves = jackknife_moves(curvature, np.eye(p, len(fit.maximum.vector)), tick)
    scores, params, converged = found.added_scores, None, True
    if corrects and lags_in_levels(fit.panel) and gaps.has_gaps(fit.panel):
        corrected = gaps.correct(fit.panel, fit.sample, fit.maximum, scaling.scales[0], leads, tick)
        # The jackknife widens these errors as much as it did the maximum's.
        widening = np.linalg.norm(moves, axis=0) / np.linalg.norm(found.moves, axis=0)
        moves, scores = corrected.moves * widening, corrected.added_scores
        params, converged = scaling.to_user(corrected.slopes), corrected.converged
    test = exogeneity.score_test(scores)
    ratios = ((found.moves @ scaling.matrix.T) ** 2).sum(axis=0) / curvature.variances(
        scaling.matrix
    )
    floored = (ratios < EXACT_FIT_RATIO**2) & fit.maximum.form.at_floor(
        fit.maximum.parameters
    ).any()
    return Sandwich(moves @ scaling.matrix.T, params, converged, tested, test, floored)


def weak_serial_variance(fit: Fit) -> np.ndarray:
    r"""What to add to the covariance where the data chose white errors beside a lagged outcome.

    Serial correlation too weak to be chosen can still bias the lag by two standard errors. Let d
    be the slopes' move under MA(1) errors, and W Wald's statistic for their coefficient. As d is
    proportional to that coefficient, its variance is d d' / W. So d d' (1 - 1 / W) estimates the
    squared bias without bias, and its positive part is returned.
    """
    white = fit.maximum
    form = white.form.with_errors("ma1", white.form.group_variances)
    serial = polish(fit.sample, refit(fit.sample, white, form))
    shift = fit.scaling.to_user(serial.fit.parameters.slopes) - fit.params
    return (1 - 1 / max(serial_statistic(serial), 1.0)) * np.outer(shift, shift)


def as_linear(fit: Fit, moves: np.ndarray, panel: Panel, estimate: GroupedEstimate) -> LinearFit:
    """``moves`` are in the fit's order of the entities, and the result is in the panel's."""
    form, back = fit.maximum.form, np.argsort(fit.order)
    effects = Effects(entity=form.levels != "none", time=form.time_effects)
    regressors = whitened_regressors(fit.sample, fit.maximum)[:, back]
    return LinearFit.of(
        panel, effects, estimate.labels, estimate.resid, regressors, fit.scaling.matrix,
        moves[back],
    )  # fmt: skip


def resample(fit: Fit, corrects: bool, clusters: np.ndarray, options: FitOptions) -> Draws:
    """Refit on clusters drawn with replacement, within their groups if those were given."""
    known = fit.sample.known
    strata = 0 * fit.order if known is None or options.clusters else known
    in_order = clusters[fit.order] if options.clusters else np.arange(len(fit.order))
    labels = group_probabilities(fit.maximum.form, fit.sample, fit.maximum.vector).argmax(axis=0)
    return bootstrap(
        ResampledEntities(fit.panel, in_order, strata), _Refit(fit, labels, corrects),
        len(fit.params), options.n_boot, options.rng, options.runner,
    )  # fmt: skip


@dataclass(frozen=True, eq=False)
class SubsetFits:
    """The refits behind ``cov_type="auto"``. ``labels`` and ``rows`` follow the panel's order."""

    fit: Fit
    labels: np.ndarray
    corrects: bool
    rows: np.ndarray

    def __call__(
        self, masks: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        fit = self.fit
        climb = _Refit(fit, self.labels[fit.order], self.corrects)
        places = np.argsort(fit.order)[self.rows]
        params, labels = np.full((len(masks), len(fit.params)), np.nan), np.full(masks.shape, -1)
        for s, mask in enumerate(masks):
            # The fit's own order keeps entities with the same gaps together.
            members = np.flatnonzero(mask)[np.argsort(places[mask])]
            rows = places[members]
            if (found := climb(fit.panel.take_entities(rows), rows, rng)) is not None:
                params[s], stayed = found
                labels[s, members] = np.where(stayed, climb.labels[rows], -1)
        return params, labels


@dataclass(frozen=True, eq=False)
class _Refit:
    """Climbs from the estimate and from its nearest rivals, and keeps the highest."""

    fit: Fit
    labels: np.ndarray
    corrects: bool

    def __call__(
        self, panel: Panel, rows: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray] | None:
        fit, sample = self.fit, self.fit.sample.take(rows)
        form = fit.maximum.form
        starts = [
            fit.maximum,
            *(m for m in fit.maxima.contenders[1:] if m.form.has_errors_of(form)),
        ]
        climbs = [maximise(form, sample, start.vector, _BOOTSTRAP_TOL) for start in starts]
        best = max(climbs, key=lambda climb: climb.value)
        if not best.converged:
            return None
        params = fit.scaling.to_user(best.parameters.slopes)
        if self.corrects:
            corrected = gaps.correct(panel, sample, best, fit.scaling.scales[0], sample.x[:0])
            if not corrected.converged:
                return None
            params = fit.scaling.to_user(corrected.slopes)
        labels, before = (
            group_probabilities(form, sample, best.vector).argmax(axis=0),
            self.labels[rows],
        )
        return params, matching(labels, before, len(form.dims))[labels] == before


@dataclass(frozen=True, eq=False)
class WaldStatistic:
    """For placebos: the root of Wald's statistic for some slopes, in a fit from one start."""

    columns: np.ndarray
    structure: Structure
    assumptions: Assumptions
    known: np.ndarray | None

    def __call__(self, panel: Panel, rng: np.random.Generator) -> float:
        try:
            controls = Controls(n_starts=1, tol=1e-6)
            fit, curvature = fitting.fit(
                panel, self.structure, self.assumptions, controls, rng,
                Runner(), self.known,
            ).finished(controls)  # fmt: skip
            moves = influence(curvature, fit.sample.x[:0]).moves
            moves, slopes = moves @ fit.scaling.matrix[self.columns].T, fit.params[self.columns]
            return float(np.sqrt(slopes @ np.linalg.solve(moves.T @ moves, slopes)))
        except (np.linalg.LinAlgError, StructureError):
            return np.nan


def linear_fit(panel: Panel, record: MixtureRecord) -> LinearFit:
    """The linear fit behind ``get_influence``, rebuilt from the record."""
    scaling, history, rows = record.scaling, record.history, np.arange(len(panel.y))
    known = record.estimate.labels if record.form.known_groups else None
    sample = sample_of(scaling.of(panel), history, known)
    maximum = Maximum(record.form, record.vector, record.llf, record.converged, np.empty((0, 0)))
    fit = Fit(panel, rows, scaling, history, sample, maximum, Maxima(), len(rows), False)
    moves = influence(Curvature(sample, maximum), sample.x[:0]).moves
    return as_linear(fit, moves @ scaling.matrix.T, panel, record.estimate)


def added_constant(fit: Fit, curvature: Curvature) -> AddedConstants | None:
    """What an intercept would do, for the entities in the fit's order; None if one is held."""
    form, panel = fit.maximum.form, fit.panel
    if form.levels != "none" or form.time_effects or not len(panel.x) or holds_constant(panel):
        return None
    found = influence(curvature, np.ones((1, *panel.y.shape)))
    # Short of a maximum in the intercept, its curvature may have either sign.
    information = np.abs(found.added_curvature)
    absorbed = fit.scaling.matrix @ found.absorbed
    return AddedConstants(found.added_scores, information, absorbed)
