"""The ``fit`` that the three least-squares models share."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, ClassVar

from panelsub._running import one_thread
from panelsub.core.arguments import Seed, is_auto, number_above, suggests_keywords, with_defaults
from panelsub.exceptions import InputError
from panelsub.selection.alternatives import HasAlternatives
from panelsub.selection.specification import Specification

from .options import Options, read_options
from .pipeline import conclude, estimate
from .record import LeastSquaresRecord
from .regularized import conclude_penalised
from .results import PanelResults


class LeastSquaresModel(HasAlternatives):
    """The base of the public models, which differ only in the structure that they specify."""

    _title: ClassVar[str]
    _criterion: ClassVar[str] = "held_out"
    _usual_correction: ClassVar[str | None] = "analytic"
    _spec_class = Specification
    _results_class = PanelResults
    _spec: Specification

    @suggests_keywords
    def fit(
        self,
        method: str = "multistart",
        cov_type: str = "HC1",
        cov_kwds: Mapping[str, Any] | None = None,
        bias_correction: str | None = "auto",
        n_starts: int | None = None,
        maxiter: int = 1000,
        tol: float = 1e-8,
        start_params: Any = None,
        rng: Seed = 0,
        n_jobs: int | None = 1,
        progress: bool | None = None,
        *,
        predetermined: bool | None = None,
        bias_lags: int | None = None,
        use_t: bool = False,
    ) -> PanelResults:
        """Estimate the model by least squares, choosing first whatever was left ``"auto"``.

        Parameters
        ----------
        method : {"multistart", "gpca", "debiased"}
            A global search, or the paper's Steps 1-6 from a single start. ``"debiased"`` follows
            the search with Armstrong, Weidner and Zeleneev's estimator, for factors that may be
            weak. The number of factors is then an upper bound; see ``bias_bounds()``.
        cov_type : str
            ``"auto"`` is the safe choice on real data. It uses the paper's Theorem 4 where the
            panel supports it, and otherwise allows for serial correlation, estimated groups, few
            entities and a lagged outcome. The others are ``"HC1"`` (Theorem 4; also called
            ``"robust"``), ``"HC0"``, ``"nonrobust"``, ``"cluster"``, ``"HAC"``,
            ``"driscoll-kraay"`` (also called ``"hac-groupsum"``) and ``"bootstrap"``, which
            resamples entities and re-estimates the groups. If the structure is automatic too,
            ``"auto"`` also guards the slopes against weak factors.
        cov_kwds : dict, optional
            ``groups``: what to cluster by, as one or two column names or arrays (the entity by
            default). ``maxlags``: the bandwidth of HAC and Driscoll-Kraay, in time steps.
            ``use_correction``: whether those two and cluster allow for degrees of freedom (True).
            ``n_boot``: the draws in each bootstrap (199).
        bias_correction : {"auto", "analytic", "jackknife", "bootstrap", None}
            How ``params`` is corrected for the bias of estimating factors and effects. ``"auto"``
            is ``"analytic"``, to which ``cov_type="auto"`` adds a bootstrap where that is needed.
        n_starts : int, optional
            A fixed number of starts. By default the search goes on until its best minimum
            recurs, or its budget is spent.
        maxiter : int
            The most steps that any one iteration may take.
        tol : float
            Convergence: a step changes the fit by less than this share of the residuals' norm.
        start_params : array_like or Series, optional
            Slopes to start from. They join the other starts; with ``n_starts=1`` or
            ``method="gpca"`` they are the only one.
        rng : int or Generator
            The seed of the search and the bootstrap.
        n_jobs : int
            Workers for the bootstrap and for selection. It never changes a result.
        progress : bool, optional
            By default, slow work shows a bar in a terminal or a notebook.
        predetermined : bool, optional
            Whether regressors respond to past errors, which adds a bias term. True by default
            when a regressor is a lag of the outcome.
        bias_lags : int, optional
            The band of the predetermined or serial-correlation bias term. By default it is
            ``T ** (1/3)``, and the outcome's own lags use their implied responses instead.
        use_t : bool
            Student's t in place of the normal distribution. ``cov_type="auto"`` uses it anyway
            whenever it leaves Theorem 4.

        Returns
        -------
        PanelResults

        Warns
        -----
        panelsub.exceptions.FragileFitWarning
            When the intervals may mislead. The summary repeats each warning.

        Examples
        --------
        >>> import panelsub as ps
        >>> panel = ps.simulation.setting1(dims=(2, 2, 1), rng=0)
        >>> model = ps.PanelSubspaceModel.from_formula(
        ...     panel.formula, panel.data, "entity", "time", dims=(2, 2, 1), n_factors=3)
        >>> model.fit(cov_type="cluster").params.round(1).tolist()
        [1.0, 2.0]
        """
        return self._run(read_options(self._data, locals(), self._usual_correction), conclude)

    def fit_regularized(
        self, alpha: float | str = "auto", gamma: float = 3.7, **fit_options: Any
    ) -> PanelResults:
        """Estimate with Ando and Bai's SCAD penalty, which sets small coefficients to zero.

        The penalty acts on standardised slopes: each is multiplied by its regressor's standard
        deviation, net of the factors, and divided by the errors'. An intercept is not penalised.

        Parameters
        ----------
        alpha : float or "auto"
            The strength. Standardised slopes below it become zero, and those above ``gamma``
            times it are not shrunk. ``"auto"`` chooses it by BIC.
        gamma : float
            SCAD's shape, above 2.
        **fit_options
            As for :meth:`fit`.

        Returns
        -------
        PanelResults
            Dropped regressors have a coefficient of 0 and no standard error. The others'
            inference takes the selected set as given. ``penalty`` holds the path.

        Examples
        --------
        >>> import numpy as np, panelsub as ps
        >>> panel = ps.simulation.setting1(n_periods=10, loading_sd=0, rng=0)
        >>> data = panel.data.assign(noise=np.random.default_rng(0).normal(size=3000))
        >>> model = ps.PanelSubspaceModel.from_formula(
        ...     "y ~ x1 + x2 + noise", data, "entity", "time", dims=(1, 1, 1))
        >>> (model.fit_regularized().params != 0).tolist()
        [True, True, False]
        """
        strength = (
            None if is_auto(alpha) else 0.0 if alpha == 0 else number_above(alpha, "alpha", 0)
        )
        shape = number_above(gamma, "gamma", 2)
        given = with_defaults(self.fit, fit_options)
        options = read_options(self._data, given, self._usual_correction)
        if options.method == "debiased":
            raise InputError("The debiased estimator takes no penalty. Use fit(method='debiased').")
        return self._run(replace(options, penalised=True), conclude_penalised, strength, shape)

    def _run(
        self, options: Options, finish: Callable[..., LeastSquaresRecord], *extra: Any
    ) -> PanelResults:
        with one_thread():
            estimated = estimate(self._data, self._spec, options, self._criterion)
            record = finish(estimated, options, self._title, *extra)
        return self._results(estimated.data, record)
