"""From the penalised fits to groups: classify, refit each group, and compare the candidates."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from panelsub._running import Runner
from panelsub._thresholds import MOST_LASSO_GROUPS, USUAL_LASSO_GROUPS
from panelsub.inference.resampling import halves, jackknifed

from .moments import Moments, Within, invert, with_own_slopes
from .penalised import Penalised, iterate

# The authors' grid for c in the penalty c var(y) T^(-1/3).
PENALTIES = np.geomspace(0.2, 2.0, 10)
# Tried only if all of those leave a group empty, as when the slopes differ little beside y.
_STRONGER = np.geomspace(4.0, 4e6, 10)
# The centres of a larger panel are found on a random sample of this many entities.
_SEARCH_ENTITIES = 2000
_CLASSIFYING_SWEEPS = 3


@dataclass(frozen=True)
class Procedure:
    maxiter: int
    tol: float
    corrects: bool = False  # whether the slopes are jackknifed


@dataclass(frozen=True, eq=False)
class Candidates:
    """The best groups at each penalty, for one number of groups."""

    n_groups: int
    penalties: np.ndarray  # (S,)
    labels: np.ndarray  # (S, N)
    factors: np.ndarray  # (S, T, r)
    ssr: np.ndarray  # (S,), infinite if some group does not determine its slopes
    criterion: np.ndarray  # (S,)
    converged: np.ndarray  # (S,)

    @property
    def best(self) -> int:
        """The weakest of the penalties that tie, as those that give the same groups do."""
        return int(np.argmax(self.criterion <= self.criterion.min() + 1e-7))


def search(
    within: Within,
    n_groups: int | None,
    n_factors: int,
    penalty: float | None,
    procedure: Procedure,
    rng: np.random.Generator,
    runner: Runner,
) -> list[Candidates]:
    """Without ``n_groups``, try 1 to 5 groups, and then more while the largest number is best."""
    n_entities = len(within.observed)
    start, sample = with_own_slopes(within, n_factors), None
    if n_entities > _SEARCH_ENTITIES:
        sample = np.sort(rng.choice(n_entities, _SEARCH_ENTITIES, replace=False))
    most = min(MOST_LASSO_GROUPS, n_entities // 2)
    counts = [n_groups] if n_groups else list(range(1, min(USUAL_LASSO_GROUPS, most) + 1))
    found: list[Candidates] = []
    with runner.bar("Classifying", len(counts)) as advance:
        while counts:
            tasks = [(start, count, penalty, procedure, sample) for count in counts]
            for candidates in runner.each(classify, tasks):
                found.append(candidates)
                advance()
            grows = not n_groups and best_of(found) is found[-1] and counts[-1] < most
            counts = [counts[-1] + 1] if grows else []
    return found


def best_of(found: list[Candidates]) -> Candidates:
    return min(found, key=lambda candidates: candidates.criterion.min())


def classify(
    start: Moments,
    n_groups: int,
    penalty: float | None,
    procedure: Procedure,
    sample: np.ndarray | None = None,
) -> Candidates:
    if n_groups == 1:
        labels = np.zeros((1, 1, len(start.within.observed)), dtype=int)
        return _refitted(start, labels, 1, np.array([np.nan]), np.array([True]), procedure)
    for penalties in [PENALTIES, _STRONGER] if penalty is None else [np.array([penalty])]:
        fit = _penalised(start, n_groups, penalties, procedure, sample)
        candidates = _refitted(
            fit.moments, assignments(fit), n_groups, penalties, fit.converged, procedure
        )
        if np.isfinite(candidates.ssr).any():
            break
    return candidates


def assignments(fit: Penalised) -> np.ndarray:
    """Each entity's nearest centre by two rules, ``(2, S, N)``, between which the fit decides.

    The authors' published groups measure each distance relative to its centre's length. That fails
    for a centre near zero, so the plain distance competes with it.
    """
    lengths = np.linalg.norm(fit.centres, axis=2, keepdims=True) + 1e-12
    return np.array([fit.distances, fit.distances / lengths]).argmin(axis=2)


def _penalised(
    start: Moments,
    n_groups: int,
    penalties: np.ndarray,
    procedure: Procedure,
    sample: np.ndarray | None,
) -> Penalised:
    strengths = start.within.strengths(penalties)
    if sample is None:
        return iterate(start, n_groups, strengths, procedure.maxiter, procedure.tol)
    part = Moments(start.within.take(sample), start.factors)
    fit = iterate(part, n_groups, strengths, procedure.maxiter, procedure.tol)
    # One penalty at a time keeps the arrays small.
    distances = [
        iterate(start, n_groups, strengths[[s]], _CLASSIFYING_SWEEPS, 0, fit.centres[[s]]).distances
        for s in range(len(strengths))
    ]
    return Penalised(fit.centres, np.concatenate(distances), start, fit.converged)


def _refitted(
    moments: Moments,
    labels: np.ndarray,
    n_groups: int,
    penalties: np.ndarray,
    done: np.ndarray,
    procedure: Procedure,
) -> Candidates:
    """For each penalty, the better of its ``(rules, S, N)`` sets of labels."""
    within, (n_rules, size, n_entities) = moments.within, labels.shape
    flat = labels.reshape(-1, n_entities)
    # Neighbouring penalties often give the same groups, which need only one refit.
    seen: dict[bytes, int] = {}
    same = np.array([seen.setdefault(row.tobytes(), s) for s, row in enumerate(flat)])
    ssr, factors = np.empty(len(flat)), np.empty((len(flat), *moments.factors.shape[1:]))
    distinct = np.array(list(seen.values()))
    for part in np.array_split(
        distinct, min(len(distinct), 1 + len(distinct) * within.nobs // 10**6)
    ):
        start = Moments(within, moments.factors[part % len(moments.factors)])
        fit = post_lasso(start, flat[part], n_groups, tol=1e-6, maxiter=30)
        ssr[part], factors[part] = fit.ssr, fit.moments.factors
        if procedure.corrects:  # The authors score the residuals of the slopes that they report.
            ssr[part] = _corrected_ssr(fit, flat[part])
    best = same.reshape(n_rules, size)[ssr[same].reshape(n_rules, size).argmin(axis=0), range(size)]
    n_slopes = n_groups * (len(within.values) - 1)
    criterion = np.log(np.maximum(ssr[best] / within.nobs, 1e-12))
    criterion += 2 / 3 * n_slopes / np.sqrt(within.nobs)
    return Candidates(n_groups, penalties, flat[best], factors[best], ssr[best], criterion, done)


@dataclass(frozen=True, eq=False)
class PostLasso:
    slopes: np.ndarray  # (S, k, p)
    ssr: np.ndarray  # (S,), infinite if some group does not determine its slopes
    moments: Moments
    converged: bool


def post_lasso(
    moments: Moments, labels: np.ndarray, n_groups: int, tol: float = 1e-13, maxiter: int = 2000
) -> PostLasso:
    """Least squares with slopes by group: the within estimator or, with factors, Bai's."""
    ssr, converged = np.full(len(labels), np.inf), False
    for _ in range(maxiter):
        products = moments.group_products(labels, n_groups)
        grams, cross = products[..., 1:, 1:], products[..., 1:, 0]
        slopes = (invert(grams) @ cross[..., None])[..., 0]
        previous, ssr = ssr, (products[..., 0, 0] - (slopes * cross).sum(axis=2)).sum(axis=1)
        settled = previous - ssr <= tol * ssr + 1e-15 * moments.within.nobs
        if converged := not moments.factors.shape[2] or bool(settled.all()):
            break
        moments = moments.improved(np.take_along_axis(slopes, labels[..., None], axis=1))
    determined = np.linalg.eigvalsh(grams).min(axis=(1, 2)) > 1e-10 * moments.within.mean_periods
    return PostLasso(slopes, np.where(determined, np.maximum(ssr, 0), np.inf), moments, converged)


def jackknife(fit: PostLasso, labels: np.ndarray) -> np.ndarray:
    """The corrected ``(S, k, p)`` slopes, with the groups held; NaN if a half cannot be fitted."""
    moments, estimates = fit.moments, []
    for cells in halves(moments.within.observed):
        periods = cells.any(axis=0)
        start = Moments(moments.within.during(cells), moments.factors[:, periods], moments.used)
        half = post_lasso(start, labels, fit.slopes.shape[1])
        estimates.append(np.where(np.isinf(half.ssr)[:, None, None], np.nan, half.slopes))
    return jackknifed(fit.slopes, *estimates)


def _corrected_ssr(fit: PostLasso, labels: np.ndarray) -> np.ndarray:
    slopes = np.take_along_axis(jackknife(fit, labels), labels[..., None], axis=1)
    return np.nan_to_num(fit.moments.ssr(slopes).sum(axis=1), nan=np.inf)
