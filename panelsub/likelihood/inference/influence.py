"""How far each entity moves the estimate. The squares of these moves sum to the sandwich."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from panelsub._thresholds import MOST_JACKKNIFED_ENTITIES

from ..kernel.hessian import scores
from ..kernel.likelihood import objective, posterior
from ..kernel.maximise import Maximum
from ..kernel.sample import Sample
from .curvature import Curvature

# In standard errors: far above rounding, and far below the scale on which the curvature changes.
_STEP = 1e-4
_BLOCK_CELLS = 1_000_000


class Influence(NamedTuple):
    moves: np.ndarray  # (N, p): the inverse of H times each entity's score
    # For q regressors that the model does not have:
    added_scores: np.ndarray  # (N, q): their scores, net of what refitting would absorb
    absorbed: np.ndarray  # (p, q): how much each slope would fall, for a unit of their slopes
    added_curvature: np.ndarray  # (q, q): how much their net scores would fall, for the same


def influence(curvature: Curvature, added: np.ndarray) -> Influence:
    """``added`` holds the further regressors, ``(q, N, T)``."""
    sample, fit, q = curvature.sample, curvature.fit, len(added)
    p = fit.form.n_regressors
    form = replace(fit.form, n_regressors=p + q)
    wider = replace(sample, x=np.concatenate([added, sample.x])) if q else sample
    vector = np.r_[np.zeros(q), fit.vector]
    cross = np.zeros((len(vector), q))
    steps = _STEP / np.sqrt((added**2).sum(axis=(1, 2)) + 1)
    for a, move in enumerate(np.eye(q, len(vector)) * steps[:, None]):
        below, above = (objective(form, wider, vector + sign * move)[1] for sign in (-1, 1))
        cross[:, a] = (below - above) / (2 * steps[a])
    solved = curvature.inverse @ cross[q:]
    to_results = np.block([[np.zeros((q, p)), np.eye(q)], [curvature.inverse[:, :p], -solved]])
    results = np.concatenate([block @ to_results for block in scores(form, wider, vector)])
    return Influence(results[:, :p], results[:, p:], solved[:p], cross[:q] - cross[q:].T @ solved)


def jackknife_moves(
    curvature: Curvature, contrasts: np.ndarray, tick: Callable[[], None] = lambda: None
) -> np.ndarray:
    """``(N, c)``: how far each entity moves ``contrasts`` times the parameters.

    An entity pulls the estimate toward itself, which shrinks its own score s. So the score is taken
    where one step without the entity would lead, as a jackknife would. With H_i the entity's part
    of H, the move is

        H^-1 (s + H_i J^-1 s).

    Along each of their common axes, J is the larger of H and the information with known groups.
    H alone would overshoot without bound where the likelihood is nearly flat, and the information
    alone where a parameter is near its bound.
    """
    sample, fit = curvature.sample, curvature.fit
    axes = contrasts @ curvature.inverse
    if len(sample.y) > MOST_JACKKNIFED_ENTITIES:
        return np.concatenate([block @ axes.T for block in scores(fit.form, sample, fit.vector)])
    own = list(scores(fit.form, sample, fit.vector))
    steps = [block @ curvature.cautious_inverse for block in own]
    moves = np.concatenate([block @ axes.T for block in own])
    for a, (axis, contrast) in enumerate(zip(axes, contrasts, strict=True)):
        length = _STEP / np.sqrt(axis @ contrast + 1e-300)
        blocks = zip(own, scores(fit.form, sample, fit.vector + length * axis), steps, strict=True)
        changes = [np.einsum("nq,nq->n", before - after, step) for before, after, step in blocks]
        moves[:, a] += np.concatenate(changes) / length
        tick()
    return moves


def whitened_regressors(sample: Sample, fit: Maximum) -> np.ndarray:
    """``(p, N, T)``: each entity's regressors times a root of its likeliest group's precision.

    They are those of the generalised least-squares regression that the likelihood behaves like.
    Their squares say how the information is shared among the entities, which decides the degrees
    of freedom. They leave out what the other parameters take, which all entities lose alike.
    """
    parameters, parts = fit.parameters, []
    moments = fit.form.moments(parameters)
    for block in sample.split(_BLOCK_CELLS // sample.y.shape[1] ** 2):
        state = posterior(fit.form, parameters, moments, block)
        own = state.inverses.roots[state.probabilities.argmax(axis=0), block.patterns.by_entity]
        parts.append(own @ block.x.T * np.sqrt(block.weights)[:, None, None])
    return np.concatenate(parts).transpose(2, 0, 1)
