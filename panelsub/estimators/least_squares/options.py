"""The arguments of ``fit``, checked before any work starts."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from panelsub.core.arguments import flag, number_above, one_of, whole_number
from panelsub.core.options import FitOptions, optional_number, read_fit_options
from panelsub.core.record import slope_name
from panelsub.exceptions import InputError
from panelsub.numerics.search import Controls
from panelsub.panel import PanelData

_COVARIANCES = {
    "nonrobust": (),
    "HC0": (),
    "HC1": (),
    "cluster": ("groups", "use_correction"),
    "HAC": ("maxlags", "use_correction"),
    "driscoll-kraay": ("maxlags", "use_correction"),
    "bootstrap": ("n_boot", "groups"),
}
_ALIASES = {"robust": "HC1", "hac-groupsum": "driscoll-kraay"}
_CORRECTIONS = ("analytic", "jackknife", "bootstrap")


@dataclass(frozen=True, eq=False, kw_only=True)
class Options(FitOptions):
    method: str
    predetermined: bool
    # Nothing suggested feedback and the user did not rule it out, so the fit should look for it.
    assumes_no_feedback: bool
    bias_lags: int | None
    controls: Controls
    start_params: Any
    penalised: bool = False

    def controls_for(self, data: PanelData) -> Controls:
        start = self.start_params
        if start is None:
            return self.controls
        p = len(data.regressors)
        try:
            if isinstance(start, Mapping | pd.Series):
                # Slopes by group, as results name them, start from their mean.
                given = pd.Series(start, dtype=float)
                groups = range(len(given) + 1)
                start = [
                    given.reindex([slope_name(name, group) for group in groups]).mean()
                    for name in data.regressors
                ]
            values = np.array(start, dtype=float).reshape(p)
        except (TypeError, ValueError):
            values = np.array([np.nan])
        if not np.isfinite(values).all():
            raise InputError(
                f"start_params must give one finite number for each of {data.regressors}."
            )
        return replace(self.controls, start_params=values)


def read_options(
    data: PanelData, given: Mapping[str, Any], usual_correction: str | None = "analytic"
) -> Options:
    """``given`` holds every argument of ``fit`` by name."""
    shared = read_fit_options(given, _COVARIANCES, _CORRECTIONS, usual_correction, _ALIASES)
    if shared.bias_correction == "bootstrap":
        _check_rebuildable(data)
    predetermined = given["predetermined"]
    dynamic = bool(data.outcome_terms) if predetermined is None else predetermined
    options = Options(
        **vars(shared),
        method=one_of(given["method"], "method", ["multistart", "gpca", "debiased"]),
        predetermined=flag(dynamic, "predetermined"),
        assumes_no_feedback=predetermined is None and not dynamic,
        bias_lags=optional_number(given["bias_lags"], "bias_lags", 0),
        controls=Controls(
            optional_number(given["n_starts"], "n_starts", 1),
            whole_number(given["maxiter"], "maxiter", 1),
            number_above(given["tol"], "tol", 0),
        ),
        start_params=given["start_params"],
    )
    options.controls_for(data)
    if options.method == "debiased":
        _check_debiased(data, options, given["bias_correction"])
        return replace(options, bias_correction=None)
    return options


def _check_debiased(data: PanelData, options: Options, correction: str | None) -> None:
    if not data.regressors:
        raise InputError("There is no slope to debias. Add a regressor, or use the default method.")
    if data.outcome_terms or options.predetermined:
        past = [data.regressors[column] for column in data.outcome_terms]
        cause = f"{past[0]} holds the outcome's past" if past else "predetermined is True"
        raise InputError(
            f"method='debiased' needs strictly exogenous regressors, but {cause}. Use the default "
            "method, with an automatic structure and cov_type='auto' to guard against weak factors."
        )
    if correction not in (None, "auto"):
        raise InputError(
            f"method='debiased' is its own correction, so it cannot take bias_correction="
            f"{correction!r}. Leave that at 'auto'."
        )


def _check_rebuildable(data: PanelData) -> None:
    if data.transformed_lags:
        column = data.transformed_lags[0]
        raise InputError(
            f"bias_correction='bootstrap' rebuilds {data.outcome} period by period, which it "
            f"cannot do for {data.regressors[column]}: that depends on the outcome's past but "
            f"is not linear in it. Rewrite the model with plain lags and differences, or "
            "use bias_correction='analytic' or 'jackknife' (cov_type='bootstrap' still works)."
        )
