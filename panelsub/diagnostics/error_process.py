"""What the errors may do under the null of independence across entities.

Their variance may differ by entity and by period, and they may follow an ARMA(1, 1). Some such
limit is needed: in a short panel, a factor with random loadings looks exactly like serial
correlation of some irregular kind.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from panelsub._thresholds import SLOWEST_DECAY
from panelsub.numerics.entity_basis import EntityBasis, unit_rows

from .fitted import Fitted

_SIMULATED_CELLS = 12_000
_STEPS = 8


@dataclass(frozen=True, eq=False)
class ErrorProcess:
    """Errors k steps apart have the correlation ``first * decay ** (k - 1)``."""

    times: np.ndarray  # (T,)
    deviations: np.ndarray  # (T,)
    first: float = 0.0
    decay: float = 0.0

    @cached_property
    def covariance(self) -> np.ndarray:
        return np.diag(self.deviations**2) + self.first * self.directions[0]

    @cached_property
    def directions(self) -> np.ndarray:
        """How the covariance moves with ``first`` and, up to a multiple, with ``decay``."""
        steps = np.abs(self.times[:, None] - self.times)
        by_first = (steps > 0) * self.decay ** np.maximum(steps - 1, 0)
        by_decay = np.maximum(steps - 1, 0) * self.decay ** np.maximum(steps - 2, 0)
        return np.array([by_first, by_decay]) * np.outer(self.deviations, self.deviations)

    @cached_property
    def root(self) -> np.ndarray:
        """Rows of independent standard normals times this have the covariance."""
        values, vectors = np.linalg.eigh(self.covariance)
        return (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T

    def features(self, rows: np.ndarray) -> np.ndarray:
        """For each row e, e'Be for the T + 2 directions B in which the covariance can move."""
        by_period = 2 * rows * (rows @ self.covariance)
        return np.hstack([by_period, ((rows @ self.directions) * rows).sum(axis=2).T])

    def combination(self, weights: np.ndarray) -> np.ndarray:
        """Those directions, added up with these weights."""
        by_period = (weights[:-2, None] + weights[:-2]) * self.covariance
        return by_period + np.tensordot(weights[-2:], self.directions, axes=1)

    def standardised(self, rows: np.ndarray, maker: np.ndarray) -> np.ndarray:
        """Residuals over their Mahalanobis length, which leaves their covariance its shape."""
        covariance = maker @ self.covariance @ maker
        covariance += (0.01 * np.trace(covariance) / len(maker) + 1e-12) * np.eye(len(maker))
        squares = (rows * np.linalg.solve(covariance, rows.T).T).sum(axis=1, keepdims=True)
        return rows / np.sqrt(np.abs(squares) + 1e-300)

    def gram(self, maker: np.ndarray) -> np.ndarray:
        """The inner products of those directions, as they show in the residuals."""
        half, serial = maker @ self.covariance, maker @ self.directions @ maker
        periods = 2 * (maker * (self.covariance @ half) + half * half.T)
        mixed = 2 * (serial * self.covariance).sum(axis=2)
        flat = serial.reshape(2, -1)
        return np.block([[periods, mixed.T], [mixed, flat @ flat.T]])


def residual_maker(paths: np.ndarray) -> np.ndarray:
    """The matrix that projects ``(m, T)`` paths out of a row without gaps."""
    vectors = EntityBasis(list(paths), np.ones((1, paths.shape[1]), dtype=bool)).vectors[:, 0]
    return np.eye(paths.shape[1]) - vectors.T @ vectors


def fit_process(fitted: Fitted, serial: bool, rng: np.random.Generator) -> ErrorProcess:
    """The process whose simulated residuals look most like the fit's, by Gauss-Newton steps.

    Residuals are scaled to one length, so each entity's own variance plays no part. Without
    ``serial``, only the variances by period are fitted.
    """
    panel, observed = fitted.panel, unit_rows(fitted.resid)
    n_periods, used = observed.shape[1], observed.any(axis=1)
    copies = -(-_SIMULATED_CELLS // observed.size)
    noise = rng.standard_normal((copies, *observed.shape))
    shares = np.bincount(fitted.labels[used], minlength=len(fitted.paths)) / max(used.sum(), 1)
    free = slice(None) if serial else slice(n_periods)
    makers = [residual_maker(paths) for paths in fitted.paths]
    process = ErrorProcess(panel.times, np.ones(n_periods))
    for _ in range(_STEPS):
        errors = fitted.basis.residuals(noise @ process.root)[:, used].reshape(-1, n_periods)
        gap = process.features(observed[used]).mean(axis=0)
        gap -= process.features(unit_rows(errors)).mean(axis=0)
        gap *= np.vdot(errors, errors) / len(errors)
        gram = np.tensordot(shares, [process.gram(maker) for maker in makers], axes=1)
        step = np.zeros(n_periods + 2)
        step[free] = _damped_solve(gram[free, free], gap[free])
        process = _moved(process, step)
    return process


def _damped_solve(gram: np.ndarray, gap: np.ndarray) -> np.ndarray:
    """Leaves alone what the residuals say little about."""
    diagonal = np.diag(gram)
    return np.linalg.solve(gram + np.diag(0.02 * diagonal + 1e-4 * diagonal.mean() + 1e-12), gap)


def _moved(process: ErrorProcess, step: np.ndarray) -> ErrorProcess:
    deviations = process.deviations * np.exp(np.clip(step[:-2], -0.5, 0.5))
    first = process.first + np.clip(step[-2], -0.3, 0.3)
    # Without correlation there is no decay to measure, and it follows the first, as in an AR(1).
    weight = first**2 + 0.02
    wanted = (first * step[-1] + 0.02 * (first - process.decay)) / weight
    decay = np.clip(process.decay + np.clip(wanted, -0.3, 0.3), -0.9, SLOWEST_DECAY)
    # Beyond these bounds there is no ARMA(1, 1).
    first = np.clip(first, (decay - 1) / 2, (decay + 1) / 2)
    deviations /= np.sqrt(np.mean(deviations**2))
    return replace(process, deviations=deviations, first=float(first), decay=float(decay))
