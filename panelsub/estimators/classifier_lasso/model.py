"""The model class and its arguments."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from panelsub._running import one_thread
from panelsub.core.arguments import (
    Seed,
    is_auto,
    number_above,
    suggests_keywords,
    whole_number,
)
from panelsub.core.model import PanelModel
from panelsub.core.options import read_fit_options, with_cluster_labels
from panelsub.exceptions import InputError
from panelsub.panel.limits import check_groups
from panelsub.saving.registry import register

from .fitting import Specification, fit_groups
from .inference import Options
from .results import ClassifierLassoResults
from .search import Procedure

_COVARIANCES = {"cluster": ("groups",), "HAC": ("maxlags",), "bootstrap": ("n_boot", "groups")}


@register
class ClassifierLassoModel(PanelModel):
    """The classifier-Lasso (Su, Shi and Phillips, 2016): groups that differ in their slopes.

    ``y[i, t] = x[i, t] @ beta[g] + effect[i] + error``. A penalty draws each entity's slopes to
    one of k centres, and each group is then refitted by least squares.

    Parameters
    ----------
    n_groups : int or "auto"
        The number of groups. ``"auto"`` uses the authors' information criterion, but keeps one
        group if the entities' slopes differ no more than noise would make them.
    n_factors : int
        The number of factors that all the groups share, as in Su and Ju (2018).
    penalty : float or "auto"
        The constant c in the penalty c var(y) T^(-1/3), on standardised variables. ``"auto"``
        takes the best fit among ten values from 0.2 to 2.
    weights : array_like, optional
        Weights in the sum of squares. An entity's penalty is multiplied by its mean weight.
    endog, exog, time_step, missing
        As in :class:`PanelSubspaceModel`.

    Examples
    --------
    >>> import numpy as np, panelsub as ps
    >>> rng = np.random.default_rng(0)
    >>> x = rng.normal(size=(50, 30, 1))
    >>> y = np.repeat([1.0, 2.0], [30, 20])[:, None] * x[..., 0] + rng.normal(0, 0.5, (50, 30))
    >>> res = ps.ClassifierLassoModel(y, x).fit()
    >>> res.params.round(1).tolist(), res.groups.value_counts().tolist()
    ([1.0, 2.0], [30, 20])
    """

    _spec_class = Specification
    _results_class = ClassifierLassoResults
    _own_effects = ("entity",)

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        n_groups: int | str = "auto",
        n_factors: int = 0,
        penalty: float | str = "auto",
        weights: Any = None,
        time_step: Any = None,
        missing: str = "drop",
    ) -> None:
        self._spec = Specification(
            None if is_auto(n_groups) else whole_number(n_groups, "n_groups", 1, " or 'auto'"),
            whole_number(n_factors, "n_factors", 0),
            None if is_auto(penalty) else number_above(penalty, "penalty, unless 'auto',", 0),
        )
        self._data = self._read(
            endog, exog, self._own_effects, weights=weights, time_step=time_step, missing=missing
        )
        if not self._data.regressors:
            raise InputError("The classifier-Lasso groups by slopes, so it needs a regressor.")
        check_groups(self._spec.n_groups or 1)

    @suggests_keywords
    def fit(
        self,
        cov_type: str = "cluster",
        cov_kwds: Mapping[str, Any] | None = None,
        bias_correction: str | None = None,
        *,
        maxiter: int = 200,
        tol: float = 1e-4,
        use_t: bool = False,
        rng: Seed = 0,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> ClassifierLassoResults:
        """Find the groups, and estimate each one's slopes.

        Parameters
        ----------
        cov_type : {"cluster", "auto", "HAC", "bootstrap"}
            Clustered by entity; half-samples; the authors' Bartlett weights within each entity; or
            resampling entities and classifying them again. Only ``"auto"`` allows for the groups
            having been chosen by their slopes, so report that one.
        cov_kwds : dict, optional
            ``groups``: clusters of whole entities. ``maxlags`` for ``"HAC"``, by default T^(1/4)
            rounded up, less 1. ``n_boot``: the bootstrap's draws (199), or a number of splits.
        bias_correction : {None, "jackknife", "auto"}
            The half-panel jackknife with the groups held fixed. ``"auto"`` uses it if the
            outcome's past is a regressor.
        maxiter : int
            The most sweeps over the groups.
        tol : float
            The sweeps stop when the centres move by less than this share of their size.
        use_t : bool
            Use Student's t.
        rng : int or Generator
            The seed of the bootstrap, of the check for noise, and of a large panel's sample.
        n_jobs, progress
            As in :meth:`PanelSubspaceModel.fit`.

        Returns
        -------
        ClassifierLassoResults

        Examples
        --------
        >>> import panelsub as ps
        >>> model = ps.ClassifierLassoModel.from_formula(
        ...     "np.log(sales) ~ np.log(price/cpi)", ps.datasets.load_cigarettes(),
        ...     "state", "year", n_groups=2, n_factors=1)
        >>> model.fit().params.index.tolist()
        ['np.log(price / cpi)[group 1]', 'np.log(price / cpi)[group 2]']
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
        common = read_fit_options(given, _COVARIANCES, ["jackknife"], "auto")
        procedure = Procedure(
            whole_number(maxiter, "maxiter", 1),
            number_above(tol, "tol", 0),
            common.uses_jackknife(self._data),
        )
        options = Options(**vars(common), procedure=procedure)
        with one_thread():
            data, record = fit_groups(with_cluster_labels(self._data, options), self._spec, options)
        return self._results(data, record)
