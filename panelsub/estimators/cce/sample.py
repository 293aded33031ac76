"""Which rows and entities a fit can use, and why it cannot use the others."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from panelsub._messages import Caution, listing
from panelsub.core.cautions import set_aside_cautions
from panelsub.core.record import arrays_of
from panelsub.exceptions import (
    AbsorbedRegressorError,
    CollinearityError,
    StructureError,
)
from panelsub.inference.resampling import halves
from panelsub.numerics.entity_basis import EntityBasis
from panelsub.panel import PanelData
from panelsub.panel.sample import gather

from .averages import period_averages
from .slopes import Regressions


@dataclass(frozen=True, eq=False)
class Sample:
    data: PanelData
    averages: np.ndarray  # (m, T)
    raw: bool
    # The whole panel's, and then each half's if there is a jackknife.
    regressions: list[Regressions]
    set_aside: pd.Index
    cautions: list[Caution]


def automatic_lags(data: PanelData, jackknife: bool) -> tuple[int, int]:
    """Chudik and Pesaran's number of lags, and as many of those as the typical entity can carry."""
    if not data.outcome_terms:
        return 0, 0
    p, dynamics = len(data.x), data.dynamics.in_levels()
    n_averaged, spent = 1 + p - len(dynamics.plain_lags()), data.n_own(True) + p
    lags = wanted = int(np.cbrt(len(data.periods) + len(dynamics.lagged)) + 1e-9)
    periods = np.median(data.observed.sum(axis=1))
    while lags and (periods - lags) // (1 + jackknife) <= spent + (1 + lags) * n_averaged:
        lags -= 1
    return wanted, lags


def usable_sample(
    data: PanelData, use_averages: bool, raw: bool, lags: int, method: str, jackknife: bool
) -> Sample:
    averages = np.zeros((0, len(data.periods)))
    if use_averages:
        if lags >= len(data.periods):
            raise StructureError(f"lags={lags} leaves none of the {len(data.periods)} periods.")
        averages = period_averages(
            arrays_of(data), lags, raw, _earlier_rows(data) if lags else None
        )
        undefined = np.broadcast_to(np.isnan(averages).any(axis=0), data.y.shape)
        data, averages = _without(data, averages, undefined, "no earlier period for an average")

    panel = arrays_of(data)
    if panel.paths is not None:
        # The entities' slopes on a trend then hold all of it.
        own = EntityBasis(list(panel.own_paths(True)), np.ones((1, len(data.periods)), dtype=bool))
        averages = own.residuals(averages)
        averages *= np.abs(averages).max(axis=1, keepdims=True) > 1e-10
    masks = [panel.observed, *halves(panel.observed)] if jackknife else [panel.observed]
    regressions = [Regressions.of(panel, averages, cells) for cells in masks]
    spent = len(data.x) if method == "mean_group" else 0
    short = np.any([part.freedom <= spent for part in regressions], axis=0)
    if (~short).sum() < 2:
        raise _too_short(data, len(averages), spent, jackknife)
    for part, where in zip(
        regressions, ["", " in the earlier half", " in the later half"], strict=False
    ):
        _check_identified(data, part.take(~short).summed(), use_averages, where)

    flat = np.zeros(len(short), dtype=bool)
    if method == "mean_group":
        flat = ~short & ~np.all([part.has_slopes for part in regressions], axis=0)
    kept, set_aside = ~short & ~flat, data.entities[short | flat]
    cautions: list[Caution] = []
    if kept.sum() < 2:
        name = data.regressors[regressions[0].varies.sum(axis=0).argmin()]
        raise CollinearityError(
            f"Fewer than two entities determine slopes of their own: within them {name} is "
            "constant, or the regressors are collinear. Drop it, or use method='pooled'."
        )
    reasons = {"too few periods": short, "a constant or collinear regressor": flat}
    for reason, entities in [(reason, data.entities[rows]) for reason, rows in reasons.items()]:
        if len(entities):
            cautions += set_aside_cautions(entities, reason)
            cells = np.broadcast_to(data.entities.isin(entities)[:, None], data.y.shape)
            data, averages = _without(data, averages, cells, f"entity with {reason}")
    if len(data.x) != len(panel.x):
        raise CollinearityError(
            "A category occurs only in entities that had to be set aside: "
            f"{listing(set_aside)}. Leave those entities out of the data."
        )
    if not kept.all():
        regressions = [part.take(kept) for part in regressions]
    return Sample(data, averages, raw, regressions, set_aside, cautions)


def _without(
    data: PanelData, averages: np.ndarray, cells: np.ndarray, reason: str
) -> tuple[PanelData, np.ndarray]:
    smaller = data.without(cells, reason)
    return smaller, averages[:, data.periods.get_indexer(smaller.periods)]


def _earlier_rows(data: PanelData) -> dict[int, np.ndarray]:
    """For each lag in the model, every variable in the rows that supply it."""
    if data.source is None or data.cell_rows is None or data.recipe is None:
        return {}
    design, coding = data._built()
    factors = design.train(data.source.rows, design.read_columns(data.source.table))
    columns = [factors[design.outcome].values[:, 0]]
    columns += coding.columns(factors, len(data.source.table))
    earlier = {}
    for lag in {k for _, k in data.dynamics.in_levels().plain_lags().values()}:
        rows = np.where(data.cell_rows >= 0, data.source.grid.source_rows(lag)[data.cell_rows], -1)
        earlier[lag] = gather(columns, len(columns), rows)
    return earlier


def _too_short(data: PanelData, n_averages: int, n_slopes: int, jackknife: bool) -> StructureError:
    needed = (1 + data.n_own(True) + n_averages + n_slopes) * (1 + jackknife)
    most = data.observed.sum(axis=1).max()
    if len(data.entities) < 2:
        return StructureError("This estimator needs several entities, and there is one.")
    remedies = ["fewer regressors or lags"]
    if n_slopes:
        remedies.append("method='pooled'")
    if jackknife:
        remedies.append("no jackknife")
    return StructureError(
        f"Each entity needs {needed} periods for this fit, and fewer than two have them (the "
        f"longest has {most}). Use {', or '.join(remedies)}."
    )


def _check_identified(data: PanelData, pooled: Regressions, averages: bool, where: str) -> None:
    absorbers = "the entity effects and the period averages" if averages else "the entity effects"
    absorbers += "" if data.paths is None else f" and the slopes on {listing(data.paths)}"
    remedy = "Drop it, or the jackknife." if where else "Drop it."
    remedy = next(filter(None, map(data.entity_slope_advice, data.regressors)), remedy)
    if not pooled.varies.all():
        name = data.regressors[pooled.varies[0].argmin()]
        raise AbsorbedRegressorError(
            f"The regressor {name} is absorbed by {absorbers}{where}, so its coefficient is not "
            f"identified. {remedy}"
        )
    if pooled.freedom[0] <= len(data.x):
        raise StructureError(f"There are too few observations{where} for {len(data.x)} slopes.")
    if not pooled.has_slopes[0]:
        mix = np.abs(np.linalg.eigh(pooled.correlations[0][0])[1][:, 0])
        *partners, name = (data.regressors[a] for a in np.flatnonzero(mix > 1e-5))
        raise CollinearityError(
            f"The regressor {name} is collinear with {listing(partners)}{where}, given "
            f"{absorbers}, so its coefficient is not identified. {remedy}"
        )
