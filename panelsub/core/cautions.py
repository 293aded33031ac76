"""The warnings that several estimators give, each worded once."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pandas as pd

from panelsub._messages import Caution, listing
from panelsub._thresholds import (
    COSTLY_BIAS,
    FAILED_SHARE,
    MOST_LAWS,
    SHORT_PANEL,
    USUAL_CRITICAL,
    WARNING_LEVEL,
)
from panelsub.exceptions import (
    ArbitraryZeroWarning,
    ChangingEffectWarning,
    ConvergenceWarning,
    DataWarning,
    ShortPanelWarning,
)
from panelsub.inference.laws import change_since_adoption, is_law
from panelsub.inference.origin import AddedConstants, with_intercept
from panelsub.panel import PanelData

from .record import Inference, arrays_of

FOR_SHORT_PANELS = (
    "Use PanelMixtureModel if the other regressors are strictly exogenous, and PanelGMMModel if "
    "one may respond to past outcomes."
)


def feedback_remedy(data: PanelData) -> str:
    """Least squares allows for feedback only in a long panel, and GMM suits a short one."""
    if data.observed.sum() / len(data.y) < SHORT_PANEL:
        return "Use PanelGMMModel, with that regressor in predetermined and n_factors='auto'."
    return "Use least squares with fit(predetermined=True), which suits a panel this long."


def recorded(cautions: Iterable[Caution]) -> list[tuple[str, str]]:
    """As a record keeps them: each class's name, and the message."""
    return [(category.__name__, message) for category, message in cautions]


def set_aside_cautions(
    entities: pd.Index, reason: str = "too few periods for the model"
) -> Iterator[Caution]:
    if len(entities):
        message = f"Entities with {reason} were set aside: {listing(entities)} (see .set_aside)."
        yield DataWarning, message


def count_failed(draws: np.ndarray) -> int:
    missing = np.isnan(draws)
    # A slope that no draw determines has a warning of its own.
    return int(missing[:, ~missing.all(axis=0)].any(axis=1).sum())


def failed_draws(inference: Inference) -> Iterator[Caution]:
    for scheme, draws in inference.draws.items():
        if (failed := count_failed(draws)) > FAILED_SHARE * len(draws):
            is_split = inference.resampling and scheme == "entities"
            what = "refits" if is_split else f"bootstrap draws ({scheme})"
            yield ConvergenceWarning, (
                f"{failed} of {len(draws)} {what} failed, and the rest may not be typical. Use "
                "fewer groups or factors, or raise maxiter."
            )  # fmt: skip


def uncorrected_lag(data: PanelData, inference: Inference) -> Iterator[Caution]:
    """Nickell's (1981) bias is about 1 / T for each path that an entity has a coefficient on."""
    if not data.outcome_terms or inference.bias_correction:
        return
    column, periods = data.outcome_terms[0], data.observed.sum() / len(data.y)
    if 1 / periods > COSTLY_BIAS * np.sqrt(inference.cov[column, column]):
        yield ShortPanelWarning, (
            f"With {periods:.0f} periods per entity, the slope of {data.regressors[column]} is "
            "biased downwards, by an amount that the intervals ignore. In a long panel use "
            f"bias_correction='jackknife'. A short one needs another estimator. {FOR_SHORT_PANELS}"
        )  # fmt: skip


def changing_effects(data: PanelData) -> Iterator[Caution]:
    """Factors and serial correlation absorb whatever part of an effect is not a constant step."""
    # With the outcome's past as a regressor, the model itself lets an effect build up.
    if data.outcome_terms:
        return
    laws = [column for column, values in enumerate(data.x) if is_law(values)]
    for column in laws if len(laws) <= MOST_LAWS else []:
        change, pvalue = change_since_adoption(arrays_of(data), column)
        if pvalue < WARNING_LEVEL / len(laws):
            name, moves = data.regressors[column], "rise" if change > 0 else "fall"
            yield ChangingEffectWarning, (
                f"The effect of {name} seems to {moves} with the time since its adoption, so its "
                "coefficient is in general not the mean effect. A test of a constant effect has "
                f"p = {pvalue:.1g}. Use TreatmentEffectModel, which estimates the mean effect and "
                "an event study."
            )  # fmt: skip


def origin_cautions(
    inference: Inference, moves: np.ndarray, added: AddedConstants | None, names: Sequence[str]
) -> Iterator[Caution]:
    """Compare each slope with its value beside an intercept. ``added`` is None if there is one.

    A conclusion rests on the zero if the two 95% intervals do not meet, or if the slope is
    significant and owes most of its precision (its inverse variance) to the zero.
    """
    if added is None:
        return
    change, growth = with_intercept(moves, added)
    half_width = USUAL_CRITICAL * np.sqrt(np.diag(inference.cov))
    apart = np.abs(change) > half_width * (1 + np.sqrt(growth))
    borrowed = (growth > 2) & (np.abs(inference.params) > half_width)
    if (resting := apart | borrowed).any():
        what = "estimate" if apart.any() else "precision"
        yield ArbitraryZeroWarning, (
            f"The {what} of {listing(np.array(names)[resting])} rests on where the variables have "
            "their zero, which for a logarithm is set by the units. Unless that zero has a "
            "meaning, use time_effects=True or entity_effects=True. model.sensitivity() shows the "
            "fit with both."
        )  # fmt: skip
