"""The public ``select_*`` functions, which build a model from its arguments."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from panelsub._messages import warn
from panelsub._running import one_thread
from panelsub._thresholds import MOST_FACTORS
from panelsub.core.arguments import Seed, generator, number_above, one_of, read_runner, whole_number
from panelsub.core.model import Model
from panelsub.estimators.least_squares.base import LeastSquaresModel
from panelsub.estimators.least_squares.models import InteractiveEffectsModel, PanelSubspaceModel
from panelsub.exceptions import InputError, SelectionWarning, StructureError
from panelsub.numerics.estimate import GroupedEstimate
from panelsub.numerics.search import Controls
from panelsub.numerics.structure import Structure
from panelsub.panel import PanelData, caller_namespace
from panelsub.selection.automatic import CRITERIA, choose
from panelsub.selection.outcome import Selection
from panelsub.selection.specification import check_capacity, identified_problem
from panelsub.structure import factor_counts, low_rank
from panelsub.subspace.estimate import in_user_units
from panelsub.subspace.linearisation import Linearisation
from panelsub.subspace.search import fitting


def select_structure(
    formula: Any = None,
    data: Any = None,
    entity: Any = None,
    time: Any = None,
    *,
    criterion: str = "held_out",
    max_groups: int | None = None,
    max_dim: int | None = None,
    rng: Seed = 0,
    n_jobs: int | None = 1,
    progress: bool | None = None,
    **model_options: Any,
) -> Selection:
    """Choose the number of groups and their dimensions together. This is what "auto" uses.

    Parameters
    ----------
    formula, data, entity, time
        As in ``from_formula``; or pass the arrays ``endog, exog`` as the first two.
    criterion : {"held_out", "mixture", "cv", "theorem5", "bic"}
        The likelihood of held-out entities, which allows for serially correlated and uneven
        errors; the BIC of a mixture of factor models; cross-validation on held-out cells; the
        paper's criterion; or Bonhomme and Manresa's BIC. The last counts grouped effects, so it
        implies ``dims=0`` and ``group_time_effects=True``.
    max_groups : int, optional
        The most groups to try: by default 6, or 15 grouped effects. The search stops sooner
        once more do not help.
    max_dim : int, optional
        The largest dimension to try; by default 5, or T - 2 if that is less.
    rng, n_jobs, progress
        As in ``fit``. The default criterion does not use ``rng``.
    **model_options
        Arguments of :class:`PanelSubspaceModel`. ``n_groups``, ``groups`` or a single ``dims``
        fixes that part of the structure.

    Returns
    -------
    Selection
        With ``n_groups``, ``dims``, and a ``table`` of every structure scored, best first.
        ``n_factors`` is set if the groups need more factors than their dimensions.

    Warns
    -----
    panelsub.exceptions.SelectionWarning
        When the choice is at the edge of the range, passes over a structure that barely identifies
        a slope, or would turn on one entity; or, by the other criteria, is nearly tied.

    Examples
    --------
    >>> import panelsub as ps
    >>> panel = ps.simulation.setting1(dims=(2, 1), n_periods=10, loading_sd=0, rng=0)
    >>> ps.select_structure(panel.formula, panel.data, "entity", "time").dims
    (2, 1)
    """
    criterion = one_of(criterion, "criterion", list(CRITERIA))
    if criterion == "bic":
        grouped: dict[str, Any] = {"dims": 0, "group_time_effects": True, "n_factors": None}
        if any(not np.array_equal(model_options.get(k, v), v) for k, v in grouped.items()):
            raise InputError(
                "criterion='bic' counts grouped effects, which have dims=0 and "
                "group_time_effects=True. Leave those out, or use another criterion."
            )
        model_options.update(grouped)
    model = _build(PanelSubspaceModel, formula, data, entity, time, model_options)
    return _search(model, criterion, max_groups, max_dim, rng, n_jobs, progress)


def select_dims(
    formula: Any = None,
    data: Any = None,
    entity: Any = None,
    time: Any = None,
    *,
    n_groups: int | None = None,
    max_dim: int | None = None,
    rng: Seed = 0,
    n_jobs: int | None = 1,
    progress: bool | None = None,
    **model_options: Any,
) -> Selection:
    """Choose each group's dimension by the criterion of the paper's Theorem 5.

    Parameters
    ----------
    n_groups : int
        The number of groups, unless a known membership is given as ``groups``.
    formula, data, entity, time, max_dim, rng, n_jobs, progress, **model_options
        As in :func:`select_structure`.

    Returns
    -------
    Selection
        With ``dims``, and a ``table`` of those scored, best first.

    Examples
    --------
    >>> import panelsub as ps
    >>> panel = ps.simulation.setting1(dims=(2, 1), n_periods=30, loading_sd=0, rng=0)
    >>> ps.select_dims(panel.formula, panel.data, "entity", "time", n_groups=2).dims
    (2, 1)
    """
    if n_groups is not None:
        model_options["n_groups"] = whole_number(n_groups, "n_groups", 1)
    elif model_options.get("groups") is None:
        raise InputError("select_dims needs n_groups or groups; select_structure chooses both.")
    model = _build(PanelSubspaceModel, formula, data, entity, time, model_options)
    return _search(model, "theorem5", None, max_dim, rng, n_jobs, progress)


def select_n_factors(
    formula: Any = None,
    data: Any = None,
    entity: Any = None,
    time: Any = None,
    *,
    criterion: str = "regularized",
    max_factors: int | None = None,
    gamma: float = 0.05,
    rng: Seed = 0,
    **model_options: Any,
) -> Selection:
    """Count the factors of the pooled panel, which is up to the sum of the groups' dimensions.

    The criteria are applied to ``y - x @ beta``, with beta from Bai's estimator at
    ``max_factors``. They assume that N and T are both large.

    Parameters
    ----------
    formula, data, entity, time
        As in :func:`select_structure`.
    criterion : str
        The one that decides: ``"regularized"`` (Bai and Ng, 2019), ``"icp1"``, ``"icp2"``,
        ``"icp3"`` (Bai and Ng, 2002), ``"eigenvalue_ratio"`` or ``"growth_ratio"`` (Ahn and
        Horenstein, 2013). The first standardises each entity, so it misses a constant factor.
    max_factors : int, optional
        The most to consider; by default 8, or half of N or T if that is less.
    gamma : float
        What the regularised criterion takes off each singular value.
    rng : int or Generator
        The seed of the search for beta.
    **model_options
        Arguments of :class:`InteractiveEffectsModel`, such as ``entity_effects``.

    Returns
    -------
    Selection
        With ``n_factors``, and a ``table`` of every criterion from 0 factors up. The ratios are
        best at their maximum and the others at their minimum.

    Examples
    --------
    >>> import panelsub as ps
    >>> panel = ps.simulation.setting1(dims=(2, 1), n_periods=50, loading_sd=0, rng=0)
    >>> ps.select_n_factors(panel.formula, panel.data, "entity", "time").n_factors
    3
    """
    model = _build(InteractiveEffectsModel, formula, data, entity, time, model_options)
    criterion = one_of(criterion, "criterion", factor_counts.CRITERIA)
    gamma = 0.0 if gamma == 0 else number_above(gamma, "gamma", 0)
    most = _most_factors(model, max_factors, "max_factors")
    with one_thread():
        estimate = _pooled_fit(model, most, generator(rng))
        resid = _net_outcome(estimate, model._data, fill=False)
        table = pd.DataFrame(factor_counts.factor_criteria(resid, most, gamma))
    table = table.rename_axis("n_factors")
    picks = {
        name: int(table[name].idxmax() if largest else table[name].idxmin())
        for name, largest in factor_counts.CRITERIA.items()
    }
    notes = ["Each criterion's choice: " + ", ".join(f"{k} {v}" for k, v in picks.items()) + "."]
    if picks[criterion] == most > 0:
        notes.append(
            f"The choice, {most}, is the most that was considered. Raise max_factors; in a short "
            "panel, where these criteria fail, use select_structure(..., n_groups=1)."
        )
        warn(notes[-1], SelectionWarning)
    return Selection(criterion, table, n_factors=picks[criterion], notes=tuple(notes))


def select_n_groups(
    formula: Any = None,
    data: Any = None,
    entity: Any = None,
    time: Any = None,
    *,
    n_factors: int | None = None,
    tau: float = 0.08,
    penalty: float | None = None,
    rng: Seed = 0,
    **model_options: Any,
) -> Selection:
    """Count the groups by low-rank representation, as in the paper's Section 6.1.

    This is unreliable under noise: prefer :func:`select_structure`.

    Parameters
    ----------
    formula, data, entity, time
        As in :func:`select_structure`.
    n_factors : int, optional
        Factors in the pooled fit that supplies beta; by default 8, or half of N or T.
    tau : float
        Singular values of the Laplacian below this count, softly, as groups.
    penalty : float, optional
        The weight on errors in the representation of the entities, each scaled to length 1.
        The default is ``2 / sqrt(N)``.
    rng : int or Generator
        The seed, also of the subsample of 1,000 entities that a larger panel is cut to.
    **model_options
        Arguments of :class:`InteractiveEffectsModel`.

    Returns
    -------
    Selection
        With ``n_groups``, and a ``table`` of the smallest singular values and what each counts.

    Examples
    --------
    >>> import panelsub as ps
    >>> panel = ps.simulation.setting1(dims=(1, 1), n_periods=30, loading_sd=0, rng=0)
    >>> ps.select_n_groups(panel.formula, panel.data, "entity", "time").n_groups
    2
    """
    model = _build(InteractiveEffectsModel, formula, data, entity, time, model_options)
    tau, draw, notes = number_above(tau, "tau", 0), generator(rng), []
    weight = None if penalty is None else number_above(penalty, "penalty", 0)
    with one_thread():
        estimate = _pooled_fit(model, _most_factors(model, n_factors, "n_factors"), draw)
        points = _net_outcome(estimate, model._data, fill=True)
        lengths = np.linalg.norm(points, axis=1)
        rows = np.flatnonzero(lengths > 1e-10 * lengths.max())
        if len(rows) < 2:
            raise StructureError("The regressors fit the outcome exactly, so there are no groups.")
        if len(rows) > low_rank.MAX_ENTITIES:
            notes.append(
                f"A subsample of {low_rank.MAX_ENTITIES:,} of {len(rows):,} entities was used."
            )
            rows = np.sort(draw.choice(rows, low_rank.MAX_ENTITIES, replace=False))
        unit = (points[rows] / lengths[rows, None]).T
        basis, codes, converged = low_rank.low_rank_representation(
            unit, weight or 2 / np.sqrt(len(rows))
        )
        spectrum = low_rank.laplacian_spectrum(basis, codes)
    if not converged:
        notes.append("The low-rank representation did not converge. Try another penalty.")
        warn(notes[-1], SelectionWarning)
    counts = low_rank.soft_counts(spectrum, tau)
    table = pd.DataFrame({"singular_value": spectrum, "count": counts}, range(1, len(counts) + 1))
    table = table.rename_axis("rank").head(max(10, np.count_nonzero(counts) + 1))
    n_groups = max(round(counts.sum()), 1)
    return Selection("low-rank representation", table, n_groups, notes=tuple(notes))


def _build(
    cls: type[Model], formula: Any, data: Any, entity: Any, time: Any, options: dict[str, Any]
) -> Model:
    if isinstance(formula, str):
        namespace = caller_namespace(2, options.pop("eval_env", None))
        return cls._from_formula(formula, data, entity, time, namespace, **options)
    endog, exog = options.pop("endog", formula), options.pop("exog", data)
    if endog is None:
        raise InputError("Give a formula and its data, or the arrays endog and exog.")
    return cls(endog, exog, **options)  # type: ignore[call-arg]


def _search(
    model: LeastSquaresModel,
    criterion: str,
    max_groups: Any,
    max_dim: Any,
    rng: Seed,
    n_jobs: Any,
    progress: Any,
) -> Selection:
    if model._spec.is_complete:
        raise InputError("n_groups and dims are both given, so there is nothing to choose.")
    most_groups = None if max_groups is None else whole_number(max_groups, "max_groups", 1)
    most_dims = None if max_dim is None else whole_number(max_dim, "max_dim", 0)
    runner = read_runner(n_jobs, progress)
    with one_thread():
        chosen = choose(
            model._data, model._spec, criterion, generator(rng), runner, most_groups, most_dims
        )
    for category, message in chosen.cautions:
        warn(message, category)
    return replace(chosen.selection, n_factors=chosen.spec.n_factors)


def _most_factors(model: LeastSquaresModel, given: Any, name: str) -> int:
    y, effects = model._data.y, model._spec.effects
    periods = int(np.median(np.count_nonzero(~np.isnan(y), axis=1))) - effects.entity
    if given is None:
        return min(MOST_FACTORS, min(periods, len(y) - effects.over_time) // 2)
    return whole_number(given, name, 0)


def _pooled_fit(model: LeastSquaresModel, rank: int, rng: np.random.Generator) -> GroupedEstimate:
    data, structure = model._data, Structure((rank,), None, model._spec.effects.pooled())
    check_capacity(data, structure, None, None)
    problem = identified_problem(data, structure.effects, None)
    controls = Controls(tol=1e-4, maxiter=100)
    return in_user_units(Linearisation(fitting.fit(problem, structure, controls, rng)[0]))


def _net_outcome(estimate: GroupedEstimate, data: PanelData, fill: bool) -> np.ndarray:
    """The outcome less regressors and additive effects; gaps hold NaN, or the factors' fit."""
    net = estimate.loadings @ estimate.factors[0].T + estimate.resid
    return net if fill else np.where(np.isnan(data.y), np.nan, net)
