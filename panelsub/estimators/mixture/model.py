"""The public model."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from panelsub._running import one_thread
from panelsub.core.arguments import (
    Seed,
    flag,
    is_auto,
    number_above,
    one_of,
    suggests_keywords,
    whole_number,
)
from panelsub.core.model import PanelModel
from panelsub.core.options import read_fit_options, with_cluster_labels
from panelsub.exceptions import InputError
from panelsub.likelihood.fitting import Assumptions
from panelsub.likelihood.kernel.errors import PROCESSES
from panelsub.numerics.search import Controls
from panelsub.numerics.structure import Effects, Structure
from panelsub.saving.registry import register
from panelsub.selection.alternatives import HasAlternatives
from panelsub.selection.specification import Specification, specify

from .limits import check_limits
from .pipeline import MixtureSpecification, Options, run
from .results import PanelMixtureResults

_COVARIANCES = {"cluster": ("groups",), "bootstrap": ("n_boot", "groups")}
_ALIASES = {"robust": "cluster"}


@register
class PanelMixtureModel(HasAlternatives):
    """Grouped factors by maximum likelihood, for short panels.

    The regression is that of :class:`PanelSubspaceModel`, but the loadings and the groups are
    integrated out, not estimated one by one. That removes least squares' bias in panels with few
    periods and a lagged outcome. Regressors other than the outcome's lags must be strictly
    exogenous, which the fit tests. Most users build it with :meth:`from_formula`.

    Parameters
    ----------
    endog, exog, n_groups, dims, groups, entity_effects, time_effects, time_step, missing
        As in :class:`PanelSubspaceModel`.
    errors : {"auto", "white", "ar1", "ma1"}
        How an entity's errors are correlated over time. ``"auto"`` takes them for white unless
        the data clearly say otherwise. Their variance always differs by period.
    tails : {"normal", "t"}
        Student's t, with estimated degrees of freedom, gives outlying entities less weight.
    group_variances : bool or "auto"
        Whether the errors' variance also differs by group.
    weights : array_like, optional
        ``(N,)`` or ``(N, T)``. An entity's mean weight multiplies its log likelihood, and a
        cell's weight over that mean divides its error's variance.

    Examples
    --------
    >>> import panelsub as ps
    >>> panel = ps.simulation.dynamic(persistence=0.5, rng=0)
    >>> res = ps.PanelMixtureModel.from_formula(
    ...     "y ~ lag(y) + x", panel.data, "entity", "time", n_groups=3, dims=1).fit()
    >>> res.params.round(1).tolist(), res.errors
    ([0.5, 1.0], 'white')
    """

    _spec_class = MixtureSpecification
    _results_class = PanelMixtureResults
    _spec: MixtureSpecification

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        n_groups: int | str = "auto",
        dims: int | Sequence[int] | str = "auto",
        groups: Any = None,
        entity_effects: bool = False,
        time_effects: bool = False,
        errors: str = "auto",
        tails: str = "normal",
        group_variances: bool | str = "auto",
        weights: Any = None,
        time_step: Any = None,
        missing: str = "drop",
    ) -> None:
        effects = Effects(
            flag(entity_effects, "entity_effects"), flag(time_effects, "time_effects")
        )
        errors = one_of(errors, "errors", ["auto", *PROCESSES])
        by_group = None
        if not is_auto(group_variances):
            by_group = flag(group_variances, "group_variances, unless 'auto',")
        t_tails = one_of(tails, "tails", ["normal", "t"]) == "t"
        assumptions = Assumptions(None if is_auto(errors) else errors, by_group, t_tails)
        self._data = self._read(
            endog, exog, effects, weights=weights, time_step=time_step, missing=missing
        )
        structure = specify(self._data, n_groups, dims, None, groups, effects)
        if structure.is_complete:
            check_limits(self._data, structure.structure(), structure.known(self._data)[0])
        else:
            check_limits(self._data, Structure((0,), effects=effects), None)
        self._spec = MixtureSpecification(structure, assumptions)

    @suggests_keywords
    def fit(
        self,
        cov_type: str = "cluster",
        cov_kwds: Mapping[str, Any] | None = None,
        *,
        bias_correction: str | None = "analytic",
        n_starts: int | None = None,
        maxiter: int = 1000,
        tol: float = 1e-10,
        start_params: Any = None,
        rng: Seed = 0,
        n_jobs: int | None = 1,
        progress: bool | None = None,
        use_t: bool = True,
    ) -> PanelMixtureResults:
        """Maximise the likelihood, choosing first whatever was left ``"auto"``.

        Parameters
        ----------
        cov_type : {"cluster", "auto", "bootstrap"}
            A sandwich by entity (also ``"robust"``); half-samples, which hold when few entities
            inform a slope or rival maxima exist; or a bootstrap. None needs normal errors.
        cov_kwds : dict, optional
            ``groups``: clusters of whole entities. ``n_boot``: the bootstrap's draws (199), or a
            fixed number of splits into halves.
        bias_correction : {"analytic", None}
            Whether to correct the bias that arises when a model with lags of the outcome meets
            gaps inside entities' records. No other fit needs or gets a correction.
        n_starts : int, optional
            A fixed number of starts. By default the search goes on until its best maximum
            recurs, or its budget is spent.
        maxiter : int
            The most steps in the final climb.
        tol : float
            Convergence: the next step would add less than this to the log likelihood.
        start_params : array_like or Series, optional
            Slopes that join the other starts. With ``n_starts=1`` they are the only one.
        rng : int or Generator
            The seed of the search and the bootstrap.
        n_jobs : int
            Workers for the search, the bootstrap and selection. It never changes a result.
        progress : bool, optional
            By default, slow work shows a bar in a terminal or a notebook.
        use_t : bool
            Student's t, with one degree of freedom fewer than there are entities.

        Returns
        -------
        PanelMixtureResults

        Warns
        -----
        panelsub.exceptions.FragileFitWarning
            When a regressor is not strictly exogenous, another maximum is nearly as high, or a
            variance is at its floor. The summary repeats each warning.

        Examples
        --------
        >>> import panelsub as ps
        >>> model = ps.simulation.dynamic(rng=0).model(ps.PanelMixtureModel, dims=1, groups="group")
        >>> model.fit(cov_type="bootstrap", cov_kwds={"n_boot": 19}).bootstrap_draws.shape
        (19, 2)
        """
        given = {
            "cov_type": cov_type,
            "cov_kwds": cov_kwds,
            "bias_correction": bias_correction,
            "use_t": use_t,
            "rng": rng,
            "n_jobs": n_jobs,
            "progress": progress,
        }
        shared = read_fit_options(given, _COVARIANCES, ["analytic"], "analytic", _ALIASES)
        controls = Controls(
            None if n_starts is None else whole_number(n_starts, "n_starts", 1),
            whole_number(maxiter, "maxiter", 1),
            number_above(tol, "tol", 0),
            _start_values(start_params, self.exog_names),
        )
        data = with_cluster_labels(self._data, shared)
        with one_thread():
            record = run(data, self._spec, Options(**vars(shared), controls=controls))
        return self._results(data, record)

    # The likelihood classifies with all of a group's factors.
    _has_extra_factors = False

    def _specification(self) -> Specification:
        return self._spec.structure

    def _with_specification(self, spec: Specification) -> PanelModel:
        model = copy.copy(self)
        model._spec = replace(self._spec, structure=spec)
        return model

    def _honest_options(self) -> dict[str, Any]:
        return {}


def _start_values(given: Any, names: list[str]) -> np.ndarray | None:
    if given is None:
        return None
    try:
        if isinstance(given, Mapping | pd.Series):
            given = pd.Series(given).reindex(names)
        values = np.array(given, dtype=float).reshape(len(names))
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if not np.isfinite(values).all():
        raise InputError(f"start_params must give one finite number for each of {names}.")
    return values
