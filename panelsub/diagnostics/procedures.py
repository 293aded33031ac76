"""The specification tests: which statistic, against which null, and when there is no test."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice

import numpy as np
from scipy import stats

from panelsub._running import Runner
from panelsub._thresholds import ENOUGH_EXCEEDANCES, MOST_PAIRED
from panelsub.inference.resampling import repeat
from panelsub.numerics.entity_basis import EntityBasis
from panelsub.numerics.structure import Structure

from .additive import common_slopes, net_regressors
from .clustering import Gain, OneGroup
from .dependence import (
    CorrectedCD,
    Largest,
    SharedLoadings,
    SquaredCorrelations,
    WeightedCD,
    pair_sums,
)
from .fitted import Fitted
from .null_panels import RefittedStatistic, ResidualStatistic, null_panels
from .quadratic import SlopeStatistic, serial_statistic, slope_statistic
from .weighting import evened

_TOO_SHORT = "The fit leaves too few periods per entity for this test."


class NotValid(Exception):
    """The test cannot be trusted after this fit. The message says why."""


@dataclass(frozen=True)
class Outcome:
    statistic: float
    pvalue: float
    method: str
    draws: np.ndarray | None = None

    @classmethod
    def of_draws(cls, values: np.ndarray, method: str, two_sided: bool = False) -> Outcome:
        """The first value is the sample's. It counts as a draw, so the p-value is never 0."""
        draws = values[1:][~np.isnan(values[1:])]
        pvalue = _count_extreme(values, two_sided) / (1 + len(draws))
        return cls(values[0], pvalue, f"{method}, {len(draws)} draws", draws)


@dataclass(frozen=True, eq=False)
class Settings:
    n_draws: int
    rng: np.random.Generator
    runner: Runner
    # A regressor that holds the outcome's past in a form that cannot be simulated, if any.
    awkward_term: str | None
    stops_early: bool = False

    def sample(self, fitted: Fitted) -> Fitted:
        """The fit that a resampled test works on."""
        if self.awkward_term is not None:
            raise NotValid(
                f"The test rebuilds the outcome period by period, which it cannot do for "
                f"{self.awkward_term}. Write the model with plain lags of the outcome."
            )
        thinned = fitted.thinned(self.rng)
        if thinned is None:
            raise NotValid("The model could not be fitted to a sample of the entities.")
        outcome = thinned.panel.y[thinned.panel.observed]
        if np.abs(thinned.resid).max() <= 1e-7 * outcome.std():
            raise NotValid("The model fits exactly, so there are no errors to test.")
        return thinned

    def simulate(
        self,
        statistic: float,
        experiment: Callable[[np.random.Generator], float],
        method: str,
        two_sided: bool = False,
    ) -> Outcome:
        if np.isnan(statistic):
            raise NotValid(_TOO_SHORT)
        wave = 2 * ENOUGH_EXCEEDANCES if self.stops_early else self.n_draws
        outcomes = repeat(experiment, self.n_draws, self.rng, self.runner, "Testing", wave)
        values = np.array([statistic])
        while drawn := list(islice(outcomes, wave)):
            values = np.append(values, drawn)
            if _count_extreme(values, two_sided) > ENOUGH_EXCEEDANCES:
                break
        if 2 * np.isnan(values[1:]).sum() > len(values) - 1:
            raise NotValid("Most of the panels simulated under the null could not be fitted.")
        return Outcome.of_draws(values, method, two_sided)


def _count_extreme(values: np.ndarray, two_sided: bool) -> int:
    """How many are at least as extreme as the first. NaN marks a draw that failed."""
    if two_sided:
        values = np.abs(values - np.nanmean(values))
    return int(np.count_nonzero(values >= values[0] - 1e-9 * abs(values[0])))


def cross_dependence(fitted: Fitted, method: str, settings: Settings) -> Outcome:
    if len(fitted.labels) < 3:
        raise NotValid("There are too few entities.")
    if method == "cd" or (method == "auto" and not _has_common_terms(fitted)):
        return _pesaran(fitted, settings.rng)
    fitted = settings.sample(fitted)
    if method != "cd*":  # As published, CD* takes the fit's own slopes.
        fitted = evened(fitted)
    null = null_panels(fitted, True, settings.rng)
    squared = SquaredCorrelations(null, settings.rng)
    testable = squared.has_room
    statistic: Callable[[Fitted], float]
    if method == "lm" or (method == "auto" and testable):
        if not testable:
            raise NotValid(f"{_TOO_SHORT} A factor would look just like serial correlation.")
        return settings.simulate(squared(fitted), RefittedStatistic(null, squared), "simulated LM")
    if fitted.basis.freedom.max() < 2:
        raise NotValid(_TOO_SHORT)
    if method == "cd*":
        if not fitted.basis.observed.all():
            raise NotValid("CD* is for balanced panels. Use the default method.")
        if fitted.n_common + 3 > min(fitted.resid.shape):
            raise NotValid(f"CD* would remove {fitted.n_common} factors. {_TOO_SHORT}")
        n_entities, n_periods = fitted.resid.shape
        if fitted.n_common and n_entities > 3 * n_periods:
            raise NotValid(
                "With over three entities for each period, CD* rejects true nulls too often. Use "
                "the default method."
            )
        statistic, label = CorrectedCD(fitted.n_common), "simulated CD*"
    else:
        signs = settings.rng.choice([-1.0, 1.0], len(fitted.labels))
        statistic, label = WeightedCD(signs), "simulated CDw"
    return settings.simulate(statistic(fitted), RefittedStatistic(null, statistic), label, True)


def additive_effects(fitted: Fitted, settings: Settings) -> Outcome:
    """``fitted`` has entity and time effects, and no factors."""
    fitted = evened(settings.sample(fitted))
    null = null_panels(fitted, True, settings.rng)
    squared = SquaredCorrelations(null, settings.rng)
    statistics: list[Callable[[Fitted], float]] = [squared] if squared.has_room else []
    # Beside a lagged outcome, regressors may well respond to past errors without any factor.
    if not fitted.is_dynamic and np.median(fitted.basis.freedom) > 1:
        statistics.append(SharedLoadings(net_regressors(fitted.panel)))
    largest = Largest(statistics)
    return settings.simulate(largest(fitted), RefittedStatistic(null, largest), "simulated")


def _has_common_terms(fitted: Fitted) -> bool:
    """Whether paths were estimated from the cross-section, perhaps as dummies for the periods."""
    observed, count = fitted.panel.observed, 0
    for x in fitted.panel.x:
        highest = np.max(x, axis=0, where=observed, initial=-np.inf)
        lowest = np.min(x, axis=0, where=observed, initial=np.inf)
        count += bool((highest == lowest).all() and np.ptp(highest) > 0)
    # Each regressor that all the entities share lowers CD's mean by 1 / sqrt(2T).
    return fitted.n_common > 0 or 4 * count**2 > observed.shape[1]


def _pesaran(fitted: Fitted, rng: np.random.Generator) -> Outcome:
    if _has_common_terms(fitted):
        raise NotValid(
            "CD is biased once time effects, factors or period averages are removed, and would "
            "reject true nulls. Use the default method."
        )
    resid, observed, method = fitted.resid, fitted.basis.observed, "CD"
    if len(resid) > MOST_PAIRED and not observed.all():
        rows = rng.choice(len(resid), MOST_PAIRED, replace=False)
        resid, observed = resid[rows], observed[rows]
        method = f"CD on {MOST_PAIRED:,} random entities"
    total, squares, count = pair_sums(resid, observed)
    if count < 3 or squares <= 0:
        raise NotValid("Too few pairs of entities share two periods.")
    # Serial correlation raises CD's variance above 1, and the squares measure by how much.
    pvalue = 2 * stats.norm.sf(abs(total) / np.sqrt(squares))
    method += f", normal with a variance of {squares / count:.3g}"
    return Outcome(total / np.sqrt(count), float(pvalue), method)


def serial_correlation(fitted: Fitted, settings: Settings) -> Outcome:
    fitted = evened(settings.sample(fitted))
    statistic = serial_statistic(fitted)
    if np.isnan(statistic):
        raise NotValid(f"{_TOO_SHORT} It needs three entities with consecutive periods to spare.")
    if fitted.is_linear and not fitted.is_dynamic:
        return Outcome(statistic, float(2 * stats.norm.sf(abs(statistic))), "normal")
    null = null_panels(fitted, False, settings.rng)
    experiment = RefittedStatistic(null, serial_statistic)
    outcome = settings.simulate(statistic, experiment, "simulated", two_sided=True)
    # Estimated factors and lags shift the statistic. Centred, it has the correlation's sign.
    assert outcome.draws is not None
    centre = outcome.draws.mean()
    return replace(outcome, statistic=statistic - centre, draws=outcome.draws - centre)


def slope_homogeneity(fitted: Fitted | None, settings: Settings, robust: bool = True) -> Outcome:
    """``fitted`` has common slopes."""
    if fitted is None:
        raise NotValid("The model could not be fitted with common slopes.")
    if not len(fitted.panel.x):
        raise NotValid("The model has no regressors.")
    fitted = evened(settings.sample(fitted))
    null, statistic = null_panels(fitted, True, settings.rng), SlopeStatistic(fitted, robust)
    if np.isnan(statistic(fitted.resid)):
        raise NotValid(
            "Too few periods are left per entity, or the regressors differ too little between "
            "entities, to tell their slopes from their errors."
        )
    if fitted.is_dynamic:
        experiment: Callable[..., float] = RefittedStatistic(
            null, partial(slope_statistic, robust=robust)
        )
    else:
        experiment = ResidualStatistic(null, statistic)
    return settings.simulate(statistic(fitted.resid), experiment, "simulated")


def one_group(fitted: Fitted, structure: Structure, known: bool, settings: Settings) -> Outcome:
    """Against groups that differ in their factors or their time effects."""
    fitted = replace(settings, awkward_term=None).sample(fitted)
    effects = structure.effects
    gain = Gain(structure.dims, effects.over_time, fitted.labels if known else None)
    if np.median(fitted.basis.freedom) < 2:
        raise NotValid(_TOO_SHORT)
    net, panel = _net_without_groups(fitted), fitted.panel
    if panel.paths is not None:
        own = EntityBasis(list(panel.own_paths(effects.entity)), panel.observed)
        net = np.where(panel.observed, own.residuals(net), np.nan)
    null = OneGroup(net, effects.entity, gain, settings.rng)
    return settings.simulate(gain(null.rows, settings.rng), null, "simulated")


def _net_without_groups(fitted: Fitted) -> np.ndarray:
    """y - x b, at slopes for which every entity may load on every group's paths.

    The fit's own slopes were chosen to make the groups look distinct, which no draw could match.
    """
    panel = fitted.panel
    net = panel.y - np.tensordot(fitted.slopes.mean(axis=0), panel.x, axes=1)
    paths = [*np.concatenate(fitted.paths), *(fitted.time_effects[1:] - fitted.time_effects[0])]
    basis = EntityBasis(paths, panel.observed)
    if np.median(basis.freedom) < 2:
        return net
    return net - np.tensordot(common_slopes(replace(panel, y=net), basis)[0], panel.x, axes=1)


def either(first: Outcome, second: Outcome) -> Outcome:
    """Reject if one of two tests does, at half the level."""
    best = min(first, second, key=lambda outcome: outcome.pvalue)
    method = f"the stronger of two tests, with its p-value doubled; {best.method}"
    return replace(best, pvalue=min(2 * best.pvalue, 1.0), method=method)
