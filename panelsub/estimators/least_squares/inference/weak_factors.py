"""What a fit does about weak factors: it tests for them, and then guards or warns."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from panelsub._messages import Caution
from panelsub._thresholds import (
    GUARDED_SHARE,
    SAMPLED_CELLS,
    SAMPLED_PER_GROUP,
    SCREENED_STRIDE,
    TESTED_SHARE,
    USUAL_CRITICAL,
    WARNING_LEVEL,
)
from panelsub.core.intervals import with_added_variance
from panelsub.core.record import Inference, slope_names
from panelsub.exceptions import WeakFactorWarning
from panelsub.inference.sandwich import is_nested
from panelsub.numerics.search import Controls
from panelsub.panel import PanelData
from panelsub.subspace.linearisation import Linearisation
from panelsub.subspace.search.fitting import refit
from panelsub.subspace.weak_factors import Comparison, compare

from ..record import Guard, LeastSquaresRecord
from .assessment import Assessment

WEAK_FACTORS = "weak factors"  # in Inference.allows_for


def screened_test(case: Assessment) -> Comparison | None:
    """The whole panel's test; None if there is nothing to test, or a large panel's part passes."""
    if not case.has_errors or case.fit.solution.problem.n_entities < 2:
        return None
    rows = _screened_rows(case.fit)
    if 2 * len(rows) <= len(case.panel.y):
        found = _compare_part(case, rows)
        if found is None or found.pvalue > WARNING_LEVEL:
            return None
    return _compare(case, TESTED_SHARE)


def guarded(case: Assessment, inference: Inference) -> tuple[Inference, Guard]:
    """Move the slopes towards the defactored ones, as far as the evidence of a bias warrants."""
    found = _compare(case, GUARDED_SHARE)
    guard = Guard(inference.params, found)
    if found is None:
        return inference, guard
    inference = with_added_variance(inference, found.added_error, WEAK_FACTORS)
    return replace(inference, params=inference.params + found.weight * found.shift), guard


def cautions(data: PanelData, record: LeastSquaresRecord, plain: np.ndarray) -> Iterator[Caution]:
    """Warn if the test rejects, and the reported slopes lack a move that matters.

    ``plain`` holds the slopes of least squares, corrected for bias.
    """
    found, inference = record.weak_factors, record.inference
    if found is None or found.pvalue > WARNING_LEVEL:
        return
    defactored, bse = plain + found.shift, np.sqrt(np.diag(inference.cov))
    distances = np.nan_to_num(
        np.abs(defactored - inference.params) / np.where(bse > 0, bse, np.inf)
    )
    # If the defactored slope is the truth, the interval misses it at this distance.
    if distances.max() <= USUAL_CRITICAL:
        return
    column = distances.argmax()
    if record.bias_bounds is not None:
        remedy = "Debiasing removes only part of such a bias: see .bias_bounds()."
    elif record.guard is not None:
        remedy = (
            "Those factors leave the regressors too little variation for the guard to rely on. "
            "Compare fits with more factors or effects, as model.sensitivity() does."
        )
    else:
        remedy = (
            "Allow more factors, or leave the structure to the data and use cov_type='auto', which "
            "guards against weak ones."
        )
    yield WeakFactorWarning, (
        f"A factor that the fit misses may bias the slope of "
        f"{slope_names(data.regressors, record.structure)[column]}: it is "
        f"{inference.params[column]:.4g}, but {defactored[column]:.4g} once the regressors' own "
        f"factors are removed (see .test_weak_factors()). {remedy}"
    )  # fmt: skip


def _compare(case: Assessment, least_share: float) -> Comparison | None:
    return compare(case.fit, case.panel, least_share, case.analytic, _entity_clusters(case))


def _compare_part(case: Assessment, rows: np.ndarray) -> Comparison | None:
    solution, panel = case.fit.solution, case.panel.take_entities(rows)
    try:
        part = refit(
            panel, solution.structure, solution.labels[rows], solution.params, None,
            Controls(tol=1e-4, maxiter=50), case.estimate.paths,
        )  # fmt: skip
    except np.linalg.LinAlgError:  # The part lacks a rare regressor.
        return _compare(case, TESTED_SHARE)
    return compare(Linearisation(part), panel, TESTED_SHARE, case.analytic)


def _screened_rows(fit: Linearisation) -> np.ndarray:
    """Every m-th entity of each group, in an order that ignores their names."""
    order = fit.solution.problem.order
    stride, rows = min(fit.nobs // SAMPLED_CELLS, SCREENED_STRIDE), []
    for members in fit.tangent.members:
        step = max(min(stride, members.sum() // SAMPLED_PER_GROUP), 1)
        rows.append(order[members[order]][step // 2 :: step])
    return np.concatenate(rows)


def _entity_clusters(case: Assessment) -> np.ndarray | None:
    """Each entity's cluster, unless those named cut across entities."""
    nested = [cells for cells in case.clusters if is_nested(cells, axis=1)]
    return nested[0].max(axis=1) if nested else None


def bounds_table(
    params: pd.Series, bse: pd.Series, limits: pd.DataFrame, bounds: np.ndarray
) -> pd.DataFrame:
    """The debiased intervals, widened by the bound for each number of weak factors."""
    levels = [params.index, range(len(bounds))]
    columns = {
        "estimate": params,
        "std_err": bse,
        "lower": limits[0],
        "upper": limits[1],
    }
    table = pd.DataFrame(
        {name: np.repeat(values.to_numpy(), len(bounds)) for name, values in columns.items()},
        pd.MultiIndex.from_product(levels, names=["term", "weak_factors"]),
    )
    table.insert(2, "bound", np.where(table["estimate"].isna(), np.nan, bounds.T.ravel()))
    return table.assign(
        lower=table["lower"] - table["bound"], upper=table["upper"] + table["bound"]
    )
