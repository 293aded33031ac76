"""From a panel of numbers to the highest maximum of its likelihood."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from panelsub._running import Runner
from panelsub._thresholds import ENTITIES_FOR_A_VARIANCE, UNCHANGING_SHARE
from panelsub.exceptions import StructureError
from panelsub.inference.origin import holds_constant
from panelsub.numerics.labels import canonical_order
from panelsub.numerics.panel import Panel
from panelsub.numerics.search import Controls
from panelsub.numerics.structure import Structure
from panelsub.subspace.engine.problem import prepare
from panelsub.subspace.search import fitting as least_squares

from .history import History, crowded_combinations, learn_history
from .inference.curvature import Curvature, polish
from .kernel.maximise import Maximum, maximise
from .kernel.parameters import Form
from .kernel.sample import Sample
from .scaling import Scaling, lags_in_levels, learn_scaling, sample_of
from .search.error_choice import choose_errors, has_degenerate_group
from .search.multistart import (
    SEARCH_TOL,
    Maxima,
    fewest_starts,
    search,
    search_other_process,
    without_outlier_group,
)
from .search.starts import Hints, start_from
from .search.subspaces import Rows

_SEARCH_ENTITIES = 2000
_MOST_SEARCHES = 3


@dataclass(frozen=True)
class Assumptions:
    """What the user says about the errors. None leaves the choice to the data."""

    errors: str | None = None
    group_variances: bool | None = None
    t_tails: bool = False


@dataclass(frozen=True, eq=False)
class Fit:
    """``panel`` and ``sample`` hold the entities in the order ``order`` of those given."""

    panel: Panel
    order: np.ndarray
    scaling: Scaling
    history: History
    sample: Sample
    maximum: Maximum
    maxima: Maxima
    searched_entities: int
    passed_over_outliers: bool  # whether a higher maximum gave a group to outliers

    @property
    def params(self) -> np.ndarray:
        return self.scaling.to_user(self.maximum.parameters.slopes)

    def finished(
        self, controls: Controls, tick: Callable[[], None] = lambda: None
    ) -> tuple[Fit, Curvature]:
        """The fit at the very top of its maximum, and the curvature there."""
        curvature = polish(self.sample, self.maximum, controls.tol, controls.maxiter, tick)
        return replace(self, maximum=curvature.fit), curvature


def fit(
    panel: Panel,
    structure: Structure,
    assumptions: Assumptions,
    controls: Controls,
    rng: np.random.Generator,
    runner: Runner,
    known: np.ndarray | None = None,
) -> Fit:
    """The highest maximum, to the search's tolerance."""
    effects, n_lags = structure.effects, len(lags_in_levels(panel))
    scaling = learn_scaling(panel, effects)
    _refuse_exact_fit(panel, scaling.scales[0], 1.0)
    order = _lined_up(scaling.of(panel))
    panel, known = panel.take_entities(order), None if known is None else known[order]
    dims, labels, slopes, deviation = _least_squares(
        scaling.of(panel), structure, known, controls, runner
    )
    _refuse_exact_fit(panel, scaling.scales[0], deviation)
    scaling = scaling.with_outcome_scale(deviation, n_lags)
    slopes[:, n_lags:] /= deviation

    scaled = scaling.of(panel)
    left = np.nan_to_num(scaled.y - np.tensordot(slopes[0], scaled.x, 1))
    bases = Rows(left, panel.observed, effects.entity, effects.over_time).subspaces(labels, dims)[0]
    size = len(order) / len(dims) if known is None else np.bincount(known).min()
    past = list(range(len(panel.dynamics.in_levels().past)))
    history = learn_history(scaled, past, bases, labels, effects.entity, size)
    sample = sample_of(scaled, history, known)
    form = Form(
        dims=dims,
        times=panel.times,
        n_regressors=len(panel.x),
        loading_terms=history.loading_terms,
        n_features=sample.features.shape[1],
        entries=history.entries,
        entry_terms=history.entry_terms,
        variance_of=_nearest_well_observed(panel),
        time_effects=effects.over_time,
        levels="free" if scaling.entity_means else "random" if effects.entity else "none",
        known_groups=known is not None,
        errors=assumptions.errors or "white",
        group_variances=bool(assumptions.group_variances) and len(dims) > 1,
        t_tails=assumptions.t_tails,
        reach=_reach(panel, scaling, left, len(dims)),
        crowded=crowded_combinations(sample, history.loading_terms) if max(dims) else None,
    )
    serial = assumptions.errors is None
    by_group = assumptions.group_variances is None and _may_differ_by_group(panel.in_levels(), form)

    if controls.start_params is not None:
        # Rounded, like the data, and the first start if there is only one.
        given = scaling.from_user(controls.start_params).round(3)
        slopes = np.insert(slopes, int(controls.n_starts != 1), given, axis=0)
    hints = Hints(_distinct(slopes, scaled.x), n_lags)
    rows = _searched_rows(labels, rng)
    searched = sample if len(rows) == len(order) else sample.take(rows)
    start = start_from(form, searched, hints.slopes[0], labels[rows])
    best = choose_errors(searched, maximise(form, searched, start, SEARCH_TOL), serial, by_group)
    # A higher maximum may ask for other errors, under which the search is then repeated.
    for _ in range(_MOST_SEARCHES):
        first = _climb_on(best, searched)
        maxima = search(searched, first, hints, controls.n_starts, rng, runner)
        if serial:
            search_other_process(searched, maxima, hints, controls.n_starts, rng, runner)
        if maxima.best.value < first.value + 0.1:
            break
        best = choose_errors(searched, maxima.best, serial, by_group)
        by_group = by_group and not has_degenerate_group(maxima.best)
        if best.form.has_errors_of(maxima.best.form):
            break
    sound = without_outlier_group(
        searched, maxima.best, form, hints, controls.n_starts, rng, runner
    )
    if sound is not None:
        maxima = sound.finished(lambda fit: choose_errors(searched, fit, serial, by_group))
    best = maxima.best
    if searched is not sample:
        share = searched.weights.sum() / sample.weights.sum()
        maxima = maxima.finished(
            lambda fit: _climb_on(fit._replace(inverse=fit.inverse * share), sample)
        )
        best = choose_errors(sample, maxima.best, serial, by_group)
    return Fit(panel, order, scaling, history, sample, best, maxima, len(rows), sound is not None)


def _lined_up(scaled: Panel) -> np.ndarray:
    """Entities with like gaps come together, so that a block needs few and small inverses."""
    observed = scaled.observed
    gaps = observed.sum(axis=1), *np.packbits(observed, axis=1).T[::-1]
    return canonical_order([*scaled.x, scaled.y], scaled.entity_weights, first=gaps)


def _least_squares(
    scaled: Panel,
    structure: Structure,
    known: np.ndarray | None,
    controls: Controls,
    runner: Runner,
) -> tuple[tuple[int, ...], np.ndarray, np.ndarray, float]:
    """The dimensions, the groups, the slopes of the minima, and the residuals' deviation.

    The history and the variances' floor are built from this fit. It has a seed of its own, so that
    every ``rng`` searches the same likelihood.
    """
    problem, own = prepare(scaled, structure.effects), Controls()
    if known is None and structure.n_groups > 1:
        n_starts = 1 if controls.n_starts == 1 else fewest_starts(len(scaled.y))
        own = Controls(n_starts=5 * n_starts)
    with runner.bar("Starting from least squares") as tick:
        rng = np.random.default_rng(0)
        solution, report = least_squares.fit(problem, structure, own, rng, known, tick=tick)
    if known is None:
        solution = solution.largest_first(ties_by_label=False)
    deviation = np.sqrt(max(report.ssr[0], 0.0) / problem.weight_scale / scaled.observed.sum())
    return solution.structure.dims, solution.labels, report.params, float(deviation)


def _refuse_exact_fit(panel: Panel, scale: float, share: float) -> None:
    """The residuals' deviation is ``scale`` without factors, and ``share`` of that with them."""
    if share <= 1e-6 or scale * share <= 1e-12 * np.nanmax(np.abs(panel.y)):
        raise StructureError(
            "The model fits the outcome exactly, so the likelihood has no maximum. Check that the "
            "outcome varies, and use fewer factors or regressors."
        )


def _reach(panel: Panel, scaling: Scaling, left: np.ndarray, n_groups: int) -> float:
    """The length that a group's paths would have if they held all of the outcome's variation.

    That is the variation of the outcome or of ``left``, what the slopes leave of it, whichever is
    larger. An intercept takes their means, as effects do.
    """
    outcome = scaling.centred_in_levels(panel)[0] / scaling.scales[0]
    cells = np.array([outcome[panel.observed], left[panel.observed]])
    if len(panel.x) and holds_constant(panel):
        cells -= cells.mean(axis=1, keepdims=True)
    square = np.mean(cells**2, axis=1).max()
    return float(np.float32(np.sqrt(n_groups * left.shape[1] * square)))


def _distinct(slopes: np.ndarray, x: np.ndarray, most: int = 5) -> np.ndarray:
    kept, sizes = [slopes[0]], np.sqrt([np.nanmean(values**2) for values in x])
    for row in slopes[1:]:
        if len(kept) < most and np.abs((kept - row) * sizes).max(axis=1, initial=0.0).min() > 0.2:
            kept.append(row)
    return np.array(kept)


def _nearest_well_observed(panel: Panel) -> np.ndarray:
    counts = panel.observed.sum(axis=0)
    enough = np.flatnonzero(counts >= min(ENTITIES_FOR_A_VARIANCE, counts.max()))
    return enough[np.abs(panel.times[:, None] - panel.times[enough]).argmin(axis=1)]


def _may_differ_by_group(panel: Panel, form: Form) -> bool:
    """A group could gather the entities that never change, and fit them with no error at all."""
    if not form.estimates_groups:
        return len(form.dims) > 1
    constant = np.nanmax(panel.y, axis=1) == np.nanmin(panel.y, axis=1)
    return bool(constant.mean() <= UNCHANGING_SHARE)


def _climb_on(fit: Maximum, sample: Sample) -> Maximum:
    return maximise(fit.form, sample, fit.vector, SEARCH_TOL, inverse=fit.inverse)


def _searched_rows(labels: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """All the entities, or in a large panel a sample in which no group is left too small."""
    if len(labels) <= 1.25 * _SEARCH_ENTITIES:
        return np.arange(len(labels))
    chances = np.maximum(_SEARCH_ENTITIES / len(labels), 50 / np.bincount(labels)[labels])
    return np.flatnonzero(rng.random(len(labels)) < chances)
