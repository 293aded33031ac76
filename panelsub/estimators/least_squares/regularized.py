"""Wiring for ``fit_regularized``."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from panelsub.core.record import arrays_of
from panelsub.exceptions import InputError
from panelsub.subspace.scad import fit_scad

from .options import Options
from .pipeline import Estimated, conclude, linearise
from .record import LeastSquaresRecord


def conclude_penalised(
    estimated: Estimated, options: Options, title: str, alpha: float | None, gamma: float
) -> LeastSquaresRecord:
    """The penalised fit, with the inference of least squares on the regressors that it kept."""
    data, full = estimated.data, estimated.solution
    p = len(data.regressors)
    penalised = np.array([name != "Intercept" for name in data.regressors], dtype=bool)
    if not penalised.any():
        raise InputError("There is no regressor to penalise. Use fit().")
    if full.structure.effects.group_slopes:
        raise InputError("fit_regularized needs common slopes. Set group_slopes=False.")
    known = estimated.known_labels is not None
    scad = fit_scad(
        arrays_of(data), linearise(estimated), alpha, gamma, penalised,
        not known, options.controls, options.rng,
    )  # fmt: skip
    kept = np.flatnonzero(scad.params)
    solution = scad.solution if known else scad.solution.largest_first(ties_by_label=False)
    record = conclude(
        replace(
            estimated,
            data=data.take_regressors(kept.tolist()),
            solution=solution,
            rivals=None,  # Their slopes are those of unpenalised fits.
            search=estimated.search.take_regressors(kept),
        ),
        options,
        f"{title}, SCAD",
    )

    def widen(values: np.ndarray) -> np.ndarray:
        wide = np.zeros((*values.shape[:-1], p))
        wide[..., kept] = values
        return wide

    def widen_cov(cov: np.ndarray | None) -> np.ndarray:
        wide = np.full((p, p), np.nan)
        wide[np.ix_(kept, kept)] = cov
        return wide

    inference, cov = record.inference, widen_cov(record.inference.cov)
    draws = {name: widen(rows) for name, rows in inference.draws.items()}
    # The dropped slopes are constants, which no direction moves.
    if (freedom := inference.freedom) is not None:
        inference = replace(inference, freedom=replace(freedom, to_user=widen(freedom.to_user.T).T))
    if (lone := inference.lone) is not None:
        lone = replace(lone, to_user=widen(lone.to_user.T).T, cov=widen_cov(lone.cov))
        inference = replace(inference, lone=lone)
    how = ", chosen by BIC" if alpha is None else ""
    note = (
        f"The SCAD penalty (alpha {scad.alpha:.3g}{how}) kept "
        f"{len(kept)} of {p} regressors. The intervals take that set as given, and the search "
        "and .solutions are those of the unpenalised fit."
    )
    return replace(
        record,
        estimate=replace(record.estimate, params=widen(record.estimate.params)),
        inference=replace(inference, params=widen(inference.params), cov=cov, draws=draws),
        theorem4_cov=widen_cov(record.theorem4_cov),
        search=estimated.search,
        penalty={"alpha": scad.alpha, "gamma": gamma},
        penalty_path=scad.path,
        notes=[note, *record.notes],
    )
