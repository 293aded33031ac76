"""Reading the treatment from the labelled panel, and refusing what cannot be estimated."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from panelsub._messages import listing
from panelsub.core.record import arrays_of
from panelsub.exceptions import AbsorbedRegressorError, CollinearityError, DataError, InputError
from panelsub.numerics.additive import components
from panelsub.numerics.panel import Panel
from panelsub.numerics.structure import Effects
from panelsub.panel import PanelData
from panelsub.subspace.engine.identification import find_redundancy

from .timing import Timing


@dataclass(frozen=True, eq=False)
class Sample:
    data: PanelData
    column: int  # the treatment's, among the regressors
    schedule: np.ndarray  # (N, T), the treatment wherever it is known, and NaN elsewhere
    timing: Timing
    set_aside: pd.Index
    fewest: int  # the untreated periods that a treated entity needs


def treatment_name(data: PanelData, treatment: Any) -> str:
    """The regressor that is the treatment, after checking the model's terms."""
    names = data.regressors
    if not names:
        raise InputError("The model needs a treatment: a 0/1 term, as in 'y ~ treated'.")
    if data.outcome_terms:
        raise InputError(
            f"{names[data.outcome_terms[0]]} holds the outcome's past, which the treatment itself "
            "changes. Leave it out: the counterfactual already uses the untreated past."
        )
    terms = data.terms()
    wanted = terms[0] if treatment is None else treatment
    if treatment is None and data.formula is not None:
        wanted = _first_written(data.formula, terms)
    found = [name for name, term in zip(names, terms, strict=True) if wanted in (name, term)]
    if not found:
        raise InputError(f"treatment must name one of {listing(names, 10)}; got {treatment!r}.")
    if len(found) > 1:
        raise DataError(
            f"The treatment {wanted} has several columns ({listing(found)}). Code it as 0 and 1."
        )
    values = data.x[names.index(found[0])]
    odd = data.observed & (values != 0) & (values != 1)
    if odd.any():
        entity, period = np.argwhere(odd)[0]
        raise DataError(
            f"The treatment {found[0]} must be 0 or 1, but is {values[entity, period]:g} for "
            f"{data.entities[entity]} in {data.periods[period]}. Name the right term with "
            f"treatment=, or make one, as in I(1 * ({found[0]} > 0))."
        )
    return found[0]


def _first_written(formula: str, terms: list[str]) -> str:
    """The term that comes first in the text. patsy moves categories and booleans ahead of it."""
    text = "".join(formula.partition("~")[2].split())
    written = ["".join(term.split()) for term in terms]
    first = [term for term in written if f"{text}+".startswith(f"{term}+")]
    return terms[written.index(first[0])] if first else terms[0]


def usable_sample(data: PanelData, name: str, anticipation: int, dims: int | None) -> Sample:
    """Without the entities whose untreated periods are too few. ``dims`` is least squares'."""
    timing = timing_of(data, _schedule(data, name), anticipation)
    if not timing.treated.any():
        raise DataError(f"{name} is 0 in every row used, so there is no effect to estimate.")
    counts, predicted = timing.untreated.sum(axis=1), timing.predicted.any(axis=1)
    # One period gives an entity's level, and a second is the least that says anything else of it.
    fewest = int(np.clip(counts[predicted].max(), 1, 2)) if not dims else dims + 2
    short = predicted & (counts < fewest)
    if not timing.treated[~short].any():
        remedy = "Lower dims or anticipation, or add" if dims or anticipation else "Add"
        raise DataError(
            f"No treated entity has the {fewest} untreated period(s) that its counterfactual "
            f"needs. {remedy} earlier periods. {name} must be 1 only while the treatment lasts."
        )
    set_aside = data.entities[short]
    data = data.without(short[:, None], "too few untreated periods")
    schedule = _schedule(data, name)
    timing = timing_of(data, schedule, anticipation)
    sample = Sample(data, data.regressors.index(name), schedule, timing, set_aside, fewest)
    _check_controls(sample)
    _check_covariates(sample)
    return sample


def timing_of(data: PanelData, schedule: np.ndarray, anticipation: int) -> Timing:
    timing, observed = Timing.of(schedule, data.positions, anticipation), data.observed
    return Timing(timing.untreated & observed, timing.predicted & observed, timing.event_time)


def covariate_panel(data: PanelData, column: int) -> Panel:
    return arrays_of(data).take_regressors(np.delete(np.arange(len(data.x)), column))


def _schedule(data: PanelData, name: str) -> np.ndarray:
    """A row that was dropped for a missing outcome still tells when the treatment began."""
    values, source = data.x[data.regressors.index(name)], data.source
    label = name.removesuffix("[T.True]")
    if source is None or data.observed.all() or source.table.find(label) is None:
        return values
    places = (
        source.entities.get_indexer(data.entities),
        source.timeline.labels.get_indexer(data.periods),
    )
    column = pd.to_numeric(source.table.column(label), errors="coerce").to_numpy(
        float, na_value=np.nan
    )
    given = np.append(column, np.nan)[source.grid.cell_rows[np.ix_(*places)]]
    return np.where(data.observed, values, np.where((given == 0) | (given == 1), given, np.nan))


def _check_controls(sample: Sample) -> None:
    data, untreated = sample.data, sample.timing.untreated
    lacking = ~untreated.any(axis=0)
    if lacking.any():
        raise DataError(
            f"No entity is untreated in {listing(data.periods[lacking])}, so nothing shows what "
            "would have happened then. Leave those periods out with subset=, or add controls."
        )
    entity_blocks, period_blocks = components(untreated)
    apart = sample.timing.predicted & (entity_blocks[:, None] != period_blocks)
    if apart.any():
        entity, period = np.argwhere(apart)[0]
        raise DataError(
            f"No chain of controls links the untreated periods of {data.entities[entity]} to "
            f"{data.periods[period]}. Add controls that are seen both before and after."
        )


def check_known_groups(sample: Sample, known: np.ndarray, labels: pd.Index) -> None:
    for group, label in enumerate(labels):
        own = sample.timing.take_entities(known == group)
        lacking = own.predicted.any(axis=0) & ~own.untreated.any(axis=0)
        if lacking.any():
            raise DataError(
                f"Group {label} has no control in {listing(sample.data.periods[lacking])}. "
                "Merge it with another group, or leave groups out."
            )


def _check_covariates(sample: Sample) -> None:
    panel, untreated = covariate_panel(sample.data, sample.column), sample.timing.untreated
    if not len(panel.x):
        return
    y, x = (np.where(untreated, values, np.nan) for values in (panel.y, panel.x))
    found = find_redundancy(replace(panel, y=y, x=x, weights=None), Effects(True, True), None)
    if found is None:
        return
    names = np.delete(sample.data.regressors, sample.column)
    if found.partners:
        raise CollinearityError(
            f"In the untreated cells {names[found.column]} is collinear with "
            f"{listing(names[list(found.partners)])}. Drop it."
        )
    raise AbsorbedRegressorError(
        f"In the untreated cells {names[found.column]} does not vary, beyond the entity and time "
        "effects that the model always has. Drop it. For effects that differ with it, use "
        ".effects_by() or .event_study()."
    )
