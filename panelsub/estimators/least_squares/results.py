"""What a least-squares ``fit`` returns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from panelsub._running import one_thread
from panelsub.core.arguments import Seed, generator
from panelsub.core.groups import GroupResults
from panelsub.core.hypothesis import TestResult
from panelsub.core.methods import choice_sentences, structure_phrase
from panelsub.core.new_entities import classify
from panelsub.core.record import arrays_of
from panelsub.core.restrictions import wald_result
from panelsub.core.search import solutions_table
from panelsub.diagnostics.placebo import Statistic
from panelsub.exceptions import InputError
from panelsub.inference.linear import LinearFit
from panelsub.inference.nuisance import Nuisance
from panelsub.numerics.entity_basis import unit_rows
from panelsub.panel import NewRows
from panelsub.report.plots.loadings import draw_loadings
from panelsub.report.plots.membership import draw_membership
from panelsub.selection.plots import draw_choice
from panelsub.subspace.covariance import heteroskedastic
from panelsub.subspace.estimate import in_engine_units
from panelsub.subspace.weak_factors import Comparison

from .inference.weak_factors import bounds_table
from .methods import (
    correction_sentence,
    debiased_sentence,
    estimator_name,
    guard_sentences,
    guard_slopes,
    search_sentences,
    weak_factor_notes,
)
from .objective_plot import draw_objective
from .pooled import Subspace, group_subspaces, loadings_when_pooled
from .record import LeastSquaresRecord
from .refits import PlaceboStatistic, equal_slopes, linear_fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class PanelResults(GroupResults):
    """A fitted panel model.

    Members follow statsmodels' names and carry pandas labels. ``params`` is corrected for bias;
    everything about the fit, predictions included, is of the least-squares estimate.

    Attributes
    ----------
    model : PanelSubspaceModel, InteractiveEffectsModel or GroupedEffectsModel
        The model that was fitted.

    Examples
    --------
    >>> import panelsub as ps
    >>> data = ps.datasets.load_cigarettes()
    >>> res = ps.InteractiveEffectsModel.from_formula(
    ...     "sales ~ price", data, "state", "year",
    ...     n_factors=2, entity_effects=True, time_effects=True).fit()
    >>> res.params_uncorrected.round(4).to_dict(), round(res.ssr)
    ({'price': -0.5242}, 25469)
    """

    _record_class = LeastSquaresRecord
    _record: LeastSquaresRecord

    @property
    def ssr(self) -> float:
        """The sum of squared residuals, weighted if there are weights."""
        return self._record.ssr

    @property
    def params_uncorrected(self) -> pd.Series:
        """The least-squares coefficients."""
        return super().params_uncorrected.where(self.params.notna())

    @property
    def bse_asymptotic(self) -> pd.Series:
        """The standard errors of the paper's Theorem 4 (HC1), whatever ``cov_type`` was."""
        record, cov = self._record, self._record.theorem4_cov
        if cov is None and self.cov_type == "HC1":
            cov = record.inference.cov
        if cov is None:
            fit = in_engine_units(arrays_of(self._data), record.structure, record.estimate)
            cov = heteroskedastic(fit, True)
        return self._by_slope(np.sqrt(np.diag(cov)), "bse_asymptotic").where(self.params.notna())

    @property
    def solutions(self) -> pd.DataFrame:
        """The distinct local minima met, best first: ``ssr``, ``count`` and least-squares slopes.

        ``count`` is how often the search reached each. Slopes that differ by group are averaged
        over the entities. On a large panel only those that could be the best are listed.
        """
        search = self._record.search
        return solutions_table(search, self._data.regressors, ssr=search.ssr)

    @property
    def penalty(self) -> dict[str, Any] | None:
        """After ``fit_regularized``: ``alpha``, ``gamma``, and the ``path`` of strengths tried."""
        record = self._record
        if record.penalty is None:
            return None
        path = pd.DataFrame(record.penalty_path, columns=["alpha", "nonzero", "bic"])
        return {**record.penalty, "path": path.astype({"nonzero": int})}

    def bias_bounds(self, alpha: float = 0.05) -> pd.DataFrame:
        r"""After ``fit(method="debiased")``, the worst bias that weak factors can leave.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            A row for each ``term`` and each number of ``weak_factors`` in a group, from 0 to the
            number fitted. It has the ``estimate``, its ``std_err``, the ``bound`` on its bias, and
            the interval widened by that bound (``lower``, ``upper``).

        Notes
        -----
        With at most :math:`R_w` weak factors, the bias is at most :math:`2 R_w s_1(U) s_1(A)` in
        large samples (Armstrong, Weidner and Zeleneev, arXiv:2210.06639). Here :math:`U` holds the
        residuals, :math:`A` the slope's weights, and :math:`s_1` is the largest singular value.
        With groups, their bounds are summed.

        Examples
        --------
        >>> import panelsub as ps
        >>> res = ps.InteractiveEffectsModel.from_formula(
        ...     "np.log(sales) ~ np.log(price/cpi)", ps.datasets.load_cigarettes(), "state", "year",
        ...     n_factors=1, entity_effects=True, time_effects=True).fit("debiased", "cluster")
        >>> res.bias_bounds()["bound"].round(3).tolist()
        [0.0, 0.288]
        """
        bounds = self._record.bias_bounds
        if bounds is None:
            raise InputError("Only the debiased estimator has bounds. Use fit(method='debiased').")
        return bounds_table(self.params, self.bse, self.conf_int(alpha), bounds)

    def classify(self, data: Any) -> pd.Series:
        """Put each entity in the group whose subspace is nearest, without refitting.

        Parameters
        ----------
        data : DataFrame or tuple
            Rows with the outcome and regressors, or ``(endog, exog)`` for a model built from
            arrays. Only the fitted periods are used.

        Returns
        -------
        Series
            The group of each entity; NaN for one with too few periods to tell.

        Examples
        --------
        >>> import panelsub as ps
        >>> panel = ps.simulation.setting1(rng=0)
        >>> res = ps.PanelSubspaceModel.from_formula(
        ...     panel.formula, panel.data.query("entity > 2"), "entity", "time",
        ...     dims=(1, 1, 1), n_factors=3).fit()
        >>> res.classify(panel.data.query("entity <= 2")).index.tolist()
        [1, 2]
        """
        return classify(self._data, self._record, data)

    @property
    def distances(self) -> pd.DataFrame:
        """The Euclidean distance of each entity's ``y - x params`` from each group's subspace."""
        distances = np.sqrt(self._record.distances)
        return pd.DataFrame(distances, self._data.entities.copy(), self._group_index)

    @property
    def margins(self) -> pd.Series:
        """One minus an entity's distance from its group over that from the nearest other group.

        1 is certain and 0 a tie. It is negative where another group is nearer, which a given
        membership allows, and NaN with one group.
        """
        distances, labels = self.distances.to_numpy(copy=True), self._record.estimate.labels
        rows = np.arange(len(labels))
        own = distances[rows, labels]
        distances[rows, labels] = np.inf if self.n_groups > 1 else np.nan
        other, floor = distances.min(axis=1), 1e-6 * np.sqrt(np.mean(own**2)) + 1e-300
        margins = 1 - np.maximum(own, floor) / np.maximum(other, floor)
        return pd.Series(margins, self._data.entities.copy(), name="margin")

    @cached_property
    def _pooled(self) -> np.ndarray:
        return loadings_when_pooled(arrays_of(self._data), self._record)

    @property
    def pooled_loadings(self) -> pd.DataFrame:
        """The loadings of one factor model for all entities (the paper's Step 2).

        It has ``n_factors`` factors if that was given, or else one more than the largest
        dimension. ``subspaces`` lie in this space.
        """
        names = [f"factor{a + 1}" for a in range(self._pooled.shape[1])]
        return pd.DataFrame(self._pooled.copy(), self._data.entities.copy(), names)

    @property
    def subspaces(self) -> dict[int, Subspace]:
        """By group, the ``basis`` and ``normal`` of its subspace among the pooled loadings.

        With time effects the subspace passes through the group's mean loading.
        """
        return group_subspaces(self._pooled, self._record)

    def test_equal_slopes(self, *, rng: Seed = 0) -> TestResult:
        """Test that all groups share their slopes, after ``group_slopes=True``.

        Given groups are compared by a Wald test with the fit's covariance. Estimated groups were
        picked for having different slopes, so the test finds them again with common slopes, and
        compares those by half-samples of entities. It therefore has little power when nothing
        but their slopes tells the groups apart.

        Parameters
        ----------
        rng : int or Generator
            The seed of that search and of the halves.

        Returns
        -------
        TestResult

        Examples
        --------
        >>> import panelsub as ps
        >>> panel = ps.simulation.setting1(loading_sd=0, rng=0)
        >>> res = ps.PanelSubspaceModel.from_formula(
        ...     panel.formula, panel.data, "entity", "time", dims=(1, 1, 1), group_slopes=True
        ... ).fit()
        >>> bool(res.test_equal_slopes().pvalue > 0.05)
        True
        """
        n_sets, p = self._record.estimate.params.shape
        if n_sets == 1 or p == 0:
            raise InputError("The slopes are common to all groups. Fit with group_slopes=True.")
        name, null = "Test of equal slopes", "all the groups have the same slopes"
        if self._record.known_labels is not None:
            wald = self.wald_test(np.kron(np.diff(np.eye(n_sets), axis=0), np.eye(p)))
            test = TestResult(name, null, wald.statistic, wald.pvalue, "Wald")
        else:
            with one_thread():
                found = equal_slopes(arrays_of(self._data), self._record, generator(rng))
            statistic, count, pvalue = found
            wald = wald_result(statistic, count, self._df_tests if self.use_t else None, True)
            method = "Wald, on the groups found under the null"
            if np.isnan(pvalue):
                method = "Too few of those groups have variation in the regressors."
            test = TestResult(name, null, wald.statistic, pvalue, method)
        # Programs read the degrees of freedom under statsmodels' names.
        test.__dict__ = {**vars(wald), **vars(test)}
        return test

    def _nuisance(self) -> Nuisance:
        nuisance, paths = super()._nuisance(), self._data.paths
        if paths is None:
            return nuisance
        own = np.broadcast_to(unit_rows(paths.to_numpy().T).T, (self.n_groups, *paths.shape))
        return replace(nuisance, over_time=np.dstack([nuisance.over_time, own]))

    @property
    def _is_pooled(self) -> bool:
        return super()._is_pooled and self._data.paths is None

    def _defactored(self) -> Comparison | None:
        # The fit's own test knows the user's clusters, and needs no data.
        return self._record.weak_factors or super()._defactored()

    def _linear_fit(self) -> LinearFit:
        return linear_fit(arrays_of(self._data), self._record)

    def _placebo_statistic(self, columns: np.ndarray, rng: np.random.Generator) -> Statistic:
        return PlaceboStatistic.of(arrays_of(self._data), self._record, columns, rng)

    def _predict(self, rows: NewRows) -> pd.Series:
        predicted, slopes = super()._predict(rows), self._record.inference.params
        if not np.isnan(slopes).any():
            return predicted
        # Without an estimate of a slope, only the regressor's fitted values can be predicted from.
        entity = self._data.entities.get_indexer(rows.entity)
        free = np.isnan(slopes).reshape(self.n_groups, -1)[self._record.estimate.labels[entity]]
        changed = ~np.isclose(rows.x, self._data.x[:, entity, rows.period].T)
        return predicted.mask((free & changed).any(axis=1))

    def plot_loadings(
        self, ax: Axes | None = None, *, factors: Sequence[int] | None = None
    ) -> Figure:
        """Plot ``pooled_loadings`` by group, with the lines and planes of ``subspaces``.

        Groups are assigned in all T dimensions, so they may overlap in this view of two or three.

        Parameters
        ----------
        ax : Axes, optional
            Ordinary axes show two factors, and those with ``projection="3d"`` three.
        factors : sequence of int, optional
            The two or three pooled factors to show, from 1. The default is the first ones.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import panelsub as ps
        >>> res = ps.simulation.setting1(rng=0).model(dims=1, n_factors=3, groups="group").fit()
        >>> res.plot_loadings(factors=(1, 3)).axes[0].get_ylabel()
        'loading on factor 3'
        """
        if self.n_factors == 0:
            raise InputError("This model has no factors, and so no loadings. Try plot_factors.")
        bases = [subspace.basis for subspace in self.subspaces.values()]
        affine = self._record.structure.effects.over_time
        return draw_loadings(self._pooled, self._grouping, bases, affine, ax, factors)

    def plot_membership(self, ax: Axes | None = None) -> Figure:
        """Plot ``margins`` by group, with ``group_agreement`` if there was a bootstrap.

        Entities are named when there is room. The axis stops at a margin of -1.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import panelsub as ps
        >>> res = ps.simulation.setting1(rng=0).model(dims=1, n_factors=3, groups="group").fit()
        >>> res.plot_membership().axes[0].get_ylabel()
        'margin (0: a tie, 1: certain)'
        """
        return draw_membership(self.margins, self._grouping, self.group_agreement, ax)

    def plot_objective(self, param: str, ax: Axes | None = None, *, values: Any = None) -> Figure:
        """Plot the lowest sum of squares found at each value of a coefficient, with ``solutions``.

        Everything else is estimated again at each value, the groups too unless they were given,
        so every point costs a short search. No penalty is included. With ``n_factors`` above
        ``dims``, estimated groups do not minimise this sum, so the curve may be ragged and pass
        below the estimate.

        Parameters
        ----------
        param : str
            The coefficient's name.
        ax : Axes, optional
            Where to draw. The default is a new figure.
        values : array_like, optional
            Where to hold it. By default, 25 values span the estimate and its rivals, and 0 to 1
            for a lag of the outcome.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import panelsub as ps
        >>> res = ps.simulation.setting1(rng=0).model(dims=1, n_factors=3, groups="group").fit()
        >>> res.plot_objective("x1", values=[0.9, 1, 1.1]).axes[0].get_xlabel()
        'coefficient on x1'
        """
        return draw_objective(self._data, self._record, param, ax, values)

    def plot_selection(self, ax: Axes | None = None) -> Figure:
        """Plot the scores in ``selection``, when the structure was chosen from the data.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import panelsub as ps
        >>> panel = ps.simulation.setting1(dims=(2, 1), loading_sd=0, rng=0)
        >>> panel.model(groups="group").fit().plot_selection().axes[0].get_ylabel()
        'dimensions'
        """
        return draw_choice(self._record.selection, ax)

    def _model_facts(self) -> dict[str, Any]:
        factors = {"Factors per group": self._record.structure.n_factors}
        return {**super()._model_facts(), **self._path_facts(), **factors}

    def _model_rows(self) -> dict[str, str]:
        facts, n_factors = self._model_facts(), self._record.structure.n_factors
        return {
            "Groups": str(facts["Groups"]),
            "Dimensions": facts["Dimensions"],
            "Factors per Group": "as dimensions" if n_factors is None else str(n_factors),
            "Effects": facts["Effects"],
            **self._path_facts(),
            "Intercept": "yes" if "Intercept" in self._data.regressors else "none",
            "Method": self._record.method,
            "Converged": "yes" if self.converged else "NO",
        }

    def _extra_columns(self) -> dict[str, pd.Series]:
        columns = {"uncorrected": self.params_uncorrected}
        for name, values in guard_slopes(self._record).items():
            columns[name] = self._by_slope(values, name)
        if self.cov_type == "auto":
            columns["HC1 err"] = self.bse_asymptotic
        return columns

    def _estimator_sentences(self) -> list[str]:
        record = self._record
        return [
            f"The estimator is {estimator_name(record)}, with {structure_phrase(record)}.",
            *self._path_sentences(),
            *choice_sentences(record),
            *search_sentences(record),
        ]

    def _bias_sentence(self) -> str:
        if self._record.bias_bounds is not None:
            return debiased_sentence(self._record)
        if self.bias_correction in ("analytic", "bootstrap") and self.bias.abs().max() > 0:
            correction = correction_sentence(self._record, bool(self._data.outcome_terms))
        else:
            correction = super()._bias_sentence()
        return " ".join([correction, *guard_sentences(self._record)])

    def _method_notes(self) -> list[str]:
        notes = [
            *super()._method_notes(),
            *self._path_notes(),
            *weak_factor_notes(self._record),
            self._record.describe_search(),
        ]
        if self._data.regressors and self.bias_correction:
            notes.insert(
                0,
                "coef is corrected for bias. The fit, the groups and .solutions are those of the "
                "uncorrected least-squares estimate.",
            )
        if self._data.regressors and self.cov_type == "auto":
            notes.append("HC1 err is the standard error of Theorem 4, for comparison only.")
        return notes

    def _notes(self) -> list[str]:
        notes, effects = super()._notes(), self._record.structure.effects
        if "Intercept" not in self._data.regressors and not (effects.entity or effects.over_time):
            notes.append("There is no intercept unless the formula says '1 +'.")
        return notes
