"""A fit's coefficients, their uncertainty, and the tests of restrictions on them."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.base.wrapper import ResultsWrapper
from statsmodels.stats.contrast import (
    ContrastResults,
    MultiCompResult,
    WaldTestResults,
    t_test_multi,
)

from panelsub.panel import PanelData

from .arguments import significance_level
from .record import Record, slope_name
from .restrictions import Restrictions, pairwise_contrasts, restrictions_by_term, wald_table


class CoefficientResults(ResultsWrapper):
    """The coefficients, their intervals and the tests of them, as statsmodels' results have them.

    Table libraries recognise a statsmodels result by its wrapper class, so this is one, but it
    labels its own numbers and wraps nothing. Every member is a fresh copy.
    """

    __getattribute__ = object.__getattribute__
    __dir__ = object.__dir__

    def __init__(self, model: Any, data: PanelData, record: Record) -> None:
        self.model = model
        self._data = data
        self._record = record
        if self._names != data.regressors:
            # statsmodels' summary_col asks the model for the names, which here depend on the fit.
            names = SimpleNamespace(param_names=self._names)
            if getattr(model, "data", names) != names:
                self.model = copy.copy(model)  # an earlier fit of it found other groups
            self.model.data = names

    @property
    def _names(self) -> list[str]:
        return [slope_name(*slope) for slope in self._record.slopes(self._data.regressors)]

    def _by_slope(self, values: np.ndarray, name: str) -> pd.Series:
        return pd.Series(np.array(values, dtype=float).ravel(), index=self._names, name=name)

    @property
    def params(self) -> pd.Series:
        """The coefficients, corrected for bias as ``fit`` was asked."""
        return self._by_slope(self._record.inference.params, "params")

    @property
    def params_uncorrected(self) -> pd.Series:
        """The coefficients before any bias correction."""
        return self._by_slope(self._record.estimate.params, "params_uncorrected")

    @property
    def bias(self) -> pd.Series:
        """``params_uncorrected`` minus ``params``."""
        return (self.params_uncorrected - self.params).rename("bias")

    @property
    def bse(self) -> pd.Series:
        """Standard errors."""
        return self._by_slope(np.sqrt(np.diag(self._record.inference.cov)), "bse")

    @property
    def tvalues(self) -> pd.Series:
        """Coefficients over their standard errors."""
        return (self.params / self.bse).rename("tvalues")

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values, from the normal distribution unless ``use_t``."""
        return self._by_slope(2 * self._distribution().sf(self.tvalues.abs()), "pvalues")

    @property
    def df_inference(self) -> pd.Series:
        """The degrees of freedom of each coefficient's t test; infinite for a normal test.

        Under ``cov_type="auto"`` they fall as fewer entities inform the coefficient.
        """
        degrees = self._slope_degrees if self.use_t else np.full(len(self._names), np.inf)
        return self._by_slope(degrees, "df_inference").where(self.bse.notna())

    @property
    def cov_type(self) -> str:
        """The covariance estimator used."""
        return self._record.inference.cov_type

    @property
    def bias_correction(self) -> str | None:
        """The bias correction used."""
        return self._record.inference.bias_correction

    @property
    def use_t(self) -> bool:
        """Whether tests and intervals use Student's t."""
        return self._record.inference.use_t

    @property
    def nobs(self) -> int:
        """The number of observations used."""
        return self._record.nobs

    @property
    def df_resid(self) -> int:
        """Observations less all the parameters: slopes, factors, loadings and additive effects."""
        return self._record.df_resid

    @property
    def bootstrap_draws(self) -> pd.DataFrame | None:
        """Each bootstrap estimate, NaN where a draw failed; None without a bootstrap.

        Rows are indexed by scheme and draw. The ``"entities"`` scheme gives the covariance and
        the ``"wild"`` scheme the bias.
        """
        draws = self._record.inference.draws
        frames = {name: pd.DataFrame(rows, columns=self._names) for name, rows in draws.items()}
        return pd.concat(frames, names=["scheme", "draw"]).copy() if frames else None

    @property
    def _df_tests(self) -> int:
        clusters = self._record.inference.n_clusters
        return self.df_resid if clusters is None else clusters - 1

    @property
    def _freedom(self) -> Any:
        """None, or an object whose ``of(contrasts)`` gives their own degrees of freedom."""
        return self._record.inference.freedom

    def _degrees(self, contrasts: np.ndarray) -> np.ndarray:
        """The degrees of freedom of each row's own t test."""
        freedom = self._freedom
        return np.array([self._df_tests if freedom is None else freedom.of(c) for c in contrasts])

    @cached_property
    def _slope_degrees(self) -> np.ndarray:
        return self._degrees(np.eye(len(self._names)))

    def _distribution(self, degrees: np.ndarray | None = None) -> Any:
        """Of the coefficients' t ratios, or of contrasts with these degrees of freedom."""
        if not self.use_t:
            return stats.norm
        return stats.t(self._slope_degrees if degrees is None else degrees)

    def cov_params(self, r_matrix: Any = None, column: Any = None) -> Any:
        """Return the covariance matrix of the coefficients.

        Parameters
        ----------
        r_matrix : array_like, optional
            Gives the covariance of ``r_matrix @ params`` instead, as an array.
        column : name, position or a list of them, optional
            The coefficients to keep.

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> import panelsub as ps
        >>> data = ps.datasets.load_cigarettes()
        >>> res = ps.InteractiveEffectsModel.from_formula(
        ...     "sales ~ price", data, "state", "year", n_factors=2, entity_effects=True).fit()
        >>> res.cov_params().shape
        (1, 1)
        """
        cov = pd.DataFrame(self._record.inference.cov.copy(), self._names, self._names)
        if r_matrix is not None:
            return np.asarray(r_matrix) @ cov.to_numpy() @ np.transpose(np.asarray(r_matrix))
        if column is None:
            return cov
        return (cov.iloc if np.asarray(column).dtype.kind == "i" else cov.loc)[column, column]

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return confidence intervals around ``params``.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            Lower limits in column 0 and upper limits in column 1, as in statsmodels.

        Examples
        --------
        >>> import panelsub as ps
        >>> panel = ps.simulation.setting1(rng=0)
        >>> res = ps.PanelSubspaceModel.from_formula(
        ...     panel.formula, panel.data, "entity", "time", dims=(1, 1, 1), n_factors=3).fit()
        >>> res.conf_int().round(1)
              0    1
        x1  1.0  1.0
        x2  2.0  2.0
        """
        half = self._distribution().ppf(1 - significance_level(alpha) / 2) * self.bse
        return pd.DataFrame({0: self.params - half, 1: self.params + half})

    def t_test(
        self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test linear restrictions one at a time.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            Such as ``"x1 = 1, x1 - x2 = 0"``, a matrix R, or ``(R, q)`` for ``R params = q``.
        cov_p : array_like, optional
            A covariance of the coefficients to use in place of the fit's.
        use_t : bool, optional
            Overrides the fit's choice of distribution.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults

        Examples
        --------
        >>> import panelsub as ps
        >>> panel = ps.simulation.dynamic(n_periods=30, rng=0)
        >>> res = ps.PanelSubspaceModel.from_formula(
        ...     panel.formula, panel.data, "entity", "time", dims=(1, 1, 1)).fit()
        >>> bool(res.t_test("lag(y) = 1").pvalue < 0.01)
        True
        """
        if isinstance(cov_p, bool | np.bool_):  # t_test(R, True) also works
            cov_p, use_t = None, bool(cov_p)
        return self._restrictions(r_matrix, cov_p).t_test(self.use_t if use_t is None else use_t)

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> ContrastResults:
        """Test linear restrictions jointly.

        Under ``cov_type="auto"``, with m restrictions whose covariance has d degrees of freedom,
        Wald's statistic times (d - m + 1) / (d m) is referred to F(m, d - m + 1), as Pustejovsky
        and Tipton (2018) propose.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As in :meth:`t_test`.
        cov_p : array_like, optional
            A covariance of the coefficients to use in place of the fit's.
        invcov : array_like, optional
            The inverse covariance of the restrictions, in place of the one computed.
        use_f : bool, optional
            F in place of chi-squared. The default follows ``use_t``.
        df_constraints : int, optional
            The number of restrictions, in place of the rank of their covariance.
        scalar : bool
            Whether the statistic is a number or a 1 x 1 array, as in statsmodels.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults

        Warns
        -----
        panelsub.exceptions.FragileFitWarning
            If the covariance has too low a rank for all the restrictions, as with few clusters.

        Examples
        --------
        >>> import panelsub as ps
        >>> panel = ps.simulation.setting1(rng=0)
        >>> res = ps.PanelSubspaceModel.from_formula(
        ...     panel.formula, panel.data, "entity", "time", dims=(1, 1, 1), n_factors=3).fit()
        >>> bool(res.wald_test("x1 = 0, x2 = 0").pvalue < 0.01)
        True
        """
        if isinstance(cov_p, bool | np.bool_):  # wald_test(R, use_f, scalar) also works
            cov_p, use_f = None, bool(cov_p)
        if isinstance(invcov, bool | np.bool_):
            invcov, scalar = None, bool(invcov)
        restrictions, use_f = (
            self._restrictions(r_matrix, cov_p),
            self.use_t if use_f is None else use_f,
        )
        return restrictions.wald_test(use_f, invcov, df_constraints, scalar)

    def f_test(self, r_matrix: Any, cov_p: Any = None, invcov: Any = None) -> ContrastResults:
        """Test linear restrictions jointly, against the F distribution.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As in :meth:`t_test`.
        cov_p, invcov : array_like, optional
            As in :meth:`wald_test`.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults

        Examples
        --------
        >>> import panelsub as ps
        >>> panel = ps.simulation.setting1(rng=0)
        >>> res = ps.PanelSubspaceModel.from_formula(
        ...     panel.formula, panel.data, "entity", "time", dims=(1, 1, 1), n_factors=3).fit()
        >>> int(res.f_test("x1 = 1, x2 = 2").df_num)
        2
        """
        return self.wald_test(r_matrix, cov_p, invcov, use_f=True)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test each term of the formula: that all its coefficients, in all groups, are zero.

        Parameters
        ----------
        skip_single : bool
            Leave out the terms that have one coefficient.
        extra_constraints : list of (name, restriction), optional
            More tests, each as in :meth:`wald_test`.
        combine_terms : list of str, optional
            For each, a joint test of the terms whose names contain it.
        scalar : bool
            As in :meth:`wald_test`.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
            Its ``table`` has a row for each test.

        Examples
        --------
        >>> import panelsub as ps
        >>> res = ps.InteractiveEffectsModel.from_formula(
        ...     "sales ~ price + C(year // 10)", ps.datasets.load_cigarettes(), "state", "year",
        ...     n_factors=0, entity_effects=True).fit()
        >>> res.wald_test_terms().table["df_constraint"].to_dict()
        {'C(year // 10)': 3, 'price': 1}
        """
        tests = restrictions_by_term(self._data, self._record, skip_single, combine_terms or [])
        tests += extra_constraints or []
        results = [self.wald_test(restriction, scalar=scalar) for _, restriction in tests]
        return wald_table([name for name, _ in tests], results, self.use_t)

    def t_test_pairwise(
        self,
        term_name: str,
        method: str | list[str] = "hs",
        alpha: float = 0.05,
        factor_labels: Sequence[str] | None = None,
    ) -> MultiCompResult:
        """Compare every pair of a categorical's levels, allowing for the number of tests.

        Parameters
        ----------
        term_name : str
            A term that is a single categorical, such as ``"C(region)"``.
        method : str or list of str
            The correction, as in ``statsmodels.stats.multitest.multipletests``.
        alpha : float
            The level at which the corrected tests reject.
        factor_labels : list of str, optional
            Names for the levels.

        Returns
        -------
        statsmodels.stats.contrast.MultiCompResult
            Its ``result_frame`` has a row for each pair, within each group if slopes differ.

        Examples
        --------
        >>> import panelsub as ps
        >>> res = ps.InteractiveEffectsModel.from_formula(
        ...     "sales ~ price + C(year // 10)", ps.datasets.load_cigarettes(), "state", "year",
        ...     n_factors=0, entity_effects=True).fit()
        >>> len(res.t_test_pairwise("C(year // 10)").result_frame)
        6
        """
        pairs = pairwise_contrasts(self._data, self._record, term_name, factor_labels)
        matrix, labels = pairs["contrasts"], pairs["contrast_labels"]
        frame = t_test_multi(self, matrix, method=method, alpha=alpha, contrast_names=labels)
        return MultiCompResult(result_frame=frame, **pairs)

    def _restrictions(self, r_matrix: Any, cov_p: Any) -> Restrictions:
        inference = self._record.inference
        return Restrictions(r_matrix, self._names, inference, cov_p, self._df_tests, self._freedom)
