"""The array code against general-purpose optimisers and brute force."""

from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from pytest import approx
from scipy.optimize import minimize

import panelsub as ps
from panelsub.core.record import arrays_of
from panelsub.estimators.classifier_lasso.inference import projected_regressors
from panelsub.estimators.classifier_lasso.moments import Within, with_own_slopes
from panelsub.estimators.classifier_lasso.penalised import Losses, best_centre
from panelsub.estimators.classifier_lasso.ungrouped import with_common_slopes
from panelsub.numerics.estimate import GroupedEstimate
from panelsub.numerics.panel import Panel


def test_one_step_reaches_the_minimum_of_its_convex_problem(rng):
    n_entities, n_periods = 7, 9
    x = rng.normal(size=(2, n_entities, n_periods)) * [[[1.0]], [[3.0]]]
    y = np.einsum("na,ant->nt", rng.normal(size=(n_entities, 2)), x) + rng.normal(size=x.shape[1:])
    within = Within.of(Panel(y, x))
    thresholds = rng.uniform(0.05, 1.5, n_entities)

    def objective(values, smoothing=0.0):
        centre, slopes = values[:2], values[2:].reshape(-1, 2)
        resid = within.values[0] - np.einsum("na,ant->nt", slopes, within.values[1:])
        distances = np.sqrt(((slopes - centre) ** 2).sum(axis=1) + smoothing**2)
        return (resid**2).sum() / n_periods + thresholds @ distances

    losses = Losses(with_own_slopes(within, 0))
    centre, shrunk = best_centre(losses, np.zeros((1, 2)), thresholds[None])
    ours = np.r_[centre[0], (centre + shrunk.offsets()[0]).ravel()]
    theirs = np.zeros(len(ours))
    for smoothing in 1e-1, 1e-2, 1e-3, 1e-4:
        theirs = minimize(objective, theirs, (smoothing,)).x
    assert objective(ours) <= objective(theirs)
    assert ours == approx(theirs, abs=2e-3)
    assert 0 < (shrunk.distance == 0).sum() < n_entities


def test_the_projection_is_exact_in_a_rotating_panel(rng):
    """Entities overlap little, so projecting off each side in turn would take very many rounds."""
    n_entities, n_periods = 48, 20
    since_entry = np.arange(n_periods) - np.arange(n_entities)[:, None] % 16
    observed = (since_entry >= 0) & (since_entry < 5)
    y, x = np.where(observed, rng.normal(size=(2, *observed.shape)), np.nan)
    factors, loadings = rng.normal(size=(n_periods, 2)), rng.normal(size=(n_entities, 2))
    estimate = GroupedEstimate(
        params=np.zeros((1, 1)),
        resid=y,
        labels=np.zeros(n_entities, dtype=int),
        factors=factors[None],
        loadings=loadings,
        entity_effects=np.zeros(n_entities),
        time_effects=np.zeros((1, n_periods)),
        determined=np.ones((1, n_periods), dtype=bool),
    )
    within = Within.of(Panel(y, x[None]))
    by_entity = np.kron(np.eye(n_entities), np.c_[factors, np.ones(n_periods)])
    design = np.hstack([by_entity, np.kron(loadings, np.eye(n_periods))])[observed.ravel()]
    values = within.values[1][observed]
    expected = values - design @ np.linalg.lstsq(design, values, rcond=1e-10)[0]
    assert projected_regressors(within, estimate)[0][observed] == approx(expected, abs=1e-6)


@pytest.mark.filterwarnings("ignore")
def test_common_slopes_reach_the_lower_minimum_if_either_start_leads_there(rng):
    """On Grunfeld's firms, Bai's objective has a second minimum that is 76% higher."""
    data = ("invest ~ value + capital", sm.datasets.grunfeld.load_pandas().data, "firm", "year")
    bai = ps.InteractiveEffectsModel.from_formula(*data, n_factors=1, entity_effects=True).fit()
    lower, higher = bai.solutions[["value", "capital"]].to_numpy()[:2]
    lasso = ps.ClassifierLassoModel.from_formula(*data, n_groups=2, n_factors=1).fit()
    misleading_factors = lasso._record.estimate
    misleading_slopes = replace(bai._record.estimate, params=higher[None])
    for estimate in misleading_factors, misleading_slopes:
        fit = with_common_slopes(arrays_of(bai._data), estimate, rng)
        assert fit.slopes[0] == approx(lower, abs=1e-3)


@pytest.mark.filterwarnings("ignore")
def test_without_factors_the_common_slopes_are_those_of_entity_dummies(arrays, rng):
    y, x = arrays
    res = ps.ClassifierLassoModel(y, x, n_groups=2).fit()
    dummies = np.eye(len(y)).repeat(y.shape[1], axis=0)
    expected = sm.OLS(y.ravel(), np.c_[x.reshape(-1, 2), dummies]).fit().params[:2]
    fit = with_common_slopes(arrays_of(res._data), res._record.estimate, rng)
    assert fit.slopes[0] == approx(expected)
