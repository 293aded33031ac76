"""Two bootstraps, both of which re-estimate the groups in every draw.

Resampling whole entities measures the spread of the slopes, whatever the errors do within an
entity. Flipping the signs of residuals, with the outcome rebuilt period by period, gives panels
whose true slopes are known, and so measures the bias.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from panelsub.numerics.estimate import GroupedEstimate
from panelsub.numerics.panel import Panel
from panelsub.numerics.search import Controls
from panelsub.numerics.structure import Structure

from .bias import AnalyticBias
from .linearisation import Linearisation
from .search.fitting import refit


@dataclass(frozen=True, eq=False)
class FlippedResiduals:
    """The recursive wild bootstrap, with residuals scaled up for their leverage."""

    panel: Panel
    estimate: GroupedEstimate
    leverage: np.ndarray  # (N, T)

    def __call__(self, rng: np.random.Generator) -> tuple[Panel, np.ndarray]:
        signs = 2.0 * rng.integers(2, size=self.panel.y.shape) - 1
        return self.rebuilt(signs), np.arange(len(signs))

    def rebuilt(self, signs: np.ndarray) -> Panel:
        estimate = self.estimate
        change = estimate.resid * (signs / np.sqrt(np.maximum(1 - self.leverage, 0.05)) - 1)
        slopes = estimate.params[estimate.labels % len(estimate.params)]
        return self.panel.with_changed_errors(change, slopes)


@dataclass(frozen=True, eq=False)
class Estimator:
    """What each draw repeats, starting from the original estimate."""

    structure: Structure
    labels: np.ndarray
    params: np.ndarray
    paths: tuple[np.ndarray, np.ndarray]
    reassign: bool
    correction: AnalyticBias | None
    controls: Controls
    free: np.ndarray  # the slopes that the original panel does not determine either

    @classmethod
    def starting_from(
        cls,
        fit: Linearisation,
        estimate: GroupedEstimate,
        reassign: bool,
        correction: AnalyticBias | None,
        controls: Controls,
    ) -> Estimator:
        structure, labels, params = fit.solution.structure, estimate.labels, estimate.params
        return cls(
            structure, labels, params, estimate.paths, reassign, correction, controls, fit.free
        )

    def __call__(
        self, panel: Panel, rows: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """The slopes and who stayed in their group; None if the panel does not determine them."""
        # A draw starts close and needs few digits, so one that takes long is not converging.
        controls = Controls(
            tol=max(self.controls.tol, 1e-4), maxiter=1 + self.controls.maxiter // 5
        )
        try:
            solution = refit(
                panel, self.structure, self.labels[rows], self.params,
                rng if self.reassign else None, controls, self.paths,
            )  # fmt: skip
        except np.linalg.LinAlgError:
            return None
        if not solution.converged:
            return None
        fit = Linearisation(solution)
        if (fit.free & ~self.free).any():
            return None
        bias = 0.0 if self.correction is None else self.correction(fit, panel)
        return solution.params - bias, solution.labels == self.labels[rows]


@dataclass(frozen=True, eq=False)
class MirroredDraws:
    """Two wild draws with opposite signs, whose noise mostly cancels in their mean."""

    scheme: FlippedResiduals
    estimator: Estimator

    def __call__(self, rng: np.random.Generator) -> np.ndarray:
        """The mean of their corrected slopes; NaN if either failed."""
        signs = 2.0 * rng.integers(2, size=self.scheme.panel.y.shape) - 1
        rows = np.arange(len(signs))
        pair = [self.estimator(self.scheme.rebuilt(side), rows, rng) for side in (signs, -signs)]
        if pair[0] is None or pair[1] is None:
            return np.full(self.estimator.params.size, np.nan)
        return (pair[0][0] + pair[1][0]) / 2
