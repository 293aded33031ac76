"""A fit that awaits its intervals, and the ways in which it strays from Theorem 4."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from panelsub._thresholds import EXACT_FIT, SHORT_PANEL, SMALL_GROUPS, STRICT_LEVEL
from panelsub.core.record import Inference
from panelsub.diagnostics.fitted import Fitted
from panelsub.diagnostics.quadratic import serial_statistic
from panelsub.diagnostics.refitted import fitted_of
from panelsub.inference.half_samples import sampled_rows
from panelsub.inference.linear import LinearFit
from panelsub.inference.resampling import Draws
from panelsub.numerics.estimate import GroupedEstimate
from panelsub.numerics.panel import Panel
from panelsub.subspace import covariance, departures
from panelsub.subspace.bias import AnalyticBias
from panelsub.subspace.estimate import in_user_units
from panelsub.subspace.linearisation import Linearisation


@dataclass(frozen=True, eq=False)
class Assessment:
    """``cov_type="auto"`` and the warnings both read these measures. Each is taken when needed."""

    panel: Panel
    fit: Linearisation
    clusters: list[np.ndarray]  # for each way of clustering, an (N, T) code for each cell
    known: bool  # whether the user gave the groups
    has_outcome_past: bool
    plain_lags: bool  # whether the outcome's past enters only as plain lags
    analytic: AnalyticBias

    @cached_property
    def estimate(self) -> GroupedEstimate:
        """Its residuals are as large as the outcome, so a large fit's memory peaks without them."""
        return in_user_units(self.fit)

    @cached_property
    def linear(self) -> LinearFit:
        return self.fit.as_linear(self.panel)

    @cached_property
    def fitted(self) -> Fitted:
        """The fit as the specification tests see it."""
        return fitted_of(self.panel, self.fit.solution.structure, self.known, self.estimate)

    @cached_property
    def serial_statistic(self) -> float:
        """That of ``test_serial_correlation``, on a part of a large panel."""
        rows = sampled_rows(self.linear)
        some = replace(self.estimate, labels=self.estimate.labels[rows])
        part = fitted_of(
            self.panel.take_entities(rows), self.fit.solution.structure, self.known, some
        )
        return serial_statistic(part)

    @property
    def has_serial_correlation(self) -> bool:
        return bool(2 * ndtr(-abs(self.serial_statistic)) < STRICT_LEVEL)

    def with_terms(self, analytic: AnalyticBias) -> Assessment:
        other = replace(self, analytic=analytic)
        vars(other).update(estimate=self.estimate, linear=self.linear)
        return other

    @property
    def is_classified(self) -> bool:
        return not self.known and self.fit.solution.structure.n_groups > 1

    @property
    def fits_each_entity(self) -> bool:
        solution = self.fit.solution
        return max(solution.structure.ranks) + solution.problem.n_own > 0 or self.is_classified

    @property
    def has_dynamic_bias(self) -> bool:
        return self.has_outcome_past and self.fits_each_entity

    @property
    def periods_per_entity(self) -> float:
        return self.fit.nobs / len(self.panel.y)

    @property
    def is_short_and_dynamic(self) -> bool:
        return self.has_dynamic_bias and self.periods_per_entity < SHORT_PANEL

    @property
    def has_errors(self) -> bool:
        """The residuals of an exact fit are rounding, and say nothing about the errors."""
        return bool(len(self.panel.x)) and self.fit.ssr > EXACT_FIT * self.fit.nobs

    @cached_property
    def theorem4_cov(self) -> np.ndarray:
        return covariance.heteroskedastic(self.fit, True)

    @cached_property
    def analytic_bias(self) -> np.ndarray:
        return self.analytic(self.fit, self.panel)

    def correction_sizes(self, cov: np.ndarray) -> np.ndarray:
        """The analytic correction of each slope in levels, in standard errors."""
        contrasts = self.panel.dynamics.contrasts(len(cov))
        bse = np.sqrt(np.abs(((contrasts @ cov) * contrasts).sum(axis=1)))
        sizes = np.abs(contrasts @ self.analytic_bias)
        return sizes / np.where((bse > 0) & ~self.fit.free, bse, np.inf)

    @cached_property
    def serial_inflation(self) -> np.ndarray:
        return np.where(self.fit.free, 1.0, departures.serial_inflation(self.fit))

    @cached_property
    def doubtful_share(self) -> float:
        return departures.doubtful_share(self.fit) if self.is_classified else 0.0

    @cached_property
    def effective_clusters(self) -> np.ndarray:
        ways: list[np.ndarray | None] = [*self.clusters] or [None]
        counts = np.min([departures.effective_clusters(self.fit, cells) for cells in ways], axis=0)
        return np.where(self.fit.free, np.inf, counts)

    @property
    def has_small_groups(self) -> bool:
        """Whether estimated groups are small enough for single entities to sway their factors."""
        structure = self.fit.solution.structure
        per_period = sum(structure.ranks) + structure.effects.group_time * structure.n_groups
        return self.is_classified and per_period > SMALL_GROUPS * len(self.panel.y)


@dataclass(frozen=True, eq=False)
class Correction:
    """A correction of the slopes' bias."""

    bias: np.ndarray
    name: str | None
    label: str
    draws: Draws | None = None
    converged: bool = True

    @classmethod
    def analytic(cls, case: Assessment) -> Correction:
        label = "analytic, dynamic" if case.analytic.predetermined_lags else "analytic"
        return cls(case.analytic_bias, "analytic", label)

    def applied_to(self, inference: Inference) -> Inference:
        wild = {} if self.draws is None else {"wild": self.draws.params}
        return replace(
            inference,
            params=inference.params - self.bias,
            bias_correction=self.name,
            bias_label=self.label,
            draws={**wild, **inference.draws},
        )
