"""The post-Lasso fit in the user's units, and the correction and covariance that were asked for."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from panelsub._running import Runner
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
from panelsub.inference.sandwich import bartlett_meat, cluster_meat, wald_statistic
from panelsub.numerics.estimate import GroupedEstimate
from panelsub.numerics.labels import matching
from panelsub.numerics.linalg import principal_factors
from panelsub.numerics.panel import Panel
from panelsub.numerics.structure import Effects, Structure
from panelsub.panel import PanelData
from panelsub.subspace.engine.descent import solver_for
from panelsub.subspace.engine.problem import prepare
from panelsub.subspace.engine.tangent import Tangent

from .moments import Moments, Within, inverse_grams, with_constant
from .penalised import iterate
from .search import PostLasso, Procedure, assignments, classify, jackknife, post_lasso, search

_QUICK = Procedure(maxiter=50, tol=1e-3)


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


def in_user_units(panel: Panel, fit: PostLasso, labels: np.ndarray) -> GroupedEstimate:
    within, n_groups = fit.moments.within, fit.slopes.shape[1]
    params, observed = within.to_params(fit.slopes[0]), within.observed
    net = np.where(observed, panel.y - np.einsum("na,ant->nt", params[labels], panel.x), 0.0)
    factors = fit.moments.factors[0] * np.sqrt(observed.shape[1])
    design = with_constant(factors)
    moments = (net * within.weights) @ design
    coefficients = (inverse_grams(design[None], within.weights)[0] @ moments[..., None])[..., 0]
    loadings = coefficients[:, :-1]
    paths, rotation = principal_factors(factors, loadings, within.entity_weights)
    root = np.sqrt(len(factors))
    return GroupedEstimate(
        params=params,
        resid=(net - coefficients @ design.T) * observed,
        labels=labels,
        factors=np.tile(paths * root, (n_groups, 1, 1)),
        loadings=loadings @ rotation / root,
        entity_effects=coefficients[:, -1],
        time_effects=np.zeros((n_groups, len(factors))),
        determined=np.tile(observed.sum(axis=0) >= factors.shape[1], (n_groups, 1)),
    )


def projected_regressors(within: Within, estimate: GroupedEstimate) -> np.ndarray:
    """Each slope's regressor, ``(k p, N, T)``, less what effects, loadings and factors can fit."""
    members = estimate.labels == np.arange(len(estimate.params))[:, None]
    values = (members[:, None, :, None] * within.values[1:]).reshape(-1, *within.weights.shape)
    if n_factors := estimate.loadings.shape[1]:
        # The factors are common to the groups, so this is Bai's (2009) projection, with one group.
        outcome = np.where(within.observed, within.values[0], np.nan)
        problem = prepare(Panel(outcome, values[:0], within.weights), Effects(entity=True))
        fit = solver_for(problem).blank(0 * estimate.labels[None], [n_factors], np.zeros(0))
        fit = fit._replace(
            basis=estimate.factors[0].T[None, None], scores=estimate.loadings.T[None, None]
        )
        tangent = Tangent(problem, fit)
        for x in values:
            x[:] = tangent.project(x.T).residual.T
    values *= np.sqrt(within.weights)
    return values


def as_linear(panel: Panel, within: Within, estimate: GroupedEstimate) -> LinearFit:
    """The regression within the estimated groups, as its intervals see it."""
    mixing = np.eye(len(panel.x)) if within.levels is None else within.levels.mixing
    to_user = np.kron(np.eye(len(estimate.params)), mixing.T / within.scales[1:])
    regressors = projected_regressors(within, estimate)
    effects = Effects(entity=True, group_slopes=True)
    panel = replace(panel, weights=None if panel.weights is None else within.weights)
    return LinearFit.of(panel, effects, estimate.labels, estimate.resid, regressors, to_user)


def reported_params(fit: PostLasso, labels: np.ndarray, procedure: Procedure) -> np.ndarray:
    """The ``(S, k, p)`` slopes of ``(S, N)`` labels, in the user's units."""
    slopes = jackknife(fit, labels) if procedure.corrects else fit.slopes
    return np.array([fit.moments.within.to_params(each) for each in slopes])


@dataclass(frozen=True, eq=False)
class Reclassifier:
    """What each bootstrap draw repeats: everything but the choice of the number of groups."""

    estimate: GroupedEstimate
    penalty: float | None
    procedure: Procedure

    def __call__(
        self, panel: Panel, rows: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray] | None:
        within, n_groups = Within.of(panel), len(self.estimate.params)
        start = Moments(within, self.estimate.factors[:1])
        found = classify(start, n_groups, self.penalty, self.procedure)
        best = found.best
        if np.isinf(found.ssr[best]):
            return None
        # The draw's groups take the numbers of the estimated groups that they overlap most.
        first = self.estimate.labels[rows]
        labels = matching(found.labels[best], first, n_groups)[found.labels[best]]
        fit = post_lasso(Moments(within, found.factors[[best]]), labels[None], n_groups, tol=1e-8)
        params = reported_params(fit, labels[None], self.procedure).ravel()
        return None if np.isnan(params).any() else (params, labels == first)


@dataclass(frozen=True, eq=False)
class SubsetFits:
    """The refits behind ``cov_type="auto"``: the classifier afresh, at the penalty of the fit."""

    panel: Panel
    estimate: GroupedEstimate
    penalty: float
    procedure: Procedure
    rows: np.ndarray

    def __call__(
        self, masks: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        panel, (n_groups, p) = self.panel.take_entities(self.rows), self.estimate.params.shape
        within, paths = Within.of(panel), self.estimate.factors[:1]
        start = Moments(within, paths.repeat(len(masks), axis=0), masks)
        rules = np.zeros((1, *masks.shape), dtype=int)
        if n_groups > 1:
            strengths = within.strengths(np.full(len(masks), self.penalty))
            found = iterate(start, n_groups, strengths, self.procedure.maxiter, self.procedure.tol)
            start, rules = found.moments, assignments(found)
        fits = [post_lasso(start, labels, n_groups, tol=1e-7, maxiter=100) for labels in rules]
        params, labels = np.full((len(masks), n_groups, p), np.nan), rules[0].copy()
        slopes = [
            reported_params(fit, own, self.procedure) for fit, own in zip(fits, rules, strict=True)
        ]
        for s, used in enumerate(masks):
            rule = int(np.argmin([fit.ssr[s] for fit in fits]))
            if np.isfinite(fits[rule].ssr[s]):
                own = rules[rule, s]
                numbers = matching(own[used], self.estimate.labels[self.rows][used], n_groups)
                params[s, numbers], labels[s] = slopes[rule][s], numbers[own]
        return params.reshape(len(masks), -1), labels


@dataclass(frozen=True, eq=False)
class Significance:
    """For placebos: the root of Wald's statistic for some regressors, in all the groups."""

    columns: np.ndarray
    n_groups: int
    n_factors: int
    penalty: float | None

    def __call__(self, panel: Panel, rng: np.random.Generator) -> float:
        within = Within.of(panel)
        found = search(within, self.n_groups, self.n_factors, self.penalty, _QUICK, rng, Runner())[
            0
        ]
        if np.isinf(found.ssr[found.best]):
            return np.nan
        labels, moments = found.labels[found.best], Moments(within, found.factors[[found.best]])
        estimate = in_user_units(
            panel, post_lasso(moments, labels[None], self.n_groups, 1e-8), labels
        )
        moves = as_linear(panel, within, estimate).moves.reshape(-1, *estimate.params.shape)
        moves = moves[..., self.columns].reshape(len(moves), -1)
        return np.sqrt(wald_statistic(estimate.params[:, self.columns].ravel(), moves.T @ moves))


def doubtful_share(fit: PostLasso, labels: np.ndarray) -> float:
    """The share of entities expected to be misclassified, if errors are white and normal."""
    moments, n_entities = fit.moments, len(labels)
    ssr = np.array([moments.ssr(slopes[None, None])[0] for slopes in fit.slopes[0]])
    freedom = moments.within.observed.sum(axis=1) - 1 - moments.factors.shape[2]
    # With each entity's variance unknown, its likelihood is a power of its sum of squares.
    odds = (np.maximum(ssr.min(axis=0), 1e-12) / np.maximum(ssr, 1e-12)) ** (freedom / 2)
    odds *= np.bincount(labels)[:, None]
    return float(1 - np.mean(odds[labels, range(n_entities)] / odds.sum(axis=0)))
