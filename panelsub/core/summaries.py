"""What results say of themselves: how well they fit, their summaries, and their table column."""

from __future__ import annotations

from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib import summary2
from statsmodels.iolib.summary import Summary

from panelsub._messages import listing
from panelsub.exceptions import InputError
from panelsub.inference.origin import holds_constant
from panelsub.report import cells
from panelsub.report.columns import Column, estimates_table, fit_facts
from panelsub.report.footnotes import footnotes
from panelsub.report.summary import as_frames, describe_sample, sample_rows, summarize
from panelsub.report.summary_classes import SummaryTable

from .coefficients import CoefficientResults
from .methods import covariance_sentences
from .record import arrays_of


class SummaryResults(CoefficientResults):
    """The measures of fit, which without factors are those of OLS with dummies, and the summaries.

    An estimator's results extend the private methods that supply the rows, tables and notes.
    """

    @property
    def converged(self) -> bool:
        """Whether the final iteration converged."""
        return self._record.converged

    @property
    def dropped(self) -> dict[str, int]:
        """The number of rows left out, by reason."""
        return dict(self._data.dropped)

    @property
    def warnings(self) -> list[str]:
        """The warnings that the fit gave about itself."""
        return [message for _, message in self._record.warnings]

    @property
    def set_aside(self) -> pd.Index:
        """The entities left out because they have too few periods for the model."""
        return self._record.set_aside.copy()

    @cached_property
    def _totals(self) -> dict[str, Any]:
        """What the measures need of the data, and what is kept when the data are removed."""
        data = self._data
        if data.remains is not None:
            return data.remains
        observed = data.observed
        y, resid = data.y[observed], self._record.estimate.resid[observed]
        weights = np.ones(len(y)) if data.weights is None else data.weights[observed]
        return {
            "ssr": float(weights @ resid**2),
            "tss": float(weights @ (y - np.average(y, weights=weights)) ** 2),
            "log_weights": float(np.log(weights).sum()),
        }

    @property
    def ssr(self) -> float:
        """The sum of squared residuals, weighted if there are weights."""
        return self._totals["ssr"]

    def _by_row(self, cells: np.ndarray, name: str) -> pd.Series:
        index, entity, period = self._data.rows()
        return pd.Series(cells[entity, period], index, name=name)

    @property
    def resid(self) -> Any:
        """The residual of each row used, under the data's own index; None after ``remove_data``."""
        if self._data.remains is not None:
            return None
        return self._by_row(self._record.estimate.resid, "resid")

    @property
    def fittedvalues(self) -> Any:
        """The outcome less the residual: regressors, effects and factors together."""
        if self._data.remains is not None:
            return None
        return self._by_row(self._data.y - self._record.estimate.resid, "fittedvalues")

    @property
    def rsquared(self) -> float:
        """The share of the outcome's variance about its mean that the whole model explains."""
        total = self._totals["tss"]
        return float(1 - self.ssr / total) if total else np.nan

    @property
    def rsquared_adj(self) -> float:
        """``rsquared`` adjusted for every parameter spent, loadings and factors included."""
        return 1 - (1 - self.rsquared) * (self.nobs - 1) / self.df_resid

    @property
    def df_model(self) -> int:
        """The parameters spent, less one if an intercept or additive effects hold a constant."""
        return self.nobs - self.df_resid - self._has_constant

    @property
    def scale(self) -> float:
        """The errors' variance, estimated as ``ssr / df_resid``."""
        return self.ssr / self.df_resid

    @property
    def llf(self) -> float:
        """The normal log-likelihood of the residuals, with factors and loadings as parameters."""
        with np.errstate(divide="ignore"):
            log_variance = np.log(2 * np.pi * self.ssr / self.nobs)
        return float(self._totals["log_weights"] - self.nobs * (log_variance + 1)) / 2

    @property
    def aic(self) -> float:
        """Akaike's criterion. It counts slopes, effects, factors and loadings, but not groups."""
        return -2 * self.llf + 2 * (self.nobs - self.df_resid)

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with the same parameters as ``aic``."""
        return -2 * self.llf + float(np.log(self.nobs)) * (self.nobs - self.df_resid)

    @property
    def _has_effects(self) -> bool:
        return bool(self.model._own_effects)

    @property
    def _has_constant(self) -> bool:
        data = self._data
        if data.remains is not None:
            return data.remains["has_constant"]
        if self._has_effects or not data.regressors:
            return self._has_effects
        return holds_constant(arrays_of(data))

    @property
    def observed_loadings(self) -> pd.DataFrame | None:
        """Each entity's slopes on its trends and on the observed factors; None without any.

        Time is counted in steps from the first period used. Time effects, factors and period
        averages hold none of these series, so a trend that all share is in every entity's slope.
        """
        slopes, paths = self._path_slopes(), self._data.paths
        if slopes is None or paths is None:
            return None
        return pd.DataFrame(slopes.copy(), self._data.entities.copy(), paths.columns.copy())

    def _path_slopes(self) -> np.ndarray | None:
        return getattr(self._record.estimate, "path_slopes", None)

    def summary(
        self,
        *args: Any,
        yname: str | None = None,
        xname: list[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        slim: bool = False,
    ) -> Summary:
        """Summarise the sample, the model, the coefficients and any groups and warnings.

        Parameters
        ----------
        *args
            The arguments below in their order, as in statsmodels, or else ``alpha`` and ``title``.
        yname : str, optional
            Replaces the outcome's name.
        xname : list of str, optional
            Replaces the coefficients' names.
        title : str, optional
            Replaces the model's name.
        alpha : float
            One minus the confidence level of the intervals.
        slim : bool
            Leave out the tables after the coefficients, and the notes. Warnings stay.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or call ``as_html``, ``as_latex``, ``as_markdown`` or ``as_csv``.

        Examples
        --------
        >>> import panelsub as ps
        >>> panel = ps.simulation.setting1(rng=0)
        >>> res = ps.PanelSubspaceModel.from_formula(
        ...     panel.formula, panel.data, "entity", "time", dims=(1, 1, 1), n_factors=3).fit()
        >>> "uncorrected" in str(res.summary())
        True
        """
        if args:
            given = {"yname": yname, "xname": xname, "title": title, "alpha": alpha, "slim": slim}
            order = ["alpha", "title"] if isinstance(args[0], Real) else list(given)
            if len(args) > len(order):
                raise TypeError(f"summary takes {', '.join(order)}; got {len(args)} arguments.")
            return self.summary(**{**given, **dict(zip(order, args, strict=False))})
        sample = sample_rows(self._data, self.nobs)
        if yname is not None:
            sample["Dep. Variable"] = str(yname)
        return summarize(
            str(title or self._record.title),
            {**sample, **self._fit_rows()},
            {**self._model_rows(), **self._inference_rows()},
            self._coefficient_columns(alpha, xname),
            [] if slim else self._extra_tables(),
            self.warnings,
            [] if slim else self._notes(),
        )

    def summary2(
        self,
        yname: str | None = None,
        xname: list[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
    ) -> summary2.Summary:
        """Return the summary with its ``tables`` as DataFrames, and the coefficients unrounded.

        Parameters
        ----------
        yname, xname, title, alpha
            As in :meth:`summary`.
        float_format : str
            How the coefficients are printed.

        Returns
        -------
        statsmodels.iolib.summary2.Summary

        Examples
        --------
        >>> import panelsub as ps
        >>> res = ps.simulation.setting1(rng=0).model(dims=1, n_factors=3, groups="group").fit()
        >>> res.summary2().tables[1]["Coef."].round(1).tolist()
        [1.0, 2.0]
        """
        columns = self._coefficient_columns(alpha, xname)
        table = pd.DataFrame(dict(list(columns.items())[:6]))
        table = table.rename(columns={"coef": "Coef.", "std err": "Std.Err."})
        summary = self.summary(yname=yname, xname=xname, title=title, alpha=alpha)
        return as_frames(summary, table, float_format)

    def methods_text(self) -> str:
        """Say what this fit did, in a paragraph for a paper's methods section.

        It names the estimator, the sample, the bias correction and the standard errors, with their
        sources, and ends with whatever the fit warned of.

        Returns
        -------
        str

        Examples
        --------
        >>> import panelsub as ps
        >>> res = ps.InteractiveEffectsModel.from_formula(
        ...     "sales ~ price", ps.datasets.load_cigarettes(), "state", "year", n_factors=1).fit()
        >>> print(res.methods_text())
        We regress sales on price, using 1,380 observations of 46 entities over 30 periods. ...
        """
        data, record = self._data, self._record
        weighted = "weighted " if data.weights is not None else ""
        sentences = [
            f"We regress {data.outcome} on {listing(data.regressors, 8) or 'no regressors'}, using "
            f"{self.nobs:,} {weighted}observations of {len(data.entities):,} entities over "
            f"{len(data.periods):,} periods.",
            *self._estimator_sentences(),
        ]
        if data.regressors:
            sentences += [self._bias_sentence(), *covariance_sentences(record.inference)]
        if cautions := footnotes(record.warnings, self.converged):
            sentences.append(f"The fit warns: {'; '.join(cautions)}.")
        return " ".join(sentences)

    def _estimator_sentences(self) -> list[str]:
        return [f"The estimator is {self._record.title}."]

    def _bias_sentence(self) -> str:
        if self.bias_correction == "jackknife":
            return "The slopes are corrected by Dhaene and Jochmans' (2015) split-panel jackknife."
        return "The slopes are not corrected for bias."

    def _coefficient_columns(self, alpha: float, xname: list[str] | None) -> dict[str, pd.Series]:
        names = self._names if xname is None else [str(name) for name in np.atleast_1d(xname)]
        if len(names) != len(self._names):
            raise InputError(f"xname must name each of the {len(self._names)} coefficients.")
        limits, letter = self.conf_int(alpha), "t" if self.use_t else "z"
        columns = {
            "coef": self.params,
            "std err": self.bse,
            letter: self.tvalues,
            f"P>|{letter}|": self.pvalues,
            f"[{alpha / 2:g}": limits[0],
            f"{1 - alpha / 2:g}]": limits[1],
            **self._extra_columns(),
        }
        return {label: values.set_axis(names) for label, values in columns.items()}

    def _fit_rows(self) -> dict[str, str]:
        """The summary's left column, below the sample."""
        return {
            "Df Residuals": str(self.df_resid),
            "SSR": cells.sum_of_squares(self.ssr),
            "R-squared": f"{self.rsquared:.3f}",
            "Adj. R-squared": f"{self.rsquared_adj:.3f}",
        }

    def _model_rows(self) -> dict[str, str]:
        """The summary's right column, above the inference."""
        return {}

    def _inference_rows(self) -> dict[str, str]:
        inference = self._record.inference
        return {"Covariance Type": inference.cov_label, "Bias Correction": inference.bias_label}

    def _extra_columns(self) -> dict[str, pd.Series]:
        """What the summary shows of each coefficient after its interval."""
        return {"uncorrected": self.params_uncorrected} if self.bias_correction else {}

    def _extra_tables(self) -> list[SummaryTable]:
        return []

    def _path_facts(self) -> dict[str, str]:
        """The row that ``summary`` and ``compare`` have for them."""
        paths = self._data.paths
        return {} if paths is None else {"Entity slopes on": listing(paths.columns, 3)}

    def _path_notes(self) -> list[str]:
        if (slopes := self.observed_loadings) is None:
            return []
        parts = [f"{s.mean():.3g} ({s.std():.2g}) on {name}" for name, s in slopes.items()]
        return [
            f"The entities' own slopes have a mean (and standard deviation) of {listing(parts)}; "
            "see .observed_loadings."
        ]

    def _path_sentences(self) -> list[str]:
        paths = self._data.paths
        return [] if paths is None else [f"Each entity has its own slope on {listing(paths, 8)}."]

    def _notes(self) -> list[str]:
        notes = [*self._method_notes(), *self._record.notes]
        if self._record.inference.resampling is not None:
            notes.append(" ".join(covariance_sentences(self._record.inference)))
        if not self._data.regressors:
            notes.append("The model has no regressors.")
        return notes

    def _method_notes(self) -> list[str]:
        return [describe_sample(self._data)]

    def _model_facts(self) -> dict[str, Any]:
        """The rows that describe the model in ``compare``. None leaves a cell blank."""
        return self._model_rows()

    def _column(self) -> Column:
        record = self._record
        facts = {
            "Dep. variable": self._data.outcome,
            **self._model_facts(),
            "Covariance": record.inference.cov_label,
            "Bias correction": record.inference.bias_label,
            **fit_facts(self.nobs, self.ssr, self.rsquared),
        }
        return Column(
            estimates_table(self._names, self.params, self.bse, self.pvalues),
            facts,
            footnotes(record.warnings, self.converged),
            slopes=dict(zip(self._names, record.slopes(self._data.regressors), strict=True)),
        )
