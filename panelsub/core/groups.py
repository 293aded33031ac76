"""Results with groups, each of which may have factors and effects."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from panelsub.diagnostics import procedures
from panelsub.diagnostics.fitted import Fitted, GroupPaths
from panelsub.diagnostics.procedures import NotValid, Outcome, Settings
from panelsub.diagnostics.refitted import LeastSquaresRefit
from panelsub.inference.nuisance import Nuisance
from panelsub.panel import NewRows, caller_namespace
from panelsub.panel.covariates import covariate_means
from panelsub.report.cells import describe_dims
from panelsub.report.group_table import SHOWN_GROUPS, describe_effects, group_table
from panelsub.report.plots.canvas import Panels
from panelsub.report.plots.over_time import draw_factors, draw_paths
from panelsub.report.plots.style import Grouping
from panelsub.report.plots.world import Certainty, draw_map
from panelsub.report.summary_classes import SummaryTable
from panelsub.subspace.weak_factors import Comparison, compare_recorded

from .arguments import Seed
from .hypothesis import TestResult
from .membership import GroupExplanation, explain
from .prediction import grouped_nuisance, predict_rows
from .record import GroupedRecord, Record, arrays_of
from .specification import Diagnoses, SpecificationTests

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class GroupResults(SpecificationTests):
    """The members that describe who is in which group, and what moves each."""

    _record_class: ClassVar[type[Record]] = GroupedRecord
    _record: GroupedRecord
    _sees_weak_factors = True

    @property
    def n_groups(self) -> int:
        """The number of groups."""
        return self._record.structure.n_groups

    @property
    def dims(self) -> tuple[int, ...]:
        """Each group's dimension, in the order of the labels."""
        return self._record.structure.dims

    @property
    def n_factors(self) -> int:
        """The number of factors in a group; the largest, where the groups differ."""
        return max(self._record.structure.ranks)

    @property
    def selection(self) -> pd.DataFrame | None:
        """The candidates, best first, if the structure or C-Lasso's penalty was chosen.

        If the fit is of a later row, the summary says why.
        """
        table = self._record.selection
        return None if table is None else table.copy()

    @property
    def _group_index(self) -> pd.Index:
        return pd.RangeIndex(1, self.n_groups + 1, name="group")

    @property
    def groups(self) -> pd.Series:
        """Each entity's group, labelled 1 to k from the largest down."""
        return pd.Series(self._record.estimate.labels + 1, self._data.entities.copy(), name="group")

    @property
    def group_agreement(self) -> pd.Series | None:
        """The share of bootstrap draws that keep each entity in its group; None without any."""
        shares = self._record.inference.agreement
        if shares is None:
            return None
        return pd.Series(shares.copy(), self._data.entities.copy(), name="agreement")

    def _factor_names(self, group: int) -> list[str]:
        return [f"factor{a + 1}" for a in range(self._record.structure.ranks[group])]

    @property
    def factors(self) -> dict[int, pd.DataFrame]:
        """By group, periods by factors, with F'F / T = I. NaN where the group has no data."""
        estimate, result = self._record.estimate, {}
        for j in range(self.n_groups):
            names = self._factor_names(j)
            values = estimate.factors[j, :, : len(names)]
            values = np.where(estimate.determined[j, :, None], values, np.nan)
            result[j + 1] = pd.DataFrame(values, self._data.periods.copy(), names)
        return result

    @property
    def loadings(self) -> dict[int, pd.DataFrame]:
        """By group, members by factors, with orthogonal columns in descending size."""
        estimate, result = self._record.estimate, {}
        for j in range(self.n_groups):
            members, names = estimate.labels == j, self._factor_names(j)
            values = estimate.loadings[members, : len(names)]
            result[j + 1] = pd.DataFrame(values, self._data.entities[members], names)
        return result

    @property
    def entity_effects(self) -> pd.Series | None:
        """The estimated entity effects, which hold the overall level; None if there are none."""
        if not self._record.structure.effects.entity:
            return None
        effects = self._record.estimate.entity_effects.copy()
        return pd.Series(effects, self._data.entities.copy(), name="entity_effect")

    @property
    def time_effects(self) -> pd.DataFrame | None:
        """Periods by groups, equal across groups if they are shared; None if there are none."""
        effects, estimate = self._record.structure.effects, self._record.estimate
        if not effects.over_time:
            return None
        values = np.where(estimate.determined | effects.shared_time, estimate.time_effects, np.nan)
        return pd.DataFrame(values.T, self._data.periods.copy(), self._group_index)

    def group_summary(self, covariates: Any = None) -> pd.DataFrame:
        """Describe each group, by the model's variables and by any others.

        Parameters
        ----------
        covariates : str, list of str, Series or DataFrame, optional
            Columns of the model's data, or a table with the entities in a column or in its index.
            It may have one row for each entity or several. Each entity counts once, by its mean
            over all its rows.

        Returns
        -------
        DataFrame
            A row for each group: ``size``, ``dim``, ``nobs``, ``ssr``, ``rmse``, the unweighted
            mean of each variable, and ``members``. When membership was given, ``label`` holds
            the label it had. A covariate adds its ``mean``, or the ``share`` of each of its labels
            and, if some entities lack it, the ``count`` of those that have it.

        Examples
        --------
        >>> import panelsub as ps
        >>> panel = ps.simulation.setting1(dims=(2, 1), group_size=(40, 60), rng=0)
        >>> res = ps.PanelSubspaceModel.from_formula(
        ...     panel.formula, panel.data, "entity", "time", dims=(2, 1), groups="group").fit()
        >>> res.group_summary()[["label", "size", "dim"]]
               label  size  dim
        group
        1          2    60    1
        2          1    40    2
        >>> res.group_summary(covariates="group")["mean group"].tolist()
        [2.0, 1.0]
        """
        data, labels = self._data, self._record.estimate.labels
        table = pd.DataFrame(index=self._group_index)
        if self._record.known_labels is not None:
            table["label"] = list(self._record.known_labels)
        table["size"] = np.bincount(labels)
        table["dim"] = self.dims
        table["nobs"] = np.bincount(labels, (~np.isnan(data.y)).sum(axis=1)).astype(int)
        table["ssr"], table["rmse"] = self._group_errors()
        means = data.variable_means(labels).set_axis(table.index).add_prefix("mean ")
        if covariates is not None:
            others = covariate_means(data, covariates, labels).set_axis(table.index)
            means = means.join(others.drop(columns=means.columns, errors="ignore"))
        members = [data.entities[labels == j].tolist() for j in range(self.n_groups)]
        return pd.concat([table, means, pd.Series(members, table.index, name="members")], axis=1)

    def explain_groups(self, formula: str, data: Any = None) -> GroupExplanation:
        """Fit a multinomial logit of the entities' groups on their characteristics.

        Parameters
        ----------
        formula : str
            The characteristics, such as ``"np.log(population) + region"``. The intercept is
            implied, and a left side, if any, must be ``group``.
        data : DataFrame, optional
            By default the model's data. It needs the entities in a column or in its index. With
            several rows for an entity, numbers are averaged before the formula is applied, and
            labels must not vary. An entity that lacks a value is left out, with a warning.

        Returns
        -------
        GroupExplanation
            Print it, or read ``params``, ``bse`` and ``pvalues``.

        Notes
        -----
        The model is log P(group g) / P(group 1) = z'b_g, with one observation for each entity.
        The standard errors take the groups as known and the entities as independent. So they leave
        out the error of classification, which also tends to pull the coefficients towards zero.

        If the characteristics rule out a group for some entities, as when a region has no member
        of it, the likelihood has no maximum (Albert and Anderson, 1984). The fit then warns, and
        adds Firth's (1993) penalty, half the log determinant of the information.

        Examples
        --------
        >>> import panelsub as ps
        >>> data = ps.datasets.load_income_democracy()
        >>> res = ps.GroupedEffectsModel.from_formula(
        ...     "democracy ~ 0", data, "country", "year", n_groups=2).fit()
        >>> logit = res.explain_groups("log_gdp", data.query("year == 1965"))
        >>> logit.nobs, bool(logit.pvalues.loc["log_gdp", 2] < 0.01)
        (90, True)
        """
        return explain(self._data, self.groups, formula, data, caller_namespace(1))

    def _group_errors(self) -> tuple[np.ndarray, np.ndarray]:
        """Each group's sum of squared residuals, and its root mean square."""
        if self._data.remains is not None:
            return self._data.remains["group_errors"]
        data, labels, resid = self._data, self._grouping.labels, self._record.estimate.resid
        weights = ~np.isnan(data.y) if data.weights is None else data.weights
        ssr = np.bincount(labels, np.einsum("it,it,it->i", weights, resid, resid))
        return ssr, np.sqrt(ssr / np.bincount(labels, weights.sum(axis=1)))

    def test_groups(
        self,
        *,
        n_draws: int | None = None,
        rng: Seed = 0,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> TestResult:
        """Test that one group is enough.

        The statistic is how far the groups lower the sum of squares. It is compared with what a
        search for groups gains in panels that have none, but have the same covariances over time.
        The one group has as many factors as the largest dimension, and any serial correlation. If
        the groups differ only in their slopes, this is :meth:`test_slope_homogeneity`.

        Parameters
        ----------
        n_draws, rng, n_jobs, progress
            As in :meth:`test_cross_dependence`.

        Returns
        -------
        TestResult

        Examples
        --------
        >>> import panelsub as ps
        >>> res = ps.simulation.setting1(loading_sd=0, rng=0).model(dims=(1, 1, 1)).fit()
        >>> print(res.test_groups(n_draws=19).pvalue)
        0.05
        """
        settings = self._settings(n_draws, rng, n_jobs, progress)
        return TestResult._of(
            "Groups against one group",
            "all the entities form one group",
            lambda: self._one_group(settings),
        )

    def plot_paths(self, ax: Panels = None, *, members: bool = False) -> Figure:
        """Plot each group's mean outcome over time.

        A band covers the middle half of the members, unless more than four groups share a panel.
        Means and quartiles are unweighted, over the members observed in the period.

        Parameters
        ----------
        ax : Axes or sequence of Axes, optional
            One for all the groups, or one for each.
        members : bool
            Draw up to 100 members of each group in place of the band, by default in a panel
            for each group.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import panelsub as ps
        >>> res = ps.simulation.setting1(rng=0).model(dims=1, n_factors=3, groups="group").fit()
        >>> len(res.plot_paths(members=True).axes)
        3
        """
        return draw_paths(self._data, self._grouping, ax, members)

    def plot_factors(self, ax: Panels = None) -> Figure:
        """Plot each group's factors or, for a model without any, its time effects.

        A factor's sign and scale are conventions, so compare shapes and not levels.

        Parameters
        ----------
        ax : Axes or sequence of Axes, optional
            One for all the groups, or one for each.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import panelsub as ps
        >>> res = ps.simulation.setting1(rng=0).model(dims=1, n_factors=3, groups="group").fit()
        >>> res.plot_factors().axes[0].get_title()
        'group 1 (n = 100)'
        """
        return draw_factors(self._data, self._grouping, self.factors, self.time_effects, ax)

    def plot_map(self, codes: Any = "iso3", ax: Axes | None = None, *, fade: bool = True) -> Figure:
        """Colour each country by its group on a world map, as in the paper's Figure 2.

        It works offline, with Natural Earth's 1:110m outlines. Entities that it cannot draw, such
        as very small countries, are listed under the map and in a ``DataWarning``.

        Parameters
        ----------
        codes : str, dict or Series
            Each entity's ISO 3166-1 code (``"FRA"``, ``"FR"`` or 250): a column's name, or values
            by entity. By default the column ``iso3`` or, without one, the entities' text labels.
        ax : Axes, optional
            Where to draw. The default is a new figure.
        fade : bool
            Make a country paler the more doubtful its estimated group is, by the first that the
            fit has of ``group_probabilities``, ``group_agreement`` and ``margins``.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import panelsub as ps
        >>> data = ps.datasets.load_income_democracy().query("country != 'Singapore'")
        >>> res = ps.GroupedEffectsModel.from_formula(
        ...     "democracy ~ 0", data, "country", "year", n_groups=2).fit()
        >>> res.plot_map().axes[0].texts[0].get_text()
        'The paler a country, the more doubtful its group. Outlines: Natural Earth.'
        """
        return draw_map(self._data, self._grouping, codes, ax, self._certainty() if fade else None)

    def _certainty(self) -> Certainty | None:
        if self._record.known_labels is not None:
            return None
        guess = 1 / self.n_groups
        if (chances := getattr(self, "group_probabilities", None)) is not None:
            return Certainty("probability", chances.max(axis=1).to_numpy(), guess)
        if (shares := self.group_agreement) is not None:
            return Certainty("agreement", shares.to_numpy(), guess)
        if (margins := getattr(self, "margins", None)) is not None:
            return Certainty("margin", margins.to_numpy(), 0)
        return None

    def _refit(self) -> LeastSquaresRefit:
        record = self._record
        known = record.known_labels is not None
        return LeastSquaresRefit(record.structure, known, GroupPaths.of(record.estimate))

    def _fitted(self) -> Fitted:
        return self._refit().as_fitted(arrays_of(self._data))

    def _fitted_with_common_slopes(self, rng: np.random.Generator) -> Fitted | None:
        common = self._refit().with_common_slopes(self._paths_differ)
        return common(arrays_of(self._data), np.arange(len(self._data.entities)), rng)

    def _defactored(self) -> Comparison | None:
        record = self._record
        return compare_recorded(arrays_of(self._data), record.structure, record.estimate)

    @property
    def _paths_differ(self) -> bool:
        """Whether the groups have factors or time effects of their own."""
        structure = self._record.structure
        return max(structure.dims) > 0 or structure.effects.group_time

    def _one_group(self, settings: Settings) -> Outcome:
        if not self._paths_differ and self._record.structure.effects.group_slopes:
            return self._equal_slopes(settings)
        if self.n_groups == 1 or not self._paths_differ:
            raise NotValid("The fit has one group. Fit two or more, and test those.")
        known = self._record.known_labels is not None
        outcome = procedures.one_group(self._fitted(), self._record.structure, known, settings)
        if not self._slopes_differ:
            return outcome
        try:
            return procedures.either(outcome, self._equal_slopes(settings))
        except NotValid:
            return outcome

    def _diagnoses(self) -> Diagnoses:
        rows = super()._diagnoses()
        if self.n_groups == 1:
            return rows
        if not self._paths_differ:
            rows.pop("slope homogeneity", None)  # The test of the groups is that very test.
        groups = ("test_groups", "one group is not enough", "one group may do")
        return {"factors": rows["factors"], "groups": groups, **rows}

    def _predict(self, rows: NewRows) -> pd.Series:
        return predict_rows(self._data, self._record, rows)

    def _nuisance(self) -> Nuisance:
        return grouped_nuisance(self._record)

    @property
    def _has_effects(self) -> bool:
        effects = self._record.structure.effects
        return effects.entity or effects.over_time

    @property
    def _is_pooled(self) -> bool:
        return self.n_groups == 1 and not self.n_factors and not self._has_effects

    def _remains(self) -> dict[str, Any]:
        return {**super()._remains(), "group_errors": self._group_errors()}

    @property
    def _grouping(self) -> Grouping:
        return Grouping(self._record.estimate.labels, self._record.known_labels)

    def _model_facts(self) -> dict[str, Any]:
        given = self._record.known_labels is not None
        return {
            "Groups": f"{self.n_groups} (given)" if given else self.n_groups,
            "Dimensions": describe_dims(self.dims),
            "Effects": describe_effects(self._record.structure),
        }

    def _model_rows(self) -> dict[str, str]:
        return {label: str(value) for label, value in self._model_facts().items()}

    def _extra_tables(self) -> list[SummaryTable]:
        if self.n_groups == 1:
            return []
        return [
            group_table(self._data.entities, self._grouping, self.dims, self._group_errors()[1])
        ]

    def _notes(self) -> list[str]:
        notes = super()._notes()
        if self.n_groups > SHOWN_GROUPS:
            notes.append(
                f"The {SHOWN_GROUPS} largest of {self.n_groups:,} groups are shown "
                "(see .group_summary())."
            )
        return notes

    def _headline(self) -> str:
        return f"{super()._headline()}, dims {self.dims}"
