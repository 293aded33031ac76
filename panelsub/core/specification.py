"""The specification tests that results offer."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from panelsub._messages import listing
from panelsub._thresholds import BOOTSTRAP_DRAWS
from panelsub.diagnostics import procedures
from panelsub.diagnostics.additive import AdditiveEffects
from panelsub.diagnostics.fitted import Fitted
from panelsub.diagnostics.placebo import Statistic, placebo
from panelsub.diagnostics.procedures import NotValid, Outcome, Settings
from panelsub.exceptions import InputError
from panelsub.panel import PanelData
from panelsub.subspace.weak_factors import Comparison

from .arguments import Seed, generator, one_of, read_runner, whole_number
from .hypothesis import TestResult
from .record import arrays_of
from .results import Results

# Each row of diagnose(): its test, and the conclusions if that rejects and if it does not.
Diagnoses = dict[str, tuple[str, str, str]]

_ROWS: Diagnoses = {
    "factors": ("test_factors", "additive effects are not enough", "additive effects may do"),
    "cross dependence": (
        "test_cross_dependence",
        "entities' errors move together",
        "no sign of a missing factor",
    ),
    "serial correlation": (
        "test_serial_correlation",
        "errors are serially correlated",
        "no sign of serial correlation",
    ),
    "slope homogeneity": (
        "test_slope_homogeneity",
        "slopes differ between entities",
        "no sign that slopes differ",
    ),
    "weak factors": (
        "test_weak_factors",
        "a missed factor biases least squares",
        "no sign of a weak factor",
    ),
}


class SpecificationTests(Results):
    """A subclass defines ``_fitted`` and ``_placebo_statistic``, and other hooks if needed."""

    _sees_weak_factors: ClassVar[bool] = False

    def test_cross_dependence(
        self,
        method: str = "auto",
        *,
        n_draws: int | None = None,
        rng: Seed = 0,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> TestResult:
        """Test that the errors are independent across entities, so that no factor is missing.

        The null allows variances that differ by entity and by period, and serial correlation.

        Parameters
        ----------
        method : {"auto", "cd", "cdw", "cd*", "lm"}
            Pesaran's CD, Juodis and Reese's CDw, Pesaran and Xie's CD*, or a sum of squared
            correlations. CD is not valid once time effects, factors or averages are removed.
            ``"auto"`` is CD where that is valid, and otherwise ``"lm"`` or, in a panel too
            short for that, ``"cdw"``.
        n_draws : int, optional
            The number of panels simulated under the null. By default it is 199, or fewer once 20
            are as extreme as the data, since the p-value is then sure to exceed 0.1.
        rng : int or Generator
            The seed.
        n_jobs : int
            Processes to share the draws among. The result does not depend on it.
        progress : bool, optional
            Whether to show a bar. By default, only for slow work in a terminal or a notebook.

        Returns
        -------
        TestResult
            If the test is not valid for this fit, ``pvalue`` is NaN and ``method`` says why.

        Examples
        --------
        >>> import panelsub as ps
        >>> res = ps.InteractiveEffectsModel.from_formula(
        ...     "np.log(sales) ~ np.log(price/cpi) + np.log(ndi/cpi)",
        ...     ps.datasets.load_cigarettes(), "state", "year", n_factors=0, entity_effects=True
        ... ).fit()
        >>> print(res.test_cross_dependence().statistic.round(2))
        42.82
        """
        method = one_of(method, "method", ["auto", "cd", "cdw", "cd*", "lm"])
        settings = self._settings(n_draws, rng, n_jobs, progress)
        return TestResult._of(
            "Cross-section dependence",
            "the errors are independent across entities",
            lambda: procedures.cross_dependence(self._fitted(), method, settings),
        )

    def test_serial_correlation(
        self,
        *,
        n_draws: int | None = None,
        rng: Seed = 0,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> TestResult:
        """Test that the errors are uncorrelated over time, whatever their variances.

        It allows for the correlation that removing effects and factors leaves in the residuals.

        Parameters
        ----------
        n_draws, rng, n_jobs, progress
            As in :meth:`test_cross_dependence`.

        Returns
        -------
        TestResult
            The statistic is positive for positive first-order correlation.

        Examples
        --------
        >>> import panelsub as ps
        >>> res = ps.InteractiveEffectsModel.from_formula(
        ...     "sales ~ price", ps.datasets.load_cigarettes(), "state", "year",
        ...     n_factors=0, entity_effects=True).fit(cov_type="cluster")
        >>> bool(res.test_serial_correlation().pvalue < 0.05)
        True
        """
        settings = self._settings(n_draws, rng, n_jobs, progress)
        return TestResult._of(
            "Serial correlation",
            "the errors are uncorrelated over time",
            lambda: procedures.serial_correlation(self._fitted(), settings),
        )

    def test_slope_homogeneity(
        self,
        *,
        n_draws: int | None = None,
        rng: Seed = 0,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> TestResult:
        """Test that all the entities have the same slopes.

        A model whose slopes differ is first refitted with common ones. Unlike Pesaran and
        Yamagata's test, this one allows serial correlation and uneven variances.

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
        >>> res = ps.CommonCorrelatedEffectsModel.from_formula(
        ...     "np.log(sales) ~ np.log(price/cpi)", ps.datasets.load_cigarettes(), "state", "year"
        ... ).fit()
        >>> res.test_slope_homogeneity().null
        'all the entities have the same slopes'
        """
        settings = self._settings(n_draws, rng, n_jobs, progress)
        return TestResult._of(
            "Slope homogeneity",
            "all the entities have the same slopes",
            lambda: self._equal_slopes(settings),
        )

    def test_factors(
        self,
        *,
        n_draws: int | None = None,
        rng: Seed = 0,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> TestResult:
        """Test that entity and time effects are enough, so that no factor was needed.

        It fits those effects alone, and looks for factors in their residuals, as
        ``test_cross_dependence("lm")`` does, and for factors that the residuals share with the
        regressors. If this model's slopes differ, each entity keeps slopes of its own.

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
        >>> res = ps.simulation.setting1(rng=0).model(dims=1, n_factors=3, groups="group").fit()
        >>> print(res.test_factors(n_draws=19).pvalue)
        0.05
        """
        settings = self._settings(n_draws, rng, n_jobs, progress)
        additive = AdditiveEffects(self._slopes_differ)
        return TestResult._of(
            "Factors against additive effects",
            "entity and time effects leave errors that are independent across entities",
            lambda: procedures.additive_effects(additive(arrays_of(self._data)), settings),
        )

    def test_weak_factors(
        self,
        *,
        n_draws: int | None = None,
        rng: Seed = 0,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> TestResult:
        r"""Test that no factor which the regressors share with the outcome was missed.

        A factor that is too faint to find in the outcome still biases a slope whose regressor
        feels it strongly. The test finds the regressors' own factors, gives every entity a loading
        on them, and asks whether the least-squares slopes move.

        Parameters
        ----------
        n_draws, rng, n_jobs, progress
            Accepted as in the other tests. This one draws nothing.

        Returns
        -------
        TestResult
            If the regressors have no clear factors, nothing moves and ``pvalue`` is 1. The test
            cannot see a factor that is weak in them too, or that is all but the whole of them.
            After CCE or C-Lasso it is not valid, and ``pvalue`` is NaN.

        Notes
        -----
        This is Hausman's (1978) test. With :math:`d` the move of the slopes, :math:`h_g` the
        influence of cluster :math:`g` on it, and :math:`c` the change in the analytic correction
        for bias, :math:`d' (\sum_g h_g h_g' + c c')^{-1} d` is compared with :math:`\chi^2`. It
        also rejects if the slope differs between a regressor's common and own movements.

        Examples
        --------
        >>> import numpy as np, panelsub as ps
        >>> rng = np.random.default_rng(0)
        >>> common = rng.normal(size=(100, 1)) * rng.normal(size=20)
        >>> x = common + rng.normal(size=(100, 20))
        >>> y = x + 0.2 * common + rng.normal(size=(100, 20))
        >>> res = ps.InteractiveEffectsModel(y, x[..., None], n_factors=0).fit()
        >>> bool(res.test_weak_factors().pvalue < 0.01)
        True
        """
        self._settings(n_draws, rng, n_jobs, progress)
        null = "no factor of the regressors biases the least-squares slopes"
        return TestResult._of("Weak factors", null, self._weak_factors)

    def test_placebo(
        self,
        term: str | Sequence[str],
        n_draws: int = 199,
        *,
        rng: Seed = 0,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> TestResult:
        """Test that a regressor has no effect, by giving its whole paths to other entities.

        Each draw shuffles the paths and fits the model again, groups included. The p-value is the
        share of fits in which the regressor looks at least as significant as it does in the data.
        On a balanced panel it is exact, whatever the errors, if the paths were as good as randomly
        assigned. It cannot tell an effect from a regressor that merely follows the outcome.

        Parameters
        ----------
        term : str or list of str
            A regressor, or a categorical term with all its dummies. List several, such as
            ``["law", "lag(law)"]``, to move them together and test them jointly.
        n_draws : int
            The number of shuffles.
        rng, n_jobs, progress
            As in ``fit``.

        Returns
        -------
        TestResult
            The statistic is the size of the clustered t ratio or, for several coefficients, the
            root of Wald's statistic. ``plot()`` shows it among the placebos.

        Examples
        --------
        >>> import panelsub as ps
        >>> res = ps.InteractiveEffectsModel.from_formula(
        ...     "np.log(sales) ~ np.log(price/cpi)", ps.datasets.load_cigarettes(), "state", "year",
        ...     n_factors=1, entity_effects=True, time_effects=True).fit()
        >>> float(res.test_placebo("np.log(price/cpi)", n_draws=19).pvalue)
        0.05
        """
        columns, panel = _tested_columns(self._data, term), arrays_of(self._data)
        n_draws, runner = whole_number(n_draws, "n_draws", 1), read_runner(n_jobs, progress)
        names = listing(self._data.regressors[a] for a in columns)
        name, null = f"Placebo test of {names}", f"{names} has no effect on {self._data.outcome}"
        statistic_for, draw = self._placebo_statistic, generator(rng)
        return TestResult._of(
            name, null, lambda: placebo(panel, columns, statistic_for, n_draws, draw, runner)
        )

    def diagnose(
        self,
        alpha: float = 0.05,
        *,
        n_draws: int | None = None,
        rng: Seed = 0,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Run the specification tests that apply, and say what each concludes.

        The rows on factors and groups ask whether they were needed. The others ask whether the
        model is enough.

        Parameters
        ----------
        alpha : float
            The level at which each test, taken alone, rejects.
        n_draws, rng, n_jobs, progress
            As in :meth:`test_cross_dependence`.

        Returns
        -------
        DataFrame
            A row for each test, with its ``statistic``, ``pvalue`` and ``conclusion``. A test
            that is not valid for the fit has no p-value; call it to see why.

        Examples
        --------
        >>> import panelsub as ps
        >>> res = ps.simulation.setting1(loading_sd=0, rng=0).model(dims=(1, 1, 1)).fit()
        >>> res.diagnose(n_draws=19).loc["groups", "conclusion"]
        'one group is not enough'
        """
        most = self._settings(n_draws, 0, 1, False).n_draws
        fewest = 1 / (most + 1)
        if not isinstance(alpha, float | np.floating) or not fewest <= alpha < 1:
            raise InputError(
                f"alpha must be below 1, and at least the smallest p-value that {most} draws "
                f"can give, {fewest:.3g}; got {alpha!r}."
            )
        rows = {}
        for label, (name, rejected, kept) in self._diagnoses().items():
            test = getattr(self, name)(n_draws=n_draws, rng=rng, n_jobs=n_jobs, progress=progress)
            conclusion = rejected if test.pvalue <= alpha else kept
            if np.isnan(test.pvalue):
                conclusion = "not valid for this fit"
            rows[label] = test.statistic, test.pvalue, conclusion
        table = pd.DataFrame.from_dict(rows, "index", columns=["statistic", "pvalue", "conclusion"])
        return table.rename_axis("test")

    def _fitted(self) -> Fitted:
        raise NotImplementedError

    def _fitted_with_common_slopes(self, rng: np.random.Generator) -> Fitted | None:
        """If ``_slopes_differ``."""
        raise NotImplementedError

    @property
    def _slopes_differ(self) -> bool:
        return len(self._record.estimate.params) > 1

    def _defactored(self) -> Comparison | None:
        """If ``_sees_weak_factors``. None if the regressors have no factors to remove."""
        raise NotImplementedError

    def _placebo_statistic(self, columns: np.ndarray, rng: np.random.Generator) -> Statistic:
        """It must not favour the real paths, as starting from the real fit's groups would."""
        raise NotImplementedError

    def _diagnoses(self) -> Diagnoses:
        """The rows of ``diagnose``, to which a subclass may add its own.

        Each test is called with ``n_draws``, ``rng``, ``n_jobs`` and ``progress``.
        """
        rows = dict(_ROWS)
        if not self._data.regressors:
            del rows["slope homogeneity"]
        if not (self._data.regressors and self._sees_weak_factors):
            del rows["weak factors"]
        return rows

    def _equal_slopes(self, settings: Settings) -> Outcome:
        if self._slopes_differ:
            common = self._fitted_with_common_slopes(settings.rng)
        else:
            common = self._fitted()
        return procedures.slope_homogeneity(common, settings)

    def _weak_factors(self) -> Outcome:
        if not self._data.regressors:
            raise NotValid("The model has no regressors.")
        if not self._sees_weak_factors:
            raise NotValid(
                "The test compares two least-squares estimates, so it says nothing of this "
                "estimator's slopes. Run it on an InteractiveEffectsModel of the same regression."
            )
        found = self._defactored()
        if found is None:
            return Outcome(0.0, 1.0, "the regressors have no clear factor left to remove")
        method = f"Hausman, chi-squared({found.df}), {found.n_factors} factor(s) of the regressors"
        return Outcome(found.statistic, found.pvalue, method)

    def _settings(self, n_draws: Any, rng: Any, n_jobs: Any, progress: Any) -> Settings:
        awkward = [self._data.regressors[column] for column in self._data.transformed_lags]
        return Settings(
            BOOTSTRAP_DRAWS if n_draws is None else whole_number(n_draws, "n_draws", 1),
            generator(rng),
            read_runner(n_jobs, progress),
            awkward[0] if awkward else None,
            stops_early=n_draws is None,
        )


def _tested_columns(data: PanelData, term: Any) -> np.ndarray:
    columns = []
    for wanted in term if isinstance(term, list | tuple) and term else [term]:
        # patsy spaces a name in its own way.
        squeezed = str(wanted).replace(" ", "")
        names = [name.replace(" ", "") for name in data.regressors]
        found = [a for a, name in enumerate(names) if name == squeezed]
        found = found or [a for a, name in enumerate(names) if name.startswith(f"{squeezed}[")]
        if not found:
            raise InputError(
                f"There is no regressor {wanted!r}. Choose from {listing(data.regressors, 12)}."
            )
        columns += found
    for column in set(columns) & set(data.outcome_terms):
        raise InputError(
            f"{data.regressors[column]} is the outcome's own past, which cannot be given to "
            "another entity. Test another regressor."
        )
    return np.unique(columns)
