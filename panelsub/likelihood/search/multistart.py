"""The search for the highest maximum: rounds of starts, until the best one keeps recurring."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from panelsub._running import Runner, seeds
from panelsub._thresholds import OUTLIER_GROUP_SHARE, RIVAL_MARGIN, USUAL_LEVEL

from ..kernel.likelihood import group_probabilities
from ..kernel.maximise import Maximum, maximise
from ..kernel.parameters import Form
from ..kernel.sample import Sample
from . import starts
from .error_choice import has_degenerate_group, has_serial_correlation, refit, with_t_tails
from .starts import Hints

SEARCH_TOL = 1e-3
_SAME_VALUE = 0.05
_ROUND = 3
# Every other start after the fewest is a bold one, which seldom pays but reaches further.
_FEWEST_STARTS = 4
# Without groups, a rival maximum of the factors draws about a quarter of the starts on real panels.
_FEWEST_STARTS_FOR_FACTORS = 10
_MAXITER = 300
# Work is counted, never timed, so that a seed fixes the result. The unit is about a microsecond.
_BUDGET = 2_000_000
_STEPS_PER_START = 50


@dataclass
class Maxima:
    """The distinct maxima found so far, best first, and how many starts reached each."""

    fits: list[Maximum] = field(default_factory=list)
    counts: list[int] = field(default_factory=list)
    n_starts: int = 0

    @property
    def best(self) -> Maximum:
        return self.fits[0]

    def add(self, fit: Maximum, count: int = 1) -> None:
        self.n_starts += count
        # A climb that was given up has not reached a maximum.
        if self.fits and not fit.converged and fit.value < self.best.value - _SAME_VALUE:
            return
        for place, other in enumerate(self.fits):
            if _is_same(other, fit):
                fit = max(self.fits.pop(place), fit, key=lambda each: each.value)
                count += self.counts.pop(place)
                break
        place = sum(other.value > fit.value for other in self.fits)
        self.fits.insert(place, fit)
        self.counts.insert(place, count)

    @property
    def contenders(self) -> list[Maximum]:
        """The few maxima that could come first in a slightly different sample."""
        return [fit for fit in self.fits[:3] if fit.value > self.best.value - RIVAL_MARGIN]

    def finished(self, climb: Callable[[Maximum], Maximum]) -> Maxima:
        """The contenders, each taken further by ``climb``."""
        result = Maxima()
        for fit, count in zip(self.contenders, self.counts, strict=False):
            result.add(climb(fit), count)
        result.n_starts = self.n_starts
        return result

    @property
    def is_settled(self) -> bool:
        """Whether a higher maximum is unlikely. The more maxima there are, the more proof."""
        hits = self.counts[0]
        return hits >= min(max(5 * len(self.fits) - 2, 0.3 * self.n_starts), 20)


def _is_same(first: Maximum, second: Maximum) -> bool:
    """Two maxima can tie, so their slopes must agree too, to within half a standard error."""
    p = first.form.n_regressors
    variances = np.maximum(np.diag(first.inverse), np.diag(second.inverse))[:p]
    is_near = ((first.vector - second.vector)[:p] ** 2 < 0.25 * variances).all()
    return bool(is_near and abs(first.value - second.value) < _SAME_VALUE)


def search(
    sample: Sample,
    first: Maximum,
    hints: Hints,
    n_starts: int | None,
    rng: np.random.Generator,
    runner: Runner,
) -> Maxima:
    """Look for maxima above ``first``."""
    maxima = Maxima()
    maxima.add(first)
    limit = n_starts or _affordable_starts(sample, first)
    least = fewest_starts(len(sample.y))
    if not first.form.estimates_groups:
        least = _FEWEST_STARTS_FOR_FACTORS if max(first.form.dims) else _FEWEST_STARTS
    least = n_starts or least
    with runner.bar("Searching", limit) as tick:
        while maxima.n_starts < limit and (maxima.n_starts < least or not maxima.is_settled):
            count = min(_ROUND, limit - maxima.n_starts)
            needed = maxima.best.value - RIVAL_MARGIN
            tasks = []
            for turn, seed in enumerate(seeds(rng, count), start=maxima.n_starts):
                # Mostly the best is shaken, and now and then one of the next best.
                parent = maxima.fits[min(rng.geometric(0.6), len(maxima.fits)) - 1]
                tasks.append((sample, parent, hints, turn, needed, seed))
            for fit in runner.each(_climb_from_new_start, tasks):
                maxima.add(fit)
                tick()
            if has_degenerate_group(maxima.best) and not n_starts:
                break
    return maxima


def search_other_process(
    sample: Sample,
    maxima: Maxima,
    hints: Hints,
    n_starts: int | None,
    rng: np.random.Generator,
    runner: Runner,
) -> None:
    """Add the maxima under MA(1) errors to those under AR(1), or the reverse, if it is close.

    The two have equally many parameters, and with estimated groups each has maxima of its own.
    """
    best = maxima.best
    if best.form.errors == "white" or not best.form.estimates_groups:
        return
    name = "ma1" if best.form.errors == "ar1" else "ar1"
    needed = best.value - RIVAL_MARGIN
    first = refit(sample, best, best.form.with_errors(name, best.form.group_variances), needed)
    if first.value > needed:
        others = search(sample, first, hints, n_starts, rng, runner)
        for fit, count in zip(others.contenders, others.counts, strict=False):
            if has_serial_correlation(sample, fit, USUAL_LEVEL):
                maxima.add(fit, count)


def _climb_from_new_start(
    sample: Sample, parent: Maximum, hints: Hints, turn: int, needed: float, seed: int
) -> Maximum:
    """The turns take new slopes, a shake of the parent and new groups in rotation."""
    form, rng = parent.form, np.random.default_rng(seed)
    slopes, labels = (
        parent.parameters.slopes,
        group_probabilities(form, sample, parent.vector).argmax(axis=0),
    )
    bases = None
    coefficient = rng.uniform(0.5, 1.0) * float(parent.parameters.coefficient)
    if form.errors == "ar1" and hints.n_lags and turn % 9 == 1:
        # Persistence can lie in the lag or in the errors, and each has a maximum of its own.
        coefficient, slopes[0] = (
            float(np.clip(slopes[0], -0.95, 0.95)),
            parent.parameters.coefficient,
        )
    elif not form.estimates_groups and 0 < turn - 1 < len(hints.slopes):
        slopes = hints.slopes[turn - 1]
    elif not form.estimates_groups and max(form.dims) and turn % 2 == 0:
        bases = starts.shaken_factors(form, sample, parent.parameters, rng)
    elif form.estimates_groups and turn >= _FEWEST_STARTS and turn % 2 == 0:
        slopes = starts.factorless_slopes(form, sample, hints, rng)
        regroup = starts.fresh_groups if turn % 6 == 0 else starts.misfit_groups
        labels = regroup(starts.rows_at(form, sample, slopes), form.dims, rng)
    elif not form.estimates_groups or turn % 3 == 1:
        slopes = starts.spread_slopes(form, sample, slopes, hints, rng)
    elif turn % 3 == 2:
        labels = starts.shaken_groups(starts.rows_at(form, sample, slopes), labels, form.dims, rng)
    else:
        slopes = hints.slopes[turn // 3 % len(hints.slopes)]
        labels = starts.fresh_groups(starts.rows_at(form, sample, slopes), form.dims, rng)
    vector = starts.start_from(form, sample, slopes, labels, coefficient, bases)
    return maximise(form, sample, vector, SEARCH_TOL, _MAXITER, needed=needed)


def fewest_starts(n_entities: int) -> int:
    """Rival groupings are a trait of small panels, where starts also cost least."""
    return int(np.clip(4 * (300 / n_entities) ** 1.7, _FEWEST_STARTS, 31))


def _affordable_starts(sample: Sample, fit: Maximum) -> int:
    n_entities, n_periods = sample.y.shape
    n_patterns = sum(len(block.patterns.observed) for block in sample.blocks)
    per_group = 0.02 * n_entities * n_periods + 0.1 * n_patterns * n_periods**2
    step = 250 + len(fit.form.dims) * per_group + 0.01 * len(fit.vector) ** 2
    return int(
        np.clip(_BUDGET / (_STEPS_PER_START * step), 7, 100 if fit.form.estimates_groups else 22)
    )


def without_outlier_group(
    sample: Sample,
    best: Maximum,
    form: Form,
    hints: Hints,
    n_starts: int | None,
    rng: np.random.Generator,
    runner: Runner,
) -> Maxima | None:
    """The maximum of ``form`` nearest the groups that t tails find, if ``best`` has such a group.

    Under normal tails the highest maximum may give a group to outliers, and merge two real ones.
    A small group that is real survives t tails, and one that gathers outliers does not.
    """
    if form.t_tails or not form.estimates_groups or n_starts == 1:
        return None
    if not _has_small_group(sample, best):
        return None
    first = with_t_tails(sample, refit(sample, best, form))
    robust = search(sample, first, hints, n_starts, rng, runner)
    nearest = maximise(form, sample, form.pack(robust.best.parameters), SEARCH_TOL, near=True)
    if _has_small_group(sample, robust.best) or _has_small_group(sample, nearest):
        return None
    return Maxima([nearest], robust.counts[:1], robust.n_starts)


def _has_small_group(sample: Sample, fit: Maximum) -> bool:
    sizes = group_probabilities(fit.form, sample, fit.vector).sum(axis=1)
    return bool(sizes.min() < OUTLIER_GROUP_SHARE * sizes.mean())
