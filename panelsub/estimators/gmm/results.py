"""What a GMM fit offers."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtr

from panelsub._messages import Caution, listing
from panelsub.core.arguments import whole_number
from panelsub.core.hypothesis import TestResult
from panelsub.core.influence import influence_cautions
from panelsub.core.results import Results
from panelsub.exceptions import InputError
from panelsub.inference.linear import LinearFit
from panelsub.inference.nuisance import Nuisance
from panelsub.numerics.additive import components
from panelsub.numerics.structure import Effects
from panelsub.panel import NewRows, Removed
from panelsub.report.columns import Column
from panelsub.report.summary_classes import SummaryTable

from .cautions import count_of
from .estimation import Problem, solve
from .record import MomentsRecord
from .selection import Contest
from .variables import EXOGENOUS


def _absent(name: str) -> Any:
    def refuse(self: Any) -> NoReturn:
        raise AttributeError(
            f"GMM has no {name}, because it neither maximises a likelihood nor minimises the "
            "squared residuals. Judge the model by .test_overidentification()."
        )

    return property(refuse, doc="Not defined for GMM: raises ``AttributeError``.")


class PanelGMMResults(Results):
    """A fitted :class:`PanelGMMModel`.

    Residuals and predictions are in levels. Given GMM's slopes and factors, the effects and the
    loadings in them are those of least squares.

    Examples
    --------
    >>> import panelsub as ps
    >>> res = ps.PanelGMMModel.from_formula(
    ...     "democracy ~ lag(democracy) + lag(log_gdp)", ps.datasets.load_income_democracy(),
    ...     "country", "year", endogenous="log_gdp", max_lag=None, collapse=False).fit()
    >>> res.n_instruments, res.n_equations
    (48, 540)
    """

    _record_class = MomentsRecord
    _record: MomentsRecord

    llf, aic, bic = _absent("llf"), _absent("aic"), _absent("bic")

    @property
    def rsquared(self) -> float:
        """NaN, which tables leave blank. GMM does not try to make the residuals small."""
        return np.nan

    @property
    def method(self) -> str:
        """``"two-step"`` or ``"one-step"``, whichever was done."""
        return self._record.method

    @property
    def n_instruments(self) -> int:
        """The number of instruments, time dummies included and collinear ones not."""
        return self._record.n_instruments

    @property
    def n_equations(self) -> int:
        """The observations left once the entity effects and the loadings are taken out."""
        return self._record.n_equations

    @property
    def instruments(self) -> pd.DataFrame:
        """Each source of instruments: its ``use``, and its number of ``columns``."""
        table = pd.DataFrame(self._record.instruments, columns=["instrument", "use", "columns"])
        return table.set_index("instrument")

    @property
    def first_stage_f(self) -> pd.Series:
        """How well the instruments predict each regressor, given the others and the factors.

        This is a clustered form of Sanderson and Windmeijer's (2016) conditional F. A slope's bias
        is roughly that of least squares divided by it. It is NaN for an exogenous regressor.
        """
        return self._by_slope(self._record.first_stage, "first_stage_f")

    @property
    def n_factors(self) -> int:
        """The number of factors, as given or chosen."""
        return int(self._record.factors.shape[1])

    @property
    def factors(self) -> pd.DataFrame:
        """The factors by period, with F'F / T = I. Only the space that they span is identified."""
        names = [f"factor {number + 1}" for number in range(self.n_factors)]
        return pd.DataFrame(self._record.factors.copy(), self._data.periods.copy(), names)

    @property
    def selection(self) -> pd.DataFrame | None:
        """How ``n_factors="auto"`` chose, or None if the number was given.

        A row sets a number of factors against one fewer on the same instruments, with Hansen's
        ``J`` and its ``df`` for each. Factors are added while the ``BIC gain`` is positive.
        """
        if self._record.contests is None:
            return None
        held = [Contest(*row) for row in self._record.contests]  # type: ignore[arg-type]
        rows = [(c.n_factors, c.j, c.df, c.j_fewer, c.df_fewer, c.gain) for c in held]
        names = ["n_factors", "J", "df", "J with one fewer", "df with one fewer", "BIC gain"]
        return pd.DataFrame(rows, columns=names).set_index("n_factors")

    def test_overidentification(self) -> TestResult:
        """Test that all the instruments are valid, by Hansen's (1982) J.

        Returns
        -------
        TestResult
            Its ``df`` is the number of instruments less the number of parameters.

        Notes
        -----
        J = m'S^(-1)m, where m is the sum of the moments at the estimate and S their clustered
        covariance at the one-step estimate. After one step it rejects somewhat too often if the
        errors are not white, because that estimate does not minimise it.

        Examples
        --------
        >>> import panelsub as ps
        >>> test = ps.PanelGMMModel.from_formula(
        ...     "democracy ~ lag(democracy) + lag(log_gdp)", ps.datasets.load_income_democracy(),
        ...     "country", "year", endogenous="log_gdp", max_lag=None, collapse=False
        ... ).fit().test_overidentification()
        >>> round(float(test.statistic), 2), test.df
        (45.28, 40)
        """
        name, null = "Hansen's test of overidentifying restrictions", "the instruments are valid"
        value, df = self._record.hansen, self._record.n_spare
        if df == 0:
            test = TestResult._invalid(name, null, "There are no more instruments than parameters.")
        elif np.isnan(value):
            reason = f"There are too many instruments for the {self._record.inference.units}."
            test = TestResult._invalid(name, null, reason)
        else:
            test = TestResult(name, null, value, chdtrc(df, value), f"chi-square, {df} df")
        test.df = test.df_denom = df
        return test

    def test_serial_correlation(self, order: int | None = None) -> TestResult:
        """Test the differenced errors for serial correlation, as Arellano and Bond (1991) do.

        Differences of white errors are correlated at order 1 but not at order 2. A rejection at
        order 2 says that the nearest lags are not valid instruments.

        Parameters
        ----------
        order : int, optional
            By default 2, or 1 if the model has neither entity effects nor factors.

        Returns
        -------
        TestResult

        Notes
        -----
        The statistic is the sum of the products of differences ``order`` periods apart, over a
        clustered standard error that allows for the estimated parameters. With r factors, each
        difference becomes the combination of r + 2 periods in a row that is free of them, and
        order 2 pairs runs that do not overlap. That needs 2 r + 4 periods.

        Examples
        --------
        >>> import panelsub as ps
        >>> res = ps.PanelGMMModel.from_formula(
        ...     "democracy ~ lag(democracy) + lag(log_gdp)", ps.datasets.load_income_democracy(),
        ...     "country", "year", endogenous="log_gdp").fit()
        >>> [bool(res.test_serial_correlation(order).pvalue < 0.05) for order in (1, 2)]
        [True, False]
        """
        order = self._telling_order if order is None else whole_number(order, "order", 1)
        name, serial = "Arellano and Bond's test of serial correlation", self._record.serial
        errors = "differenced errors" if self._telling_order == 2 else "errors"
        null = f"the {errors} are uncorrelated at order {order}"
        if order > len(serial) or np.isnan(value := serial[order - 1]):
            return TestResult._invalid(name, null, "Too few entities have enough periods in a row.")
        return TestResult(name, null, value, 2 * ndtr(-abs(value)), "standard normal")

    def remove_data(self) -> None:
        if self._data.remains is None:
            super().remove_data()
            spec = self.model._spec
            self.model._spec = replace(spec, variables=replace(spec.variables, values=Removed()))

    remove_data.__doc__ = Results.remove_data.__doc__

    @property
    def _effects(self) -> Effects:
        return self.model._spec.effects

    @property
    def _telling_order(self) -> int:
        return 2 if self._effects.entity or self.n_factors else 1

    @property
    def _has_effects(self) -> bool:
        return self._effects.entity or self._effects.time

    @property
    def _is_pooled(self) -> bool:
        return not (self._has_effects or self.n_factors)

    @property
    def _paths(self) -> np.ndarray:
        factors = self._record.factors
        return np.column_stack([np.ones((len(factors), int(self._effects.entity))), factors])

    def _predict(self, rows: NewRows) -> pd.Series:
        record, entity, period = (
            self._record,
            self._data.entities.get_indexer(rows.entity),
            rows.period,
        )
        values = rows.x @ record.estimate.params[0] + record.time_effects[period]
        values += (record.loadings[entity] * self._paths[period]).sum(axis=1)
        by_entity, by_period = self._paths.shape[1] > 0, self._effects.time or self.n_factors > 0
        known = ((entity >= 0) | (not by_entity)) & ((period >= 0) | (not by_period))
        if by_entity and by_period:
            entity_blocks, period_blocks = components(self._data.observed)
            known &= entity_blocks[entity] == period_blocks[period]
        return pd.Series(np.where(known, values, np.nan), rows.index, name="predicted")

    def _nuisance(self) -> Nuisance:
        if self.n_factors:
            raise InputError(
                "GMM estimates no errors for its factors, so predictions have no intervals. Use "
                "predict."
            )
        return self._additive_nuisance()

    def _additive_nuisance(self) -> Nuisance:
        n_entities = len(self._data.entities)
        over_entities = np.ones((n_entities, int(self._effects.time)))
        return Nuisance(self._paths[None], np.zeros(n_entities, dtype=int), over_entities)

    def _linear_fit(self) -> LinearFit:
        record = self._record
        resid = np.asarray(record.estimate.resid)
        sample = self.model._spec.variables.sample(self._data, self._effects, record.clusters)
        problem = Problem.of(sample, self.n_factors, record.choice)
        return solve(problem, record.first_factors[None]).as_linear(
            self.method == "two-step", resid
        )

    def _influence_cautions(self) -> list[Caution]:
        fit = self._linear_fit() if self._record.may_rest_on_one else None
        arguments = self._shares(), fit, self.params, self._grouping, self.df_resid
        return list(influence_cautions(self._data.entities, *arguments))

    def _test_rows(self) -> dict[str, str]:
        """Hansen's test and those of serial correlation, where they exist."""
        tests = {f"AR({order})": self.test_serial_correlation(order) for order in (1, 2)}
        tests = {"Hansen J": self.test_overidentification(), **tests}
        return {
            name: f"{test.statistic:.2f} (p {test.pvalue:.3f})"
            for name, test in tests.items()
            if not np.isnan(test.pvalue)
        }

    def _fit_rows(self) -> dict[str, str]:
        return {"Equations": str(self.n_equations), "Df of J": str(self._record.n_spare)}

    def _model_rows(self) -> dict[str, str]:
        effects = [kind for kind in ("entity", "time") if getattr(self._effects, kind)]
        chosen = "" if self._record.contests is None else " (chosen)"
        return {
            "Effects": ", ".join(effects) or "none",
            "Factors": f"{self.n_factors}{chosen}",
            "GMM": self.method,
            "Instruments": str(self.n_instruments),
            **self._test_rows(),
        }

    def _inference_rows(self) -> dict[str, str]:
        return {"Covariance Type": self._record.inference.cov_label}

    def _extra_tables(self) -> list[SummaryTable]:
        kinds, strength = self.model._spec.variables.kinds, self.first_stage_f.dropna()
        rows = [[name, use, str(count)] for name, use, count in self._record.instruments]
        tables = [SummaryTable(rows, ["instrument", "use", "columns"], "llr")]
        if len(strength):
            rows = [[name, kinds[name], f"{value:.1f}"] for name, value in strength.items()]
            tables.append(SummaryTable(rows, ["instrumented", "taken as", "first-stage F"], "llr"))
        return tables

    def _method_notes(self) -> list[str]:
        notes = super()._method_notes()
        if repeated := int(self.instruments["columns"].sum()) - self.n_instruments:
            notes.append(f"Of the instruments' columns, {repeated} add nothing to the others.")
        if self._record.contests is not None:
            notes.append(
                "The number of factors was chosen by a BIC on Hansen's J (see .selection); the "
                "intervals take it as given."
            )
        return notes

    def _estimator_sentences(self) -> list[str]:
        record, kinds = self._record, self.model._spec.variables.kinds
        effects = self._model_rows()["Effects"].replace(", ", " and ").replace("none", "no")
        how = (
            "in first differences (Arellano and Bond 1991)" if self._effects.entity else "in levels"
        )
        if self.n_factors:
            how = (
                f"with {count_of(self.n_factors)}, estimated with the slopes (Ahn, Lee and Schmidt "
                "2013) and removed by forward orthogonal deviations"
            )
        sentences = [f"The estimator is {self.method} GMM {how}, with {effects} effects."]
        if record.contests is not None:
            sentences.append(f"A BIC on Hansen's J chose {count_of(self.n_factors)}.")
        for kind in dict.fromkeys(kinds[name] for name in self._data.regressors):
            names = listing((name for name in self._data.regressors if kinds[name] == kind), 8)
            sentences.append(f"We take {names} as {'strictly ' * (kind == EXOGENOUS)}{kind}.")
        sources = listing((f"{name} ({use})" for name, use, _ in record.instruments), 8)
        sentences.append(f"There are {self.n_instruments} instruments: {sources}.")
        hansen, serial = self.test_overidentification(), self.test_serial_correlation()
        if not np.isnan(hansen.pvalue):
            sentences.append(
                f"Hansen's (1982) J is {hansen.statistic:.2f} on {record.n_spare} degrees of "
                f"freedom (p = {hansen.pvalue:.2g})."
            )
        if not np.isnan(serial.pvalue):
            sentences.append(
                f"The test of serial correlation at order {self._telling_order} gives "
                f"p = {serial.pvalue:.2g}."
            )
        return sentences

    def _bias_sentence(self) -> str:
        if self.method == "two-step":
            return "The covariance has Windmeijer's (2005) correction for the estimated weights."
        return super()._bias_sentence()

    def _column(self) -> Column:
        column = super()._column()
        return replace(column, facts={**column.facts, "SSR": None})
