"""The base of every estimator's results."""

from __future__ import annotations

import copy
import io
import os
from dataclasses import replace
from typing import IO, TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
from statsmodels.regression.linear_model import PredictionResults

from panelsub._messages import Caution
from panelsub._running import one_thread
from panelsub.exceptions import InputError
from panelsub.inference.linear import LinearFit
from panelsub.inference.nuisance import Nuisance
from panelsub.panel import NewRows, Removed
from panelsub.panel.limits import MAX_HORIZON
from panelsub.report.plots.canvas import Panels
from panelsub.report.plots.residuals import draw_residuals
from panelsub.report.plots.responses import draw_responses
from panelsub.report.plots.style import Grouping
from panelsub.saving import registry

from .arguments import flag, one_of, significance_level, whole_number
from .influence import EntityInfluence, Shares, entity_influence, influence_cautions
from .long_run import (
    CommonSlopes,
    Precision,
    Slopes,
    adjustment_speeds,
    long_run_table,
    response_table,
)
from .prediction import prediction_variance
from .record import GroupedRecord, Record
from .summaries import SummaryResults

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Results(SummaryResults):
    """What every fit offers. A subclass defines ``_predict`` and ``_linear_fit``."""

    _record_class: ClassVar[type[Record]] = Record

    def predict(self, data: Any = None, *, exog: Any = None, transform: bool = True) -> pd.Series:
        """Predict the outcome for entities and periods that the model was fitted to.

        Parameters
        ----------
        data : DataFrame or array_like, optional
            Rows like those of the fit, or ``exog`` for a model built from arrays. A lag comes
            from these rows or, failing that, from the fitted data. The default gives
            ``fittedvalues``.
        exog : optional
            statsmodels' name for ``data``.
        transform : bool
            False says that the rows are already a matrix of the regressors. That works only
            without effects, factors or groups, where the rows need no entity or period.

        Returns
        -------
        Series
            A value for each row given. It is NaN for a missing regressor or lag, and for an
            entity or period whose loadings, factors or effects are unknown.

        Examples
        --------
        >>> import panelsub as ps
        >>> panel = ps.simulation.setting1(rng=0)
        >>> res = ps.PanelSubspaceModel.from_formula(
        ...     panel.formula, panel.data, "entity", "time", dims=(1, 1, 1), n_factors=3).fit()
        >>> change = res.predict(panel.data.eval("x2 = x2 + 1")) - res.predict()
        >>> round(float(change.mean()), 1)
        2.0
        """
        data = exog if data is None else data
        if data is None:
            return self._by_row(self._data.y - self._record.estimate.resid, "predicted")
        return self._predict(self._new_rows(data, transform))

    def get_prediction(
        self,
        exog: Any = None,
        transform: bool = True,
        weights: Any = None,
        row_labels: Any = None,
        *,
        data: Any = None,
    ) -> PredictionResults:
        """Predict, with standard errors and intervals.

        The slopes' share of the variance follows ``cov_type``. The share of the effects, loadings
        and factors is that of errors with one variance. Groups are taken as known.

        Parameters
        ----------
        exog, transform, data : optional
            The rows, as in :meth:`predict`.
        weights : float or array_like, optional
            The rows' weights, which narrow the interval for an observation. By default they are
            the fit's own for its rows, and 1 for rows that you give.
        row_labels : optional
            Replaces the rows' index.

        Returns
        -------
        statsmodels.regression.linear_model.PredictionResults

        Examples
        --------
        >>> import panelsub as ps
        >>> panel = ps.simulation.setting1(rng=0)
        >>> res = panel.model(dims=1, n_factors=3, groups="group").fit()
        >>> list(res.get_prediction(panel.data[:3]).summary_frame())[:4]
        ['mean', 'mean_se', 'mean_ci_lower', 'mean_ci_upper']
        """
        data, panel = exog if data is None else data, self._data
        if data is None:
            predicted, (_, entity, period) = self.predict(), panel.rows()
            x = panel.x[:, entity, period].T
            if weights is None and panel.weights is not None:
                weights = panel.weights[entity, period]
        else:
            rows = self._new_rows(data, transform)
            predicted, x, period = self._predict(rows), rows.x, rows.period
            entity = panel.entities.get_indexer(rows.entity)
        weights = np.asarray(1.0 if weights is None else weights, dtype=float)
        if weights.shape not in ((), predicted.shape) or not (weights > 0).all():
            raise InputError(f"weights must be positive: one number, or {len(predicted)}.")
        variance = prediction_variance(
            panel, self._record, self._nuisance(), self.scale, x, entity, period
        )
        return PredictionResults(
            predicted.to_numpy(),
            np.where(predicted.isna(), np.nan, variance),
            self.scale / weights,
            df=self._df_tests,
            dist="t" if self.use_t else "norm",
            row_labels=predicted.index if row_labels is None else row_labels,
        )

    def long_run_effects(
        self, alpha: float = 0.05, *, totals: bool = False, average: str = "mean"
    ) -> pd.DataFrame:
        r"""Return the effect of a lasting change in each regressor, once the outcome has settled.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        totals : bool
            One row for each variable, whatever lags and differences of it the formula has. By
            default each term has a row, and a variable's lags have one more, such as
            ``x + lag(x)``. A variable that enters only by its changes is listed as ``diff(x)``.
        average : {"mean", "median"}
            After the mean group estimator, how the entities' own effects are combined.

        Returns
        -------
        DataFrame
            Columns ``effect``; ``std_err``, ``z`` and ``pvalue`` by the delta method; and ``lower``
            and ``upper``, which near a unit root may be infinite. ``attrs["adjustment"]`` holds the
            speed of adjustment, as in :attr:`adjustment`.

        Notes
        -----
        Any spelling of the model reduces to :math:`A(L) y = B(L) x + e`, and the effect is
        :math:`B(1) / A(1)`. The interval holds every :math:`r` for which a t test of
        :math:`B(1) - r A(1) = 0` does not reject (Fieller, 1954). Where it and the p-value
        disagree, trust the interval.

        Examples
        --------
        >>> import panelsub as ps
        >>> panel = ps.simulation.dynamic(n_periods=30, rng=0)
        >>> res = ps.PanelSubspaceModel.from_formula(
        ...     "diff(y) ~ lag(y) + diff(x) + lag(x)", panel.data, "entity", "time", dims=(1, 1, 1)
        ... ).fit()
        >>> res.long_run_effects(totals=True)["effect"].round(1).to_dict()
        {'x': 2.0}
        """
        return long_run_table(self._data, self._slope_sets(alpha, average), flag(totals, "totals"))

    @property
    def adjustment(self) -> pd.DataFrame:
        """The ``speed`` of adjustment and its ``std_err``; no rows in a static model.

        It is A(1), one less the sum of the outcome's lags: with one lag, the share of a gap from
        the long run that closes in a period.
        """
        speeds = adjustment_speeds(self._data, self._slope_sets(0.05, "mean"))
        return pd.DataFrame.from_dict(speeds, "index", float, ["speed", "std_err"])

    def impulse_response(
        self,
        term: str,
        horizon: int = 10,
        *,
        lasting: bool = False,
        alpha: float = 0.05,
        average: str = "mean",
    ) -> pd.DataFrame:
        r"""Return the outcome's path after a variable rises by 1, with the others held fixed.

        Parameters
        ----------
        term : str
            The variable, such as ``"x"``, whatever lags of it the formula has. The outcome's own
            name gives the response to an error of 1.
        horizon : int
            The last period after the change, at most 1,000.
        lasting : bool
            Whether the variable stays higher. By default it returns after one period.
        alpha, average
            As in :meth:`long_run_effects`.

        Returns
        -------
        DataFrame
            By horizon, and by group if the slopes differ: the ``response``, its ``std_err`` by the
            delta method, and the limits ``lower`` and ``upper`` for that horizon alone.

        Notes
        -----
        The responses are the coefficients of :math:`B(L) / A(L)`, summed if the change lasts. The
        limits are their extremes over the slopes with
        :math:`(b - \hat b)' V^{-1} (b - \hat b) \le c^2`, where :math:`c` is the t test's critical
        value. So those of a lasting change tend to Fieller's interval for the long run.

        Examples
        --------
        >>> import panelsub as ps
        >>> res = ps.simulation.dynamic(n_periods=30, rng=0).model(dims=(1, 1, 1)).fit()
        >>> res.impulse_response("x", 2, lasting=True)["response"].round(1).tolist()
        [1.0, 1.5, 1.7]
        """
        if whole_number(horizon, "horizon", 0) > MAX_HORIZON:
            raise InputError(
                f"horizon may be at most {MAX_HORIZON:,}. For the limit, use long_run_effects."
            )
        sets = self._slope_sets(alpha, average)
        return response_table(self._data, sets, term, int(horizon), flag(lasting, "lasting"))

    def plot_impulse_response(
        self,
        term: str,
        horizon: int = 10,
        ax: Axes | None = None,
        *,
        lasting: bool = False,
        alpha: float = 0.05,
        average: str = "mean",
    ) -> Figure:
        """Plot :meth:`impulse_response`, with its band.

        Parameters
        ----------
        term, horizon, lasting, alpha, average
            As in :meth:`impulse_response`.
        ax : Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import panelsub as ps
        >>> res = ps.simulation.dynamic(n_periods=30, rng=0).model(dims=(1, 1, 1)).fit()
        >>> res.plot_impulse_response("x", lasting=True).axes[0].get_xlabel()
        'periods since a lasting rise of 1 in x'
        """
        table = self.impulse_response(term, horizon, lasting=lasting, alpha=alpha, average=average)
        change = f"a {'lasting' if lasting else 'temporary'} rise of 1 in {term}"
        return draw_responses(table, self._data.equation.explained, change, alpha, ax)

    def _precision(self, alpha: float) -> Precision:
        return Precision(self._degrees, self._distribution, significance_level(alpha))

    def _slope_sets(self, alpha: float, average: str) -> list[Slopes]:
        """The slopes that have a long run of their own: everyone's, or each group's."""
        one_of(average, "average", ["mean", "median"])
        inference, precision = self._record.inference, self._precision(alpha)
        groups = np.array([group for _, group in self._record.slopes(self._data.regressors)])
        return [
            CommonSlopes(inference, np.flatnonzero(groups == group), group, precision)
            for group in np.unique(groups).tolist() or [0]
        ]

    def get_influence(self) -> EntityInfluence:
        """Measure how much each entity matters to the fit.

        Returns
        -------
        EntityInfluence
            With each entity's share of the SSR, its leverage and the change that it makes to each
            slope; ``summary_frame()`` and ``plot_influence()`` show them.

        Notes
        -----
        Nothing is refitted. With Z an entity's regressors net of the effects and factors, e its
        residuals, D the sum of Z'Z over the entities and h its factor leverage, the change is
        ``((1 - h) D - Z'Z)^(-1) Z'e`` (Cook and Weisberg, 1982). That is exact for additive effects
        in a balanced panel. Otherwise it is one Newton step, which holds fixed the groups, the
        structure, the bias correction and the period averages of common correlated effects.

        Examples
        --------
        >>> import panelsub as ps
        >>> res = ps.InteractiveEffectsModel.from_formula(
        ...     "sales ~ price", ps.datasets.load_cigarettes(), "state", "year",
        ...     n_factors=0, entity_effects=True, time_effects=True).fit()
        >>> res.get_influence().summary_frame().nlargest(2, "cooks_d").round(2)
               dfb_price  cooks_d  leverage  factor_leverage  ssr_share
        state
        9          -2.00     3.99      0.03             0.02       0.34
        48          1.15     1.32      0.06             0.02       0.02
        """
        shares, cov = self._shares(), self._record.inference.cov
        with one_thread():
            fit = self._linear_fit() if self._has_slopes else None
            return entity_influence(self._data.entities, shares, fit, self.params, cov)

    def _linear_fit(self) -> LinearFit:
        """The regression that the estimator behaves like, rebuilt from the data and the record."""
        raise NotImplementedError

    @property
    def _has_slopes(self) -> bool:
        return bool(self._record.estimate.params.any())

    def _shares(self) -> Shares:
        grouped = isinstance(self._record, GroupedRecord)
        nuisance = self._nuisance() if grouped else self._additive_nuisance()
        return Shares.of(self._data, self._record.estimate.resid, nuisance.over_entities)

    def _influence_cautions(self) -> list[Caution]:
        needed = self._record.may_rest_on_one and self._has_slopes
        fit = self._linear_fit() if needed else None
        arguments = self._shares(), fit, self.params, self._grouping, self.df_resid
        cautions = list(influence_cautions(self._data.entities, *arguments))
        # The residuals of an exact fit are rounding, whoever holds them.
        return cautions if cautions and self.rsquared < 1 - 1e-12 else []

    def remove_data(self) -> None:
        """Take the data and the residuals out of these results, to save or share them without.

        Coefficients, tests of them, measures of fit, groups and the summary stay. ``predict`` works
        on rows that bring their own lags. ``resid`` and ``fittedvalues`` become None, and anything
        else that needs the data says so. The model that was fitted is left as it was.

        Examples
        --------
        >>> import panelsub as ps
        >>> res = ps.simulation.setting1(rng=0).model(dims=1, n_factors=3, groups="group").fit()
        >>> res.remove_data()
        >>> res.resid is None, res.params.round(1).tolist()
        (True, [1.0, 2.0])
        """
        if self._data.remains is not None:
            return
        data, model = self._data.emptied(**self._remains()), copy.copy(self.model)
        estimate = replace(self._record.estimate, resid=Removed())  # type: ignore[arg-type]
        record, model._data = replace(self._record, estimate=estimate), data
        self.__dict__.clear()  # cached members may hold data too
        self.__dict__.update(model=model, _data=data, _record=record)

    def save(self, path: str | os.PathLike[str] | IO[bytes], remove_data: bool = False) -> None:
        """Save to a file that :func:`panelsub.load` opens in this and every later version.

        The file holds the data that the model used. It appears whole or not at all.

        Parameters
        ----------
        path : str, path or binary file
        remove_data : bool
            Save a copy on which :meth:`remove_data` was called.

        Examples
        --------
        >>> import pathlib, tempfile
        >>> import panelsub as ps
        >>> panel = ps.simulation.setting1(rng=0)
        >>> res = ps.PanelSubspaceModel.from_formula(
        ...     panel.formula, panel.data, "entity", "time", dims=(1, 1, 1), n_factors=3).fit()
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     res.save(pathlib.Path(folder) / "fit.panelsub")
        ...     ps.load(pathlib.Path(folder) / "fit.panelsub").params.equals(res.params)
        True
        """
        saved = copy.copy(self)
        if remove_data:
            saved.remove_data()
        registry.save(path, saved.model, saved._data.to_state(), saved._record)

    load = staticmethod(registry.load)

    def plot_residuals(self, ax: Panels = None) -> Figure:
        """Plot the residuals against fitted values, their size by period, and a normal Q-Q plot.

        They are unweighted. A large panel shows a sample of 20,000 and the 200 at either extreme.

        Parameters
        ----------
        ax : Axes or sequence of Axes, optional
            Three, or one for the first view alone.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import panelsub as ps
        >>> res = ps.simulation.setting1(rng=0).model(dims=1, n_factors=3, groups="group").fit()
        >>> [axes.get_xlabel() for axes in res.plot_residuals().axes]
        ['fitted y', 'time', 'normal quantile']
        """
        return draw_residuals(self._data, self._record.estimate.resid, self._grouping, ax)

    def _new_rows(self, data: Any, transform: bool) -> NewRows:
        if transform:
            return self._data.evaluate(data, outcome=False, pooled=self._is_pooled)
        x, p = np.atleast_2d(data), len(self._data.regressors)
        if not self._is_pooled or x.shape[1:] != (p,):
            raise InputError(
                f"transform=False needs a matrix with {p} columns, and a model without effects, "
                "factors or groups. Otherwise pass rows like those of the fit."
            )
        index = data.index if isinstance(data, pd.DataFrame) else pd.RangeIndex(len(x))
        return NewRows.anonymous(index, x.astype(float))

    @property
    def _is_pooled(self) -> bool:
        """Whether a prediction is the same for every entity and period."""
        return False

    def _predict(self, rows: NewRows) -> pd.Series:
        raise NotImplementedError

    def _nuisance(self) -> Nuisance:
        """The columns on which entities and periods have coefficients, for ``get_prediction``."""
        return self._additive_nuisance()

    def _additive_nuisance(self) -> Nuisance:
        (n_entities, n_periods), effects = self._data.observed.shape, self.model._own_effects
        return Nuisance(
            np.ones((1, n_periods, int("entity" in effects))),
            np.zeros(n_entities, dtype=int),
            np.ones((n_entities, int("time" in effects))),
        )

    def _remains(self) -> dict[str, Any]:
        """What must be worked out before the data are removed. It is kept in ``_data.remains``."""
        return {**self._totals, "has_constant": self._has_constant}

    @property
    def _grouping(self) -> Grouping:
        return Grouping(np.zeros(len(self._data.entities), dtype=int))

    def __reduce__(self) -> tuple[Any, ...]:
        # A pickle holds the saved file's bytes, and so lasts as long as that format does.
        buffer, (state, functions, trusted) = io.BytesIO(), self._data.pickled()
        registry.save(buffer, self.model, state, self._record)
        return registry.load, (buffer.getvalue(), functions, trusted)

    def __copy__(self) -> Results:
        return type(self)(self.model, self._data, self._record)

    def __deepcopy__(self, memo: dict[int, Any]) -> Results:
        return type(self)(*copy.deepcopy((self.model, self._data, self._record), memo))

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self._headline()}; see .summary()>"

    def _headline(self) -> str:
        return f"{self._data.outcome}, {self.nobs:,} observations"

    def _repr_html_(self) -> str:
        return str(self.summary().as_html())
