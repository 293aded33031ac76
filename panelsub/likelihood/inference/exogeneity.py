"""A score test of strict exogeneity: next period's regressors must not explain today's outcome."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from panelsub.numerics.panel import Panel

from ..search.subspaces import row_means


def leads(panel: Panel, x: np.ndarray, exogenous: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The regressors that can be tested, and their next values less the period's mean.

    A regressor cannot be if it is common to all entities, or if its next value is itself a
    regressor, as for one that never changes or for ``lag(x)`` beside ``x``. ``x`` holds
    the user's regressors less what the effects absorb.
    """
    now, then = panel.periods_apart(1)
    paired = panel.observed[:, now] & panel.observed[:, then]

    def centred(values: np.ndarray, periods: np.ndarray) -> np.ndarray:
        values = values[:, periods] * paired / np.sqrt(np.mean(values**2))
        return (values - row_means(values.T, paired.T)) * paired

    present = [centred(values, now) for values in x]
    tested: list[int] = []
    result = np.zeros((len(exogenous), *panel.y.shape))
    for a in exogenous:
        lead = centred(x[a], then)
        size = np.vdot(lead, lead)
        repeats = any(
            np.vdot(lead, other) ** 2 > (1 - 1e-8) * size * np.vdot(other, other)
            for other in present
        )
        if size > 1e-12 * paired.sum() and not repeats:
            result[len(tested)][:, now] = lead
            tested.append(a)
    return np.array(tested, dtype=int), result[: len(tested)]


class ScoreTest(NamedTuple):
    statistic: float  # chi-squared under the null
    df: int
    each: np.ndarray  # a normal statistic for each column


def score_test(scores: np.ndarray) -> ScoreTest:
    """Rao's score test, in its robust form: the summed score's square over its variance.

    The entities' net scores ``(N, q)`` are independent, and have mean 0 if exogeneity holds.
    """
    scores = scores / (np.linalg.norm(scores, axis=0) + 1e-300)
    values, vectors = np.linalg.eigh(scores.T @ scores)
    kept, totals = values > 1e-8, scores.sum(axis=0)
    statistic = ((totals @ vectors[:, kept]) ** 2 / values[kept]).sum()
    return ScoreTest(float(statistic), int(kept.sum()), totals)
