"""The objective along one slope, with everything else re-estimated."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from panelsub.numerics.panel import Panel
from panelsub.numerics.search import Controls
from panelsub.numerics.structure import Structure

from ..engine.problem import prepare
from ..engine.solution import Solution
from .fitting import fit, refit


def profile_objective(
    panel: Panel,
    structure: Structure,
    column: int,
    values: np.ndarray,
    labels: np.ndarray,
    params: np.ndarray,
    known: bool,
    rng: np.random.Generator,
) -> np.ndarray:
    """The lowest SSR found with this regressor's slope held at each of the ascending values."""
    others = np.delete(np.arange(len(panel.x)), column)
    controls = Controls(n_starts=8, tol=1e-5, maxiter=100)
    start = (labels, params[:, others])

    def held_at(value: float) -> Panel:
        return replace(panel.take_regressors(others), y=panel.y - value * panel.x[column])

    def ssr(solution: Solution) -> float:
        return float(solution.batch.ssr[0] * solution.ssr_unit)

    best = []
    for value in values:
        problem = prepare(held_at(value), structure.effects)
        solution = fit(problem, structure, controls, rng, labels if known else None, warm=start)[0]
        best.append((ssr(solution), solution.labels, solution.params))
    # Sweeping both ways carries a good partition to the neighbours whose search missed it.
    steps = [(i, i + 1) for i in range(len(values) - 1)]
    for source, target in steps + [(b, a) for a, b in reversed(steps)]:
        _, near_labels, near_params = best[source]
        solution = refit(
            held_at(values[target]), structure, near_labels, near_params,
            None if known else rng, controls,
        )  # fmt: skip
        if ssr(solution) < best[target][0]:
            best[target] = (ssr(solution), solution.labels, solution.params)
    return np.array([entry[0] for entry in best])
