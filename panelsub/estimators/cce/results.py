"""What a fit by common correlated effects keeps, and what it offers."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from panelsub.core.arguments import one_of
from panelsub.core.long_run import OwnSlopes, Slopes
from panelsub.core.record import Record, arrays_of
from panelsub.core.specification import SpecificationTests
from panelsub.diagnostics.fitted import Fitted
from panelsub.diagnostics.placebo import Statistic
from panelsub.exceptions import InputError
from panelsub.inference.linear import LinearFit
from panelsub.inference.long_run import EntityAverage
from panelsub.inference.nuisance import Nuisance
from panelsub.inference.sandwich import wald_statistic
from panelsub.numerics.panel import Panel
from panelsub.panel import NewRows
from panelsub.report.plots.canvas import Panels

from .averages import period_averages
from .plot import draw_entity_params
from .slopes import Regressions, as_linear, design_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, kw_only=True)
class AveragesRecord(Record):
    method: str
    lags: int
    averages: np.ndarray  # (m, T)
    loadings: np.ndarray  # (N, .), on a constant, any observed paths and the averages
    entity_slopes: np.ndarray  # (N, p), NaN where an entity does not determine them
    entity_params: np.ndarray  # the same, corrected as asked
    raw: bool = True  # whether the averages are plain means
    # (N,) each, for averaging the entities' long runs. Older files lack them.
    entity_weights: np.ndarray | None = None
    entity_clusters: np.ndarray | None = None
    speed_errors: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class _Refit:
    """Forms the averages afresh. A lagged one from before the sample keeps its first value."""

    averages: np.ndarray
    lags: int
    raw: bool
    own_slopes: bool

    def during(self, periods: np.ndarray) -> _Refit:
        return replace(self, averages=self.averages[:, periods])

    def averages_of(self, panel: Panel) -> np.ndarray:
        if not len(self.averages):
            return self.averages
        fresh = period_averages(panel, self.lags, self.raw)
        return np.array([_completed(path, self.averages, panel) for path in fresh])

    def __call__(self, panel: Panel, rows: np.ndarray, rng: np.random.Generator) -> Fitted | None:
        averages = self.averages_of(panel)
        regressions = Regressions.of(panel, averages, panel.observed)
        pooled = regressions.summed().own_slopes[0]
        if np.isnan(pooled).any():
            return None
        own = regressions.own_slopes
        slopes = np.where(np.isnan(own), pooled, own) if self.own_slopes else pooled
        return Fitted.ungrouped(panel, slopes, averages, replace(self, averages=averages))


def _completed(path: np.ndarray, earlier: np.ndarray, panel: Panel) -> np.ndarray:
    """Fill a path's gaps from the earlier average most like it, in its own origin and scale."""
    known, own = ~np.isnan(path), panel.own_paths(True)
    if known.all():
        return path
    designs = [np.vstack([own, other]).T for other in earlier]
    fits = [rows @ np.linalg.lstsq(rows[known], path[known], rcond=None)[0] for rows in designs]
    return np.where(known, path, min(fits, key=lambda fit: np.nansum((fit - path) ** 2)))


@dataclass(frozen=True, eq=False)
class _Significance:
    """The root of Wald's statistic for some slopes, clustered by entity."""

    refit: _Refit
    columns: np.ndarray

    def __call__(self, panel: Panel, rng: np.random.Generator) -> float:
        regressions = Regressions.of(panel, self.refit.averages_of(panel), panel.observed)
        if self.refit.own_slopes:
            regressions = regressions.take(regressions.has_slopes)
        if len(regressions.grams) <= len(self.columns) or not regressions.summed().has_slopes[0]:
            return np.nan
        method = "mean_group" if self.refit.own_slopes else "pooled"
        slopes, parts = (a[..., self.columns] for a in regressions.combined(method, True))
        return np.sqrt(wald_statistic(slopes, parts.T @ parts))


class CommonCorrelatedEffectsResults(SpecificationTests):
    """A fitted :class:`CommonCorrelatedEffectsModel`.

    After the mean group method, residuals and predictions use each entity's own slopes.

    Examples
    --------
    >>> import panelsub as ps
    >>> res = ps.CommonCorrelatedEffectsModel.from_formula(
    ...     "np.log(sales) ~ np.log(price/cpi)", ps.datasets.load_cigarettes(), "state", "year"
    ... ).fit("mean_group")
    >>> bool(np.allclose(res.entity_params.mean(), res.params))
    True
    """

    _record_class = AveragesRecord
    _record: AveragesRecord

    @property
    def method(self) -> str:
        """``"pooled"`` or ``"mean_group"``."""
        return self._record.method

    @property
    def lags(self) -> int:
        """The number of lags of the averages."""
        return self._record.lags

    @property
    def entity_params(self) -> pd.DataFrame:
        """Each entity's own slopes, corrected like ``params``; NaN where not determined."""
        values = self._record.entity_params.copy()
        return pd.DataFrame(values, self._data.entities.copy(), self._data.regressors)

    def plot_entity_params(self, ax: Panels = None) -> Figure:
        """Plot each entity's own slopes, sorted, beside the estimate and its 95% interval.

        Their spread holds sampling error as well as real differences, and
        :meth:`test_slope_homogeneity` tells the two apart.

        Parameters
        ----------
        ax : Axes or sequence of Axes, optional
            One for each regressor, or one for the first alone.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import panelsub as ps
        >>> res = ps.CommonCorrelatedEffectsModel.from_formula(
        ...     "sales ~ price", ps.datasets.load_cigarettes(), "state", "year").fit()
        >>> res.plot_entity_params().axes[0].get_ylabel()
        'slope on price'
        """
        return draw_entity_params(self.entity_params, self.params, self.conf_int(), ax)

    @property
    def _slopes_differ(self) -> bool:
        return self.method == "mean_group"

    @property
    def _slopes(self) -> np.ndarray:
        """Those behind the residuals: ``(N, p)``, or ``(p,)`` if pooled."""
        record = self._record
        return record.entity_slopes if self._slopes_differ else record.estimate.params[0]

    def _slope_sets(self, alpha: float, average: str) -> list[Slopes]:
        if not self._slopes_differ:
            return super()._slope_sets(alpha, average)
        record, entities = self._record, self._data.entities
        weights, clusters, errors = (
            record.entity_weights,
            record.entity_clusters,
            record.speed_errors,
        )
        if weights is None or clusters is None or errors is None:
            clusters, errors = np.arange(len(entities)), np.zeros(len(entities))
            is_plain = self._data.weights is None
            weights = np.ones(len(entities)) if is_plain else arrays_of(self._data).entity_weights
        median = one_of(average, "average", ["mean", "median"]) == "median"
        mean, precision = EntityAverage(weights, clusters), self._precision(alpha)
        return [OwnSlopes(record.entity_params, entities, mean, errors, precision, median)]

    def _path_slopes(self) -> np.ndarray:
        return self._record.loadings[:, 1 : self._data.n_own(True)]

    def _refit(self, own_slopes: bool) -> _Refit:
        return _Refit(self._record.averages, self.lags, self._record.raw, own_slopes)

    def _fitted(self) -> Fitted:
        averages = self._record.averages
        refit = self._refit(self._slopes_differ)
        return Fitted.ungrouped(arrays_of(self._data), self._slopes, averages, refit)

    def _fitted_with_common_slopes(self, rng: np.random.Generator) -> Fitted | None:
        panel, averages = arrays_of(self._data), self._record.averages
        pooled = Regressions.of(panel, averages, panel.observed).summed().own_slopes[0]
        return Fitted.ungrouped(panel, pooled, averages, self._refit(False))

    def _linear_fit(self) -> LinearFit:
        panel, averages = arrays_of(self._data), self._record.averages
        moves = Regressions.of(panel, averages, panel.observed).combined(self.method, True)[1]
        return as_linear(panel, averages, self._record.estimate.resid, moves, self.method)

    def _placebo_statistic(self, columns: np.ndarray, rng: np.random.Generator) -> Statistic:
        return _Significance(self._refit(self._slopes_differ), columns)

    def _predict(self, rows: NewRows) -> pd.Series:
        record, entity = self._record, self._data.entities.get_indexer(rows.entity)
        slopes = np.broadcast_to(self._slopes, record.entity_slopes.shape)
        values = (rows.x * slopes[entity]).sum(axis=1)
        values += (record.loadings[entity] * self._paths[rows.period]).sum(axis=1)
        known = (entity >= 0) & ((rows.period >= 0) | (self._paths.shape[1] == 1))
        return pd.Series(np.where(known, values, np.nan), rows.index, name="predicted")

    @property
    def _paths(self) -> np.ndarray:
        """What each entity has coefficients on, with a row for each period."""
        return np.transpose(design_of(self._data.path_values, self._record.averages))

    def _nuisance(self) -> Nuisance:
        if self._slopes_differ:
            raise InputError(
                "After the mean group method each entity has its own slopes, whose errors are not "
                "estimated, so predictions have no intervals. Use predict, or method='pooled'."
            )
        n_entities = len(self._data.entities)
        return Nuisance(
            self._paths[None], np.zeros(n_entities, dtype=int), np.ones((n_entities, 0))
        )

    def _estimator_sentences(self) -> list[str]:
        if not len(self._record.averages):
            name = "Pesaran and Smith's (1995) mean group" if self._slopes_differ else "the within"
            return [f"We use {name} estimator, with entity effects.", *self._path_sentences()]
        sentence = (
            f"We use Pesaran's (2006) {self.method.replace('_', ' ')} common correlated effects "
            "estimator, with entity effects and the period averages of the variables"
        )
        if self.lags:
            sentence += f", lagged up to {self.lags} periods (Chudik and Pesaran 2015)"
        sentences = [f"{sentence}.", *self._path_sentences()]
        if not (self._record.raw or self._data.observed.all()):
            sentences.append("Because of the gaps, the averages are those net of entity effects.")
        return sentences

    def _method_notes(self) -> list[str]:
        return [*super()._method_notes(), *self._path_notes()]

    def _model_rows(self) -> dict[str, str]:
        averages = "none"
        if len(self._record.averages):
            averages = {0: "current", 1: "with 1 lag"}.get(self.lags, f"with {self.lags} lags")
            averages += ", raw" * (self._record.raw and not self._data.observed.all())
        return {
            "Effects": "entity",
            **self._path_facts(),
            "Averages": averages,
            "Slopes": self.method.replace("_", " "),
        }
