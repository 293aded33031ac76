"""The one type that every test returns."""

from __future__ import annotations

import textwrap
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from panelsub._running import one_thread
from panelsub.diagnostics.procedures import NotValid, Outcome
from panelsub.exceptions import InputError
from panelsub.report.plots.null_draws import draw_null_distribution

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class TestResult(ContrastResults):
    """The outcome of a test. It is also a statsmodels ``ContrastResults``.

    Attributes
    ----------
    name : str
        Which test it is.
    null : str
        The null hypothesis, in words.
    statistic, pvalue : float
        NaN if the test is not valid for the fit.
    method : str
        How the p-value was found, or why there is none.
    draws : ndarray or None
        The statistic in each draw under the null, if the test resamples.

    Examples
    --------
    >>> import panelsub as ps
    >>> panel = ps.simulation.setting1(loading_sd=0, rng=0)
    >>> test = panel.model(dims=1, groups="group", group_slopes=True).fit().test_equal_slopes()
    >>> test.null
    'all the groups have the same slopes'
    """

    __test__ = False  # The name would make pytest collect it.

    def __init__(
        self,
        name: str,
        null: str,
        statistic: float,
        pvalue: float,
        method: str,
        draws: np.ndarray | None = None,
    ) -> None:
        self.name, self.null, self.method, self.draws = name, null, method, draws
        self.statistic, self.pvalue = np.float64(statistic), np.float64(pvalue)

    @classmethod
    def _invalid(cls, name: str, null: str, reason: str) -> TestResult:
        return cls(name, null, np.nan, np.nan, reason)

    @classmethod
    def _of(cls, name: str, null: str, procedure: Callable[[], Outcome]) -> TestResult:
        try:
            with one_thread():
                found = procedure()
        except NotValid as reason:
            return cls._invalid(name, null, str(reason))
        return cls(name, null, found.statistic, found.pvalue, found.method, found.draws)

    def plot(self, ax: Axes | None = None) -> Figure:
        """Plot a histogram of ``draws``, with a line at ``statistic``.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        if self.draws is None:
            raise InputError("This test does not resample, so it has no draws to plot.")
        return draw_null_distribution(self.name, self.statistic, self.pvalue, self.draws, ax)

    def summary(self, *args: Any, **options: Any) -> str:
        """Return the test, its null and its result in a few lines."""
        if np.isnan(self.pvalue):
            outcome = f"No p-value. {self.method}"
        else:
            outcome = f"Statistic {self.statistic:.4g}, p-value {self.pvalue:.3g} ({self.method})."
        lines = [self.name, f"Null: {self.null}.", outcome]
        return "\n".join(textwrap.fill(line, 88) for line in lines)

    def conf_int(self, alpha: float = 0.05) -> NoReturn:
        """A test of the whole model has no effect to put an interval on, so this raises."""
        raise NotImplementedError(
            "This test has a statistic and a p-value, but no estimate to put an interval on. For "
            "the interval of a combination of slopes, use results.t_test(...).conf_int()."
        )

    def summary_frame(self, *args: Any, **options: Any) -> pd.DataFrame:
        """Return the statistic, p-value, null and method as one row, labelled by the test."""
        columns = ("statistic", "pvalue", "null", "method")
        return pd.DataFrame({name: getattr(self, name) for name in columns}, index=[self.name])

    __repr__ = __str__ = summary
