"""The likelihood's curvature at a maximum, and the last steps of the climb, which use it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from panelsub._thresholds import FLAT_SHARE

from ..kernel.hessian import observed_information
from ..kernel.information import information
from ..kernel.likelihood import objective
from ..kernel.maximise import Maximum, evaluated, maximise
from ..kernel.sample import Sample

# A Newton step that promises less than this in log likelihood is under 0.001 standard errors.
_NEGLIGIBLE_RISE = 1e-7
_MOST_RESTARTS = 8
# The steps that are tried away from a saddle point, in standard errors.
_ESCAPES = np.outer([1, -1], [1, 0.1, 0.01, 0.001]).ravel()


class Curvature:
    """The inverse of H, minus the Hessian, over the moves that change the likelihood.

    H is taken in coordinates in which the information with known groups is the identity. Its
    eigenvalues are then shares of that information, whatever the units of the parameters.
    """

    def __init__(self, sample: Sample, fit: Maximum) -> None:
        self.sample, self.fit = sample, fit
        directions = information(fit.form, sample, fit.vector).directions()
        observed = observed_information(fit.form, sample, fit.vector)
        shares, vectors = np.linalg.eigh(directions.T @ observed @ directions)
        axes, flat = directions @ vectors, np.abs(shares) < FLAT_SHARE
        self.inverse = (axes[:, ~flat] / np.abs(shares[~flat])) @ axes[:, ~flat].T
        # Along each axis, the shorter of Newton's step and Fisher scoring's.
        self.cautious_inverse = (axes / np.maximum(shares, 1)) @ axes.T
        self._flat = axes[:, flat]
        # At a saddle point, the direction in which the likelihood curves upward most.
        self.upward = axes[:, 0] if shares[0] < -np.sqrt(FLAT_SHARE) else None

    def unidentified(self, contrasts: np.ndarray) -> np.ndarray:
        """Which rows of ``contrasts``, times the slopes, can move at no cost in likelihood."""
        # A penalty must not pass for information.
        form = replace(self.fit.form, reach=np.inf, crowded=None)
        expected, p = information(form, self.sample, self.fit.vector), contrasts.shape[1]
        directions, scale = expected.directions(), expected.scale
        directions /= np.linalg.norm(directions / scale[:, None], axis=0)
        spanned = ((contrasts @ directions[:p]) ** 2).sum(axis=1)
        is_idle = spanned < (1 - 1e-6) * (contrasts**2 @ scale[:p] ** 2)
        along_flat = ((contrasts @ self._flat[:p]) ** 2).sum(axis=1) / FLAT_SHARE
        return is_idle | (along_flat > self.variances(contrasts))

    def variances(self, contrasts: np.ndarray) -> np.ndarray:
        """Of ``contrasts`` times the slopes, if the model's density were the true one."""
        p = contrasts.shape[1]
        return (contrasts @ self.inverse[:p, :p] * contrasts).sum(axis=1)

    def held_back(self) -> np.ndarray:
        """The Newton step that the slopes would take if the reach were unlimited."""
        form = replace(self.fit.form, reach=np.inf)
        return self.inverse[: form.n_regressors] @ objective(form, self.sample, self.fit.vector)[1]


def polish(
    sample: Sample,
    fit: Maximum,
    tol: float = 1e-10,
    maxiter: int = 1000,
    tick: Callable[[], None] = lambda: None,
) -> Curvature:
    """Climb until the exact Hessian confirms a maximum.

    BFGS alone can stop on a plateau or at a saddle point, at a place that rounding decides.
    """
    form, start, inverse = fit.form, fit.vector, fit.inverse
    for _ in range(_MOST_RESTARTS):
        fit = maximise(form, sample, start, tol, maxiter, inverse=inverse)
        curvature = Curvature(sample, fit)
        tick()
        start, inverse = fit.vector, curvature.inverse
        if not fit.converged:
            break
        value, gradient = objective(form, sample, start)
        needed = max(tol, _NEGLIGIBLE_RISE, 1e-13 * abs(value))
        if curvature.upward is not None:
            trials = start + np.outer(_ESCAPES, curvature.upward)
            values = [evaluated(form, sample, trial)[0] for trial in trials]
            if max(values) > value + needed:
                start = trials[np.argmax(values)]
                continue
        if gradient @ inverse @ gradient / 2 < needed:
            return curvature
    curvature.fit = fit._replace(converged=False)
    return curvature
