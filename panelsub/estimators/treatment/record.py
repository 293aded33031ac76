"""What a fit of treatment effects keeps, and how it is put together."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from panelsub._messages import Caution, listing
from panelsub._thresholds import FEW_CONTROLS
from panelsub.core.cautions import recorded, set_aside_cautions
from panelsub.core.options import FitOptions
from panelsub.core.record import SERIAL_CORRELATION, Inference, Record
from panelsub.exceptions import ConvergenceWarning, FewClustersWarning, StructureError
from panelsub.numerics.estimate import Estimate
from panelsub.numerics.labels import largest_first
from panelsub.panel import PanelData

from .effects import CellEffects, jackknife_moves
from .estimation import Imputation, Settings
from .least_squares import LeastSquares
from .sample import Sample


@dataclass(frozen=True, eq=False, kw_only=True)
class TreatmentRecord(Record):
    column: int  # the treatment's, among the regressors
    settings: Settings  # with the structure that was chosen
    chosen: bool
    never_treated_only: bool
    probabilities: np.ndarray  # (N, k), the largest group first
    known_labels: pd.Index | None
    dims: tuple[int, ...] | None  # least squares', in the same order
    degrees: float  # of the mean effect's t test
    n_treated: int
    n_cells: int
    # Both go when the data are removed.
    schedule: np.ndarray
    cells: CellEffects

    def without_errors(self, slopes: np.ndarray) -> Record:
        cells = self.cells
        if slopes[self.column]:  # No mean effect has an error where there is one control.
            cells = replace(cells, controls=np.ones_like(cells.controls))
        return Record.without_errors(replace(self, cells=cells), slopes)


def cell_weights(data: PanelData, cells: CellEffects) -> np.ndarray:
    if data.weights is None:
        return np.ones(len(cells.values))
    return data.weights[cells.entity, cells.period]


def conclude(
    sample: Sample,
    imputation: Imputation,
    settings: Settings,
    chosen: bool,
    labels: pd.Index | None,
    options: FitOptions,
) -> TreatmentRecord:
    data, fit, column = sample.data, imputation.fit, sample.column
    cells = imputation.effects(options.runner)
    _check_predicted(data, cells)
    treated = cells.event_time >= 0
    mean = cells.means(np.where(treated, 0, -1), cell_weights(data, cells))
    params = np.insert(fit.slopes, column, mean.values[0])
    moves = jackknife_moves(np.insert(cells.slope_draws, column, mean.draws[:, 0], axis=1))
    cov = moves.T @ moves
    cov[column, column] = mean.variances[0]
    # A slope that one fold alone informs has no spread over the folds to measure.
    lone = np.insert(_rests_on_one_cluster(sample, settings.clusters), column, False)
    cov[lone], cov[:, lone] = np.nan, np.nan
    resid = imputation.restored(fit.resid())
    resid[cells.entity, cells.period] = cells.values - mean.values[0] * treated

    probabilities = imputation.restored(fit.probabilities.T)
    likeliest = probabilities.argmax(axis=1)
    order = largest_first(likeliest, probabilities.shape[1], ties_by_label=True)
    inference = Inference(
        params=params,
        cov=cov,
        cov_type=options.cov_type,
        cov_label="held-out controls",
        use_t=True,
        n_clusters=len(cells.draws),
        named_clusters=bool(options.clusters),
        allows_for=(SERIAL_CORRELATION,),
    )
    converged = not isinstance(fit, LeastSquares) or fit.converged
    cautions = _cautions(sample, cells, inference, converged)
    nobs, (n_entities, n_periods) = int(data.observed.sum()), data.y.shape
    spent = len(params) + n_entities + n_periods - 1
    if imputation.dims is not None:
        ranks = np.array(imputation.dims)
        loadings, paths = ranks[likeliest].sum(), (ranks + 1) @ (n_periods - 1 - ranks)
        spent += int(loadings + paths) - (n_periods - 1)
    return TreatmentRecord(
        title="Treatment Effects",
        estimate=Estimate(params=params[None], resid=resid),
        inference=inference,
        nobs=nobs,
        df_resid=max(nobs - spent, 1),
        set_aside=sample.set_aside,
        converged=converged,
        warnings=recorded(cautions),
        notes=_notes(sample),
        column=column,
        settings=settings,
        chosen=chosen,
        never_treated_only=isinstance(fit, LeastSquares) and not fit.controls.all(),
        probabilities=probabilities[:, order],
        known_labels=None if labels is None else labels[order],
        dims=None if imputation.dims is None else tuple(imputation.dims[j] for j in order),
        degrees=float(mean.degrees[0]),
        n_treated=len(np.unique(cells.entity[treated])),
        n_cells=int(treated.sum()),
        schedule=sample.schedule,
        cells=cells,
    )


def _check_predicted(data: PanelData, cells: CellEffects) -> None:
    for cell in np.flatnonzero(np.isnan(cells.values)):
        raise StructureError(
            f"Too few controls in {data.periods[cells.period[cell]]} carry the factors that "
            f"{data.entities[cells.entity[cell]]} needs. Use fewer groups or dims, or "
            "method='shrinkage'."
        )


def _rests_on_one_cluster(sample: Sample, clusters: np.ndarray) -> np.ndarray:
    x = np.delete(sample.data.x, sample.column, axis=0)
    untreated = sample.timing.untreated
    varies = x.max(2, where=untreated, initial=-np.inf) > x.min(2, where=untreated, initial=np.inf)
    return np.array([len(np.unique(clusters[entities])) < 2 for entities in varies], dtype=bool)


def _cautions(
    sample: Sample, cells: CellEffects, inference: Inference, converged: bool
) -> list[Caution]:
    data, reason = sample.data, f"a treatment and under {sample.fewest} untreated period(s)"
    cautions = list(set_aside_cautions(sample.set_aside, reason))
    if cells.controls.min() < FEW_CONTROLS:
        count, period = cells.controls.min(), data.periods[cells.period[cells.controls.argmin()]]
        verdict = "have no standard error" if count < 2 else "rest on very little"
        message = (
            f"In {period} only {count} of the {inference.units} can serve as controls, so means "
            f"that include it {verdict}. Leave such periods out with subset=, or add controls."
        )
        cautions.append((FewClustersWarning, message))
    for column in np.flatnonzero(np.isnan(np.diag(inference.cov))):
        if column != sample.column:
            message = (
                f"The slope on {data.regressors[column]} rests on one cluster and has no error."
            )
            cautions.append((FewClustersWarning, message))
    if not converged:
        message = "Least squares on the controls did not converge. Use fewer groups or dims."
        cautions.append((ConvergenceWarning, message))
    return cautions


def _notes(sample: Sample) -> list[str]:
    schedule, timing = sample.schedule, sample.timing
    follows = np.pad(schedule[:, :-1] == 0, ((0, 0), (1, 0)))
    undated = (timing.predicted & (timing.event_time == 0) & ~follows).any(axis=1)
    if not undated.any():
        return []
    return [
        f"The period before the treatment is missing for {listing(sample.data.entities[undated])}, "
        "so event time counts from the first period seen treated."
    ]
