"""What a likelihood ``fit`` returns."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from panelsub._messages import listing
from panelsub.core.groups import GroupResults
from panelsub.core.hypothesis import TestResult
from panelsub.core.methods import choice_sentences, structure_phrase
from panelsub.core.new_entities import numbered_groups, panel_of
from panelsub.core.record import arrays_of
from panelsub.core.search import solutions_table
from panelsub.diagnostics.fitted import Fitted
from panelsub.diagnostics.placebo import Statistic
from panelsub.diagnostics.procedures import NotValid
from panelsub.inference.linear import LinearFit
from panelsub.likelihood.kernel.likelihood import group_probabilities
from panelsub.likelihood.scaling import sample_of
from panelsub.numerics.panel import Panel
from panelsub.report.plots.membership import draw_membership
from panelsub.selection.plots import draw_choice

from .inference import WaldStatistic, linear_fit
from .record import MixtureRecord

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PROCESS_NAMES = {"white": "white", "ar1": "AR(1)", "ma1": "MA(1)"}


class PanelMixtureResults(GroupResults):
    """A fitted :class:`PanelMixtureModel`.

    ``groups`` holds each entity's likeliest group. ``loadings`` are expected values given the
    entity's data and that group, ``entity_effects`` are the means of what those leave, and the
    residuals and predictions use both. The specification tests, such as ``diagnose``, judge the
    structure by a least-squares fit that starts from these groups and slopes.

    Attributes
    ----------
    model : PanelMixtureModel
        The model that was fitted.

    Examples
    --------
    >>> import panelsub as ps
    >>> res = ps.simulation.dynamic(rng=0).model(ps.PanelMixtureModel, n_groups=3, dims=1).fit()
    >>> res.group_probabilities.shape, res.error_variances.shape
    ((300, 3), (7, 3))
    """

    _record_class = MixtureRecord
    _record: MixtureRecord

    @property
    def llf(self) -> float:
        """The log likelihood of the outcomes, given the regressors and the initial outcomes.

        In a static model with entity effects it is that of the changes within each entity.
        """
        return self._record.llf

    @property
    def aic(self) -> float:
        """Akaike's criterion. Loadings and entity effects are not parameters, and do not count."""
        return -2 * self.llf + 2 * self._record.form.n_parameters

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with the number of entities as the sample's size."""
        n_entities = len(self._data.entities)
        return -2 * self.llf + float(np.log(n_entities)) * self._record.form.n_parameters

    @property
    def scale(self) -> float:
        """The mean over entities and periods of ``error_variances``."""
        return float(self._record.variances[self._record.estimate.labels].mean())

    @property
    def group_probabilities(self) -> pd.DataFrame:
        """Entities by groups: the probability of each group, given the entity's data."""
        values = self._record.probabilities.copy()
        return pd.DataFrame(values, self._data.entities.copy(), self._group_index)

    @property
    def errors(self) -> str:
        """The errors' process, given or chosen: ``"white"``, ``"ar1"`` or ``"ma1"``."""
        return self._record.form.errors

    @property
    def error_params(self) -> pd.Series:
        """The coefficient ``ar1`` or ``ma1``, and the t tails' ``df``, where the model has them."""
        form = self._record.form
        parameters, values = form.unpack(self._record.vector), {}
        if form.errors != "white":
            values[form.errors] = float(parameters.coefficient)
        if form.t_tails:
            values["df"] = parameters.df
        return pd.Series(values, dtype=float, name="error_params")

    @property
    def error_variances(self) -> pd.DataFrame:
        """Periods by groups: the variance of the errors or, if they are correlated, their shocks.

        The first AR(1) shock is the whole error. With t tails these are squared scales.
        """
        values = self._record.variances.T.copy()
        return pd.DataFrame(values, self._data.periods.copy(), self._group_index)

    @property
    def solutions(self) -> pd.DataFrame:
        """The distinct maxima met, best first: ``shortfall``, ``count`` and the slopes.

        ``shortfall`` is how far each lies below the best, in log likelihood less the odds'
        penalty. ``count`` is how often the search reached it. A climb is given up once it is
        plain that it will fall short by more than 4, so lower maxima may be missing.
        """
        search = self._record.search
        return solutions_table(search, self._data.regressors, shortfall=search.shortfalls)

    def test_exogeneity(self) -> TestResult:
        """Test that the regressors, other than the outcome's past, are strictly exogenous.

        It is a score test, robust by entity, of adding each regressor's next value. A regressor
        that responds to past errors fails it, and so can one beside a missing factor or lag.

        Returns
        -------
        TestResult

        Examples
        --------
        >>> import panelsub as ps
        >>> res = ps.simulation.dynamic(rng=0).model(ps.PanelMixtureModel, dims=(1, 1, 1)).fit()
        >>> bool(res.test_exogeneity().pvalue > 0.05)
        True
        """
        record, name = self._record, "Strict exogeneity"
        names = listing(self._data.names_in_levels[a] for a in record.tested) or "the regressors"
        null = f"the next period's values of {names} do not help to explain the outcome"
        statistic, df = record.exogeneity_statistic, record.exogeneity_df
        if not df:
            reason = "No regressor but the outcome's past varies over both entities and periods."
            return TestResult._invalid(name, null, reason)
        method = f"score test, chi-squared({df})"
        return TestResult(name, null, statistic, chdtrc(df, statistic), method)

    def classify(self, data: Any, *, probabilities: bool = False) -> pd.Series | pd.DataFrame:
        """Find each entity's likeliest group, without refitting.

        Parameters
        ----------
        data : DataFrame or tuple
            Rows with the outcome and regressors, or ``(endog, exog)`` for a model built from
            arrays. Only the fitted periods are used.
        probabilities : bool
            Return every group's probability. If the model's groups were given, each is taken to
            be as likely beforehand as its share of the entities.

        Returns
        -------
        Series or DataFrame
            By entity; NaN for one without a usable row.

        Examples
        --------
        >>> import panelsub as ps
        >>> panel = ps.simulation.dynamic(rng=0)
        >>> res = ps.PanelMixtureModel.from_formula(
        ...     panel.formula, panel.data.query("entity > 2"), "entity", "time", dims=(1, 1, 1)
        ... ).fit()
        >>> res.classify(panel.data.query("entity <= 2"), probabilities=True).shape
        (2, 3)
        """
        panel, entities = panel_of(self._data, data)
        usable = np.flatnonzero(panel.observed.any(axis=1))
        values = np.full((len(entities), self.n_groups), np.nan)
        if len(usable):
            values[usable] = self._probabilities_of(panel.take_entities(usable))
        if probabilities:
            return pd.DataFrame(values, entities, self._group_index)
        labels = np.where(np.isnan(values[:, 0]), -1, np.nan_to_num(values).argmax(axis=1))
        return numbered_groups(labels, entities)

    def _probabilities_of(self, panel: Panel) -> np.ndarray:
        record = self._record
        form, parameters = record.form, record.form.unpack(record.vector)
        if form.known_groups:
            parameters.odds[:, 0] = np.log(record.probabilities.sum(axis=0))
            form = replace(form, known_groups=False)
        sample = sample_of(record.scaling.of(panel), record.history)
        return group_probabilities(form, sample, form.pack(parameters)).T

    def plot_membership(self, ax: Axes | None = None) -> Figure:
        """Plot how far each entity's group leads the next likeliest, in probability.

        After a bootstrap, ``group_agreement`` is drawn too.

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
        >>> res = ps.simulation.dynamic(rng=0).model(ps.PanelMixtureModel, dims=(1, 1, 1)).fit()
        >>> res.plot_membership().axes[0].get_ylabel()
        'margin (0: a tie, 1: certain)'
        """
        others, labels = self._record.probabilities.copy(), self._record.estimate.labels
        own = others[np.arange(len(labels)), labels]
        others[np.arange(len(labels)), labels] = 0.0
        margins = pd.Series(own - others.max(axis=1), self._data.entities)
        return draw_membership(margins, self._grouping, self.group_agreement, ax)

    def plot_selection(self, ax: Axes | None = None) -> Figure:
        """Plot the scores in ``selection``, when the structure was chosen from the data.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return draw_choice(self._record.selection, ax)

    def _fitted(self) -> Fitted:
        rows = np.arange(len(self._data.entities))
        fitted = self._refit()(arrays_of(self._data), rows, np.random.default_rng(0))
        if fitted is None:
            raise NotValid("The tests fit this structure by least squares, and that failed.")
        return fitted

    def _linear_fit(self) -> LinearFit:
        return linear_fit(arrays_of(self._data), self._record)

    def _placebo_statistic(self, columns: np.ndarray, rng: np.random.Generator) -> Statistic:
        record, assumptions = self._record, self.model._spec.assumptions
        known = record.estimate.labels if record.form.known_groups else None
        return WaldStatistic(columns, record.structure, assumptions, known)

    def _estimator_sentences(self) -> list[str]:
        record = self._record
        kind = "a mixture of factor models" if self.n_groups > 1 else "a factor model"
        chosen = ", a process chosen from the data" if record.errors_chosen else ""
        return [
            f"The estimator is the maximum likelihood of {kind} whose random loadings depend on "
            f"the regressors (Chamberlain 1982; Bai 2024), with {structure_phrase(record)}.",
            *choice_sentences(record),
            f"The errors are {self._describe_errors()}{chosen}, with a variance for each period.",
        ]

    def _bias_sentence(self) -> str:
        if self.bias_correction:
            return "The slopes are corrected for the bias that gaps cause beside a lagged outcome."
        return super()._bias_sentence()

    def _fit_rows(self) -> dict[str, str]:
        return {
            "Parameters": str(self._record.form.n_parameters),
            "Log-Likelihood": f"{self.llf:.2f}",
            "AIC": f"{self.aic:.2f}",
            "BIC": f"{self.bic:.2f}",
        }

    def _describe_errors(self) -> str:
        name = _PROCESS_NAMES[self.errors]
        return name if self.errors == "white" else f"{name}, {self.error_params.iloc[0]:.2f}"

    def _model_facts(self) -> dict[str, Any]:
        return {**super()._model_facts(), "Errors": self._describe_errors()}

    def _model_rows(self) -> dict[str, str]:
        form = self._record.form
        return {
            **super()._model_rows(),
            "Variances": "by period and group" if form.group_variances else "by period",
            "Tails": f"t({self.error_params['df']:.1f})" if form.t_tails else "normal",
            "Converged": "yes" if self.converged else "NO",
        }

    def _method_notes(self) -> list[str]:
        record = self._record
        notes = [*super()._method_notes(), record.describe_search()]
        if record.errors_chosen:
            notes.append("The errors' process was chosen from white, AR(1) and MA(1).")
        if record.exogeneity_df:
            pvalue = self.test_exogeneity().pvalue
            notes.append(f"Strict exogeneity of the regressors: p = {pvalue:.2g}.")
        if self.bias_correction:
            notes.append(
                "coef is corrected for the gaps. The fit, the groups and .solutions are those of "
                "the uncorrected maximum."
            )
        return notes
