"""The mean and the shrunken covariance of the untreated paths, in each latent group, by EM.

A group's covariance is (scatter + prior x stationary) / (entities + prior). Outsiders count in its
mean and scatter with the weight ``pooling``, which shrinks both toward the pooled ones. The prior
and the pooling maximise the likelihood of each entity under a fit that leaves it out, which has a
closed form (Hoffbeck and Landgrebe, 1996).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import optimize

from panelsub._thresholds import FREE_LOADING

from .conditional import Conditional, Patterns, precision_of
from .stationary import Stationary
from .student import Student

# Rounds of tuning, and the EM steps in each. Predictions settle long before the parameters do.
_ROUNDS, _STEPS = 4, 2
# The search for a tuning constant stops within this much of its logarithm.
_PRECISION = 0.3


@dataclass(frozen=True, eq=False)
class Paths:
    """The untreated cells, in units in which the two-way residuals have variance 1."""

    values: np.ndarray  # (1 + p, N, T): the outcome and the covariates
    patterns: Patterns
    mass: np.ndarray  # (N,), the user's weights, with mean 1; 0 leaves an entity out
    stationary: Stationary
    known: np.ndarray | None = None  # (N,) groups
    dims: int | None = None

    def net(self, slopes: np.ndarray) -> np.ndarray:
        return self.values[0] - np.tensordot(slopes, self.values[1:], 1)


@dataclass(frozen=True, eq=False)
class Mixture:
    slopes: np.ndarray  # (p,)
    means: np.ndarray  # (k, T)
    scatters: np.ndarray  # (k, T, T)
    counts: np.ndarray  # (k,), the weight in each scatter
    targets: np.ndarray  # (k, T, T), the stationary covariances
    parts: np.ndarray  # (k, parts), their weights
    factors: np.ndarray  # (k, T, T), the covariances that the factors add to them
    probabilities: np.ndarray  # (k, N)
    precisions: np.ndarray  # (k, N), the t distribution's weights
    used: np.ndarray  # (k, N), each entity's weight in the means and scatters
    student: Student
    prior: float
    pooling: float
    scores: np.ndarray  # (N,), the leave-one-out log-likelihood

    @property
    def covs(self) -> np.ndarray:
        total = self.scatters + self.prior * self.targets
        return total / (self.counts + self.prior)[:, None, None]

    @property
    def log_shares(self) -> np.ndarray:
        return np.log(self.probabilities.mean(axis=1) + 1e-300)[:, None]

    def predict(
        self, net: np.ndarray, patterns: Patterns, known: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Paths completed by each group and mixed by its probability, and their distances."""
        laws = [Conditional(cov, patterns) for cov in self.covs]
        paths = np.array([law.complete(net - m) for law, m in zip(laws, self.means, strict=True)])
        squares = np.array([law.distances(path) for law, path in zip(laws, paths, strict=True)])
        if len(laws) == 1:
            return paths[0] + self.means[0], squares[0]
        log_dets = np.array([law.log_dets() for law in laws])
        densities = self.student.log_density(squares, patterns.freedom) - log_dets / 2
        chances = posterior(densities + self.log_shares, known)[0]
        # A distance is relative to its group's covariance, and groups differ in their noise.
        sizes = np.exp([np.linalg.slogdet(c + 1 / len(c))[1] / (len(c) - 1) for c in self.covs])
        mixed = np.einsum("kn,knt->nt", chances, paths + self.means[:, None])
        return mixed, sizes @ (chances * squares)

    def forecast(self, earlier: np.ndarray, known: np.ndarray | None) -> np.ndarray:
        """The same prediction of the later periods where every earlier one is seen, but quicker."""
        start, forecasts, joint = earlier.shape[1], [], self.log_shares + np.zeros(len(earlier))
        for group, (mean, cov) in enumerate(zip(self.means, self.covs, strict=True)):
            precision, log_det = precision_of(cov[:start, :start])
            errors = earlier - mean[:start]
            scores = errors @ precision
            # Each later period is measured from the last earlier one, which removes the level.
            links = cov[:start, start:] - cov[:start, start - 1 : start]
            forecasts.append(mean[start:] + errors[:, -1:] + scores @ links)
            if len(self.means) == 1:
                return forecasts[0]
            squares = np.maximum(np.einsum("nt,nt->n", scores, errors), 0)
            joint[group] += self.student.log_density(squares, np.array(start - 1)) - log_det / 2
        return np.einsum("kn,knt->nt", posterior(joint, known)[0], forecasts)


def posterior(joint: np.ndarray, known: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """The groups' probabilities from ``(..., k, N)`` log densities, and the log of their sum."""
    if known is not None:
        joint = np.where(known == np.arange(len(joint))[:, None], joint, -np.inf)
    top = joint.max(axis=-2, keepdims=True)
    densities = np.exp(joint - top)
    total = densities.sum(axis=-2, keepdims=True)
    return densities / total, (top + np.log(total))[..., 0, :]


def left_out(
    squares: np.ndarray, used: np.ndarray, counts: np.ndarray, prior: float, freedom: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Distances from a fit made without the entity, and the change in the log-determinant.

    Leaving it out is a change of rank one, so these follow from Sherman and Morrison's formula.
    """
    rest = np.maximum(1 - used / counts, 1e-6)
    kept = np.maximum(1 - used / rest * squares / (counts + prior), 1e-9)
    shrunk = np.maximum(1 - used / (counts + prior), 1e-6)
    return squares / rest**2 / kept * shrunk, np.log(kept) - freedom * np.log(shrunk)


def fit_pooled(paths: Paths) -> Mixture:
    """One group, started from the two-way fit."""
    n_entities, n_periods = paths.patterns.seen.shape
    white, ones = np.eye(n_periods)[None], np.ones((1, n_entities))
    start = Mixture(
        slopes=np.zeros(len(paths.values) - 1),
        means=np.zeros((1, n_periods)),
        scatters=0 * white,
        counts=np.zeros(1),
        targets=white,
        parts=np.zeros((1, 0)),
        factors=0 * white,
        probabilities=ones,
        precisions=ones,
        used=ones,
        student=Student(5.0, 1.0),
        prior=4.0 * n_entities,
        pooling=1.0,
        scores=ones[0],
    )
    paths = replace(paths, known=None)
    # Cells filled in under white noise make a rough start, which these steps wear off.
    for _ in range(_ROUNDS):
        start = _retarget(paths, maximise(paths, start), dims=0)
    return _iterate(paths, start)


def fit_groups(paths: Paths, pooled: Mixture, probabilities: np.ndarray) -> Mixture:
    """Several groups, started from the pooled fit and these ``(k, N)`` probabilities."""
    fields = ("means", "scatters", "counts", "targets", "parts", "factors", "precisions", "used")
    copies: dict[str, Any] = {
        name: np.repeat(getattr(pooled, name), len(probabilities), 0) for name in fields
    }
    start = replace(pooled, probabilities=probabilities, pooling=1 / len(paths.mass), **copies)
    return _iterate(paths, start)


def refit(paths: Paths, fit: Mixture) -> Mixture:
    """The fit to other weights on the entities, with the tuning kept."""
    for _ in range(_STEPS):
        fit = maximise(paths, fit)
    return fit


def maximise(paths: Paths, fit: Mixture) -> Mixture:
    """Slopes and means by generalised least squares, then each group's expected scatter."""
    relevance = paths.mass * (fit.probabilities + fit.pooling * (1 - fit.probabilities))
    used = relevance * fit.precisions
    slopes = _slopes(paths, fit, used) if len(fit.slopes) else fit.slopes
    net, means, scatters = paths.net(slopes), [], []
    for cov, weights, share in zip(fit.covs, used, relevance, strict=True):
        law = Conditional(cov, paths.patterns)
        means.append(law.mean_path(law.complete(net[None]), weights)[0])
        errors = law.complete(net - means[-1])
        errors -= errors.mean(axis=1, keepdims=True)
        scatters.append((errors.T * weights) @ errors + law.summed_covariance(share))
    return replace(
        fit,
        slopes=slopes,
        means=np.array(means),
        scatters=np.array(scatters),
        counts=used.sum(axis=1),
        used=used,
    )


def _slopes(paths: Paths, fit: Mixture, used: np.ndarray) -> np.ndarray:
    """The loadings are left free here, as in Bai (2009), since covariates may follow them."""
    size = len(paths.values)
    gram = np.zeros((size, size))
    for cov, weights, own in zip(
        fit.covs + FREE_LOADING * fit.factors, used, used * fit.probabilities, strict=True
    ):
        law = Conditional(cov, paths.patterns)
        means = law.mean_path(law.complete(paths.values), weights)
        centred = law.complete(paths.values - means[:, None])
        scores = centred @ law.precision * own[:, None]
        gram += scores.reshape(size, -1) @ centred.reshape(size, -1).T
    return np.linalg.lstsq(gram[1:, 1:], gram[1:, 0], rcond=1e-12)[0]


def _expect(paths: Paths, fit: Mixture, tails: bool = False) -> Mixture:
    """Each entity's likelihood, group and precision, under a fit that leaves it out."""
    net, freedom = paths.net(fit.slopes), paths.patterns.freedom
    laws = [Conditional(cov, paths.patterns) for cov in fit.covs]
    squares = np.array(
        [law.distances(law.complete(net - m)) for law, m in zip(laws, fit.means, strict=True)]
    )
    squares, change = left_out(squares, fit.used, fit.counts[:, None], fit.prior, freedom)
    own = squares[fit.probabilities.argmax(axis=0), np.arange(len(net))]
    student = Student.fit(own, freedom, None if tails else fit.student.degrees)
    log_dets = np.array([law.log_dets() for law in laws]) + change
    joint = student.log_density(squares, freedom) - log_dets / 2 + fit.log_shares
    probabilities, scores = posterior(joint, paths.known)
    precisions = student.weights(squares, freedom)
    precisions /= (precisions * probabilities).sum() / len(net)
    return replace(
        fit, probabilities=probabilities, precisions=precisions, student=student, scores=scores
    )


def _retarget(paths: Paths, fit: Mixture, dims: int | None) -> Mixture:
    """Fit each group's stationary covariance to what its factors leave."""
    family, parts, factors = paths.stationary, [], []
    for scatter, count, weights in zip(fit.scatters, fit.counts, fit.parts, strict=True):
        sample = scatter / count
        factors.append(0 * sample if dims == 0 else family.factors(sample, weights, count, dims))
        parts.append(family.fit(sample - factors[-1], weights if len(weights) else None, steps=2))
    targets = np.array([family.covariance(weights) for weights in parts])
    return replace(fit, parts=np.array(parts), factors=np.array(factors), targets=targets)


def _iterate(paths: Paths, fit: Mixture) -> Mixture:
    n_entities = len(paths.mass)
    for round_ in range(_ROUNDS):
        fit = _retarget(paths, maximise(paths, fit), paths.dims)
        if round_ % 2 == 0:
            fit = _best(paths, lambda value, f=fit: replace(f, prior=value), 0.1, 100 * n_entities)
        elif len(fit.means) > 1:
            fit = _best(
                paths,
                lambda value, f=fit: maximise(paths, replace(f, pooling=value)),
                0.1 / n_entities,
                1,
            )
        fit = _expect(paths, fit, tails=True)
    return _expect(paths, maximise(paths, fit))


def _best(paths: Paths, fit_at: Callable[..., Mixture], low: float, high: float) -> Mixture:
    """The fit at the value in this range whose leave-one-out likelihood is highest."""
    found = optimize.minimize_scalar(
        lambda log: -paths.mass @ _expect(paths, fit_at(np.exp(log))).scores,
        bounds=np.log([low, high]),
        method="bounded",
        options={"xatol": _PRECISION},
    )
    return fit_at(float(np.exp(found.x)))
