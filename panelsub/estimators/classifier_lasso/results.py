"""What a classifier-Lasso fit keeps, and what it offers."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from panelsub.core.groups import GroupResults
from panelsub.core.new_entities import classify
from panelsub.core.record import GroupedRecord, arrays_of
from panelsub.diagnostics.fitted import Fitted
from panelsub.diagnostics.placebo import Statistic
from panelsub.inference.linear import LinearFit
from panelsub.inference.nuisance import Nuisance

from .inference import Significance, as_linear
from .moments import Within, with_constant
from .ungrouped import OwnSlopes, with_common_slopes


@dataclass(frozen=True, eq=False, kw_only=True)
class LassoRecord(GroupedRecord):
    penalty: float | None


class ClassifierLassoResults(GroupResults):
    """A fitted :class:`ClassifierLassoModel`.

    ``params`` holds each group's post-Lasso slopes. Any factors are the same in every group. The
    tests of the errors give each entity its own slopes, so that misclassification cannot move them.

    Examples
    --------
    >>> import panelsub as ps
    >>> res = ps.ClassifierLassoModel.from_formula(
    ...     "np.log(sales) ~ np.log(price/cpi)", ps.datasets.load_cigarettes(), "state", "year",
    ...     n_groups=2).fit()
    >>> res.group_params.shape
    (2, 1)
    """

    _record_class = LassoRecord
    _record: LassoRecord
    _sees_weak_factors = False

    @property
    def group_params(self) -> pd.DataFrame:
        """``params`` as a table of groups by regressors."""
        values = self.params.to_numpy().reshape(self.n_groups, -1)
        return pd.DataFrame(values, self._group_index, self._data.regressors, copy=True)

    @property
    def penalty(self) -> float | None:
        """The constant c in the penalty c var(y) T^(-1/3); None with one group."""
        return self._record.penalty

    def classify(self, data: Any) -> pd.Series:
        """Put each entity in the group whose slopes fit it best, without refitting.

        The penalty plays no part, so an entity on the border may differ from ``groups``.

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
        >>> data = ps.datasets.load_cigarettes()
        >>> res = ps.ClassifierLassoModel.from_formula(
        ...     "np.log(sales) ~ np.log(price/cpi)", data[30:], "state", "year", n_groups=2).fit()
        >>> len(res.classify(data[:30]))
        1
        """
        return classify(self._data, self._record, data)

    def _placebo_statistic(self, columns: np.ndarray, rng: np.random.Generator) -> Statistic:
        return Significance(columns, self.n_groups, self.n_factors or 0, self.model._spec.penalty)

    @property
    def _paths_differ(self) -> bool:
        return False

    def _fitted(self) -> Fitted:
        if not self._slopes_differ:
            return super()._fitted()
        return OwnSlopes(self._record.estimate.factors[0])(arrays_of(self._data))

    def _fitted_with_common_slopes(self, rng: np.random.Generator) -> Fitted | None:
        return with_common_slopes(arrays_of(self._data), self._record.estimate, rng)

    def _linear_fit(self) -> LinearFit:
        panel = arrays_of(self._data)
        return as_linear(panel, Within.of(panel), self._record.estimate)

    def _nuisance(self) -> Nuisance:
        estimate = self._record.estimate
        return Nuisance(with_constant(estimate.factors[:1]), 0 * estimate.labels, estimate.loadings)

    def _estimator_sentences(self) -> list[str]:
        sentence = "We use the classifier-Lasso of Su, Shi and Phillips (2016), with entity effects"
        if self.n_factors:
            sentence += f" and {self.n_factors} common factors (Su and Ju 2018)"
        sentences = [f"{sentence}, and report the post-Lasso slopes of {self.n_groups} groups."]
        table = self._record.selection
        if table is not None and table["n_groups"].nunique() > 1:
            sentences.append("Their number was chosen from the data, and is taken as given.")
        return sentences

    def _model_facts(self) -> dict[str, Any]:
        return {
            "Groups": self.n_groups,
            "Common factors": self.n_factors,
            "Effects": "entity",
            "Penalty": None if self.penalty is None else f"{self.penalty:.4g}",
        }

    def _model_rows(self) -> dict[str, str]:
        facts = self._model_facts()
        rows = {label.title(): str(value) for label, value in facts.items() if value is not None}
        return {**rows, "Converged": "yes" if self.converged else "NO"}

    def _headline(self) -> str:
        return f"{self._data.outcome}, {self.nobs:,} observations, n_groups {self.n_groups}"
