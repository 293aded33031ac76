"""The covariance behind ``cov_type="auto"``, for any estimator that can be refitted.

Split the clusters at random into halves A and B, and estimate afresh in each. The halves are
independent, so whatever the estimator does inside,

    V = the mean over splits of (b_A - b_B)(b_A - b_B)' / 4

estimates its covariance (McCarthy 1969). For a linear estimator V is the clustered covariance,
which is known exactly, so that serves as a control variate and few splits are needed.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from panelsub._running import Runner, seeds
from panelsub._thresholds import (
    ENOUGH_FREEDOM,
    JACKKNIFE_BLOCKS,
    MOST_SPLITS,
    SAMPLED_CELLS,
    SAMPLED_PER_GROUP,
)

from .contrasts import Freedom, LoneDirections
from .linear import Clustered, LinearFit

_SPLITS_PER_TASK = 16

# From (samples, n) masks of the entities to use, the (samples, p) slopes, with NaN where a fit
# failed, and the (samples, n) groups, numbered like the whole panel's.
Refit = Callable[[np.ndarray, np.random.Generator], tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True, eq=False)
class Resampled:
    method: str  # "half-samples", "jackknife", or "linear" for the closed form alone
    cov: np.ndarray
    freedom: Freedom
    lone: LoneDirections | None
    deviations: np.ndarray  # (draws, p), whose mean square is about ``cov``; NaN for a failure
    agreement: np.ndarray  # (N,), the share of refits that keep each entity in its group


def can_halve(labels: np.ndarray, per_period: np.ndarray | int, each_group: bool = False) -> bool:
    """Whether half of a group has more entities to spare than its parameters in a period use up.

    A small group matters only if ``each_group`` has slopes of its own and cannot take in others.
    """
    sizes = np.bincount(labels)
    return bool(np.all((sizes if each_group else sizes.mean()) / 2 > 2 * per_period))


def sampled_rows(fit: LinearFit) -> np.ndarray:
    """The entities to refit, in an order that ignores names: all, or each group's every m-th."""
    n_entities, n_periods = fit.resid.shape
    wanted = max(SAMPLED_CELLS // n_periods, SAMPLED_PER_GROUP * (fit.labels.max() + 1))
    stride = n_entities // wanted
    if stride < 2:
        return fit.order
    return fit.order[np.argsort(fit.labels[fit.order], kind="stable")][stride // 2 :: stride]


def resample(
    linear: Clustered,
    params: np.ndarray,
    refit_on: Callable[[np.ndarray], Refit] | None,
    rng: np.random.Generator,
    runner: Runner,
    *,
    n_splits: int | None = None,
    stratified: bool = False,
    halves: bool = True,
) -> Resampled:
    """``refit_on(rows)`` refits parts of those entities; None says that the estimator is linear.

    ``stratified`` splits each of the groups evenly. Where half of the clusters cannot carry the
    model, the jackknife leaves out one at a time instead.
    """
    fit, method, freedom = linear.fit, "linear", np.inf
    cov, moves = linear.covariance(), np.zeros((0, len(fit.from_user)))
    agreement = np.full(len(fit.labels), np.nan)
    if refit_on is not None:
        rows = sampled_rows(fit)
        refits = _Refits(fit, rows, _renumbered(linear.clusters[rows]), refit_on(rows), rng, runner)
        strata = _renumbered(fit.labels[rows]) * stratified
        if halves and (found := _half_samples(refits, strata, cov, n_splits)) is not None:
            method, (cov, moves, freedom) = "half-samples", found
        elif len(rows) == len(fit.labels) and (left := _jackknife(refits, params)) is not None:
            method, moves, cov = "jackknife", left, left.T @ left / len(left)
        agreement[rows] = refits.agreed / np.where(refits.judged > 0, refits.judged, np.nan)
    cov = fit.to_user @ cov @ fit.to_user.T
    lone = linear.lone_directions(cov)
    return Resampled(method, cov, linear.freedom(freedom), lone, moves @ fit.to_user.T, agreement)


class _Refits:
    """Runs the estimator on sets of clusters, and counts who keeps their group."""

    def __init__(
        self,
        fit: LinearFit,
        rows: np.ndarray,
        clusters: np.ndarray,
        refit: Refit,
        rng: np.random.Generator,
        runner: Runner,
    ) -> None:
        self.fit, self.rows, self.clusters = fit, rows, clusters
        self.refit, self.rng, self.runner = refit, rng, runner
        self.agreed, self.judged = np.zeros((2, len(rows)))

    def __call__(self, chosen: np.ndarray) -> np.ndarray:
        """The slopes, for each ``(samples, clusters)`` mask."""
        masks, size = chosen[:, self.clusters], 2 * _SPLITS_PER_TASK
        chunks = [masks[first : first + size] for first in range(0, len(masks), size)]
        streams = map(np.random.default_rng, seeds(self.rng, len(chunks)))
        parts = []
        with self.runner.bar("Refitting", len(masks)) as advance:
            for part in self.runner.each(self.refit, list(zip(chunks, streams, strict=True))):
                parts.append(part)
                advance(len(part[0]))
        params, labels = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
        counted = masks & ~np.isnan(params).any(axis=1, keepdims=True)
        self.agreed += (counted & (labels == self.fit.labels[self.rows])).sum(axis=0)
        self.judged += counted.sum(axis=0)
        return params


def _half_samples(
    refits: _Refits, strata: np.ndarray, exact: np.ndarray, n_splits: int | None
) -> tuple[np.ndarray, np.ndarray, float] | None:
    """The covariance, each split's deviation and their freedom; None if most splits fail."""
    stratum_of = np.zeros(refits.clusters.max() + 1, dtype=int)
    stratum_of[refits.clusters] = strata
    found = np.zeros((0, 2, len(exact)))
    wanted = n_splits or max(_SPLITS_PER_TASK, 2 * len(exact))
    while len(found) < wanted:
        in_first = _splits(stratum_of, wanted - len(found), refits.rng)
        found = np.concatenate([found, list(_differences(refits, in_first))])
        usable = found[~np.isnan(found).any(axis=(1, 2))]
        if len(usable) < max(len(found) / 2, 2):
            return None
        cov, freedom = _controlled(usable[:, 0], usable[:, 1], exact)
        if n_splits is None and freedom < ENOUGH_FREEDOM:
            tasks = np.ceil(len(found) * min(ENOUGH_FREEDOM / freedom, 3) / _SPLITS_PER_TASK)
            wanted = min(int(tasks) * _SPLITS_PER_TASK, MOST_SPLITS)
    return cov, found[:, 0], freedom


def _splits(strata: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Which clusters are in the first half: every other one, once each stratum is shuffled."""
    places = (strata + rng.random((count, len(strata)))).argsort(axis=1).argsort(axis=1)
    return places % 2 == 0


def _differences(refits: _Refits, in_first: np.ndarray) -> Iterator[np.ndarray]:
    """For each split, half the difference of the estimates, and what a linear fit would give.

    With information A and B in the halves, the difference is weighted by 2 A (A + B)^-1 B. That is
    1/2 if they are alike, and 0 for a slope that one half cannot estimate, as with a rare law.
    """
    fit, rows = refits.fit, refits.rows
    estimates = refits(np.stack([in_first, ~in_first], axis=1).reshape(-1, in_first.shape[1]))
    gaps = (estimates[::2] - estimates[1::2]) @ fit.from_user.T
    whole, share = fit.information(rows), len(rows) / len(fit.labels)
    inverse = np.linalg.pinv(whole, 1e-10, hermitian=True)
    for gap, mask in zip(gaps, in_first[:, refits.clusters], strict=True):
        first = fit.information(rows[mask])
        to_first, to_second = first @ inverse, (whole - first) @ inverse
        linear = to_second @ fit.scores[rows[mask]].sum(axis=0)
        linear -= to_first @ fit.scores[rows[~mask]].sum(axis=0)
        yield 2 * np.array([to_second @ first @ gap, linear]) / np.sqrt(share)


def _controlled(
    actual: np.ndarray, linear: np.ndarray, exact: np.ndarray
) -> tuple[np.ndarray, float]:
    """The covariance of ``actual``, given that of ``linear``, and its degrees of freedom.

    Regressing the one on the other gives actual = B linear + rest, so the covariance is
    B exact B' + that of the rest. One more observation, with B = I, settles the directions in
    which the splits do not move.
    """
    normal = np.linalg.pinv(linear.T @ linear + exact, 1e-12, hermitian=True)
    slope = np.eye(len(exact)) + (actual - linear).T @ linear @ normal
    explained = linear @ slope.T
    rest = (actual - explained).T @ (actual - explained) / len(actual)
    cov = slope @ exact @ slope.T + rest
    # The splits' noise is judged along each axis of the rest, and the worst counts.
    values, vectors = np.linalg.eigh(cov)
    kept = values > 1e-10 * values[-1]
    axes = vectors[:, kept] / np.sqrt(values[kept])
    axes = axes @ np.linalg.eigh(axes.T @ rest @ axes)[1]
    noise = ((actual @ axes) ** 2 - (explained @ axes) ** 2).var(axis=0, ddof=1)
    return cov, 2 * len(actual) / noise.max(initial=1e-12)


def _jackknife(refits: _Refits, params: np.ndarray) -> np.ndarray | None:
    """Deviations whose mean square is (G - 1) / G times the sum of (b_(g) - b)(b_(g) - b)'.

    This is MacKinnon, Nielsen and Webb's (2023) estimator. Many clusters leave in random blocks.
    """
    blocks = refits.rng.permutation(refits.clusters.max() + 1) % JACKKNIFE_BLOCKS
    count = blocks.max() + 1
    moves = (refits(blocks != np.arange(count)[:, None]) - params) @ refits.fit.from_user.T
    moves = moves[~np.isnan(moves).any(axis=1)]
    return moves * np.sqrt(count - 1) if 2 * len(moves) > count else None


def _renumbered(codes: np.ndarray) -> np.ndarray:
    """From 0, in order of first appearance."""
    _, first, inverse = np.unique(codes, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[inverse]
