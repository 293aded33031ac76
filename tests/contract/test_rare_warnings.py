"""A panel that provokes each of the warnings which no estimator's own tests meet."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import panelsub as ps
from panelsub import exceptions as ex
from panelsub.numerics.search import Controls
from panelsub.subspace.search import fitting

BOTH = {"entity_effects": True, "time_effects": True}
HALVES = np.arange(40) % 2


def noise(rng, n_entities=40, n_periods=8):
    return rng.normal(size=(2, n_entities, n_periods))


def lagged(y, **columns):
    entity, time = np.indices(y.shape)
    columns = {"y": y, "entity": entity, "time": time, **columns}
    frame = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    return "y ~ lag(y)", frame, "entity", "time"


def test_time_effects_that_run_away(rng):
    x, errors = noise(rng)
    # The groups share their factor, so no finite time effects can give each a path of its own.
    common = np.outer(rng.normal(size=40), rng.normal(size=8))
    y = x + 3 * common + rng.normal(size=(2, 8))[HALVES] + 0.01 * errors
    with pytest.warns(ex.RunawayInterceptWarning, match="The time effects ran away"):
        ps.PanelSubspaceModel(y, x, dims=1, groups=HALVES, time_effects=True).fit()


def test_a_group_that_is_fitted_exactly(rng):
    x, y = noise(rng)
    y[0] *= 50
    with pytest.warns(ex.OverfitWarning, match="Group 2 has so few members"):
        ps.GroupedEffectsModel(y, x, n_groups=2).fit(n_starts=8)


def test_a_bias_that_was_not_corrected(rng):
    panel = lagged(noise(rng, 200, 30)[0])
    model = ps.InteractiveEffectsModel.from_formula(*panel, n_factors=0, **BOTH)
    with pytest.warns(ex.LargeCorrectionWarning, match="which was not corrected"):
        model.fit(bias_correction=None)


def test_serial_correlation_beside_a_lagged_outcome(rng):
    x, shocks = noise(rng, 150, 31).cumsum(axis=2)
    _, *panel = lagged(x + shocks + rng.normal(size=x.shape), x=x)
    model = ps.InteractiveEffectsModel.from_formula("y ~ lag(y) + x", *panel, n_factors=0, **BOTH)
    with pytest.warns(ex.SerialCorrelationWarning, match="whatever the covariance"):
        model.fit(cov_type="cluster")


def test_groups_that_were_chosen_for_their_slopes(rng):
    x, y = noise(rng, 100)
    with pytest.warns(ex.UncertainGroupsWarning, match="partly chosen for their slopes"):
        ps.PanelSubspaceModel(y, x, n_groups=2, dims=0, group_slopes=True).fit(n_starts=8)


def test_driscoll_and_kraay_with_few_periods(rng):
    with pytest.warns(ex.FewClustersWarning, match="rest on the periods, and 8 are too few"):
        ps.InteractiveEffectsModel(*noise(rng), n_factors=0, **BOTH).fit(cov_type="driscoll-kraay")


def test_a_jackknife_that_does_not_converge(rng):
    model = ps.InteractiveEffectsModel(*noise(rng, 40, 16), n_factors=2)
    with pytest.warns(ex.ConvergenceWarning, match="A half of the jackknife"):
        model.fit(bias_correction="jackknife", maxiter=1, n_starts=1)


def test_many_entities_that_never_vary(rng):
    x, y = noise(rng)
    y[:10] = 1.0
    with pytest.warns(ex.SelectionWarning, match="10 of 40 entities never vary"):
        ps.InteractiveEffectsModel(y, x, time_effects=True).fit()


def test_a_cce_jackknife_on_short_halves(rng):
    model = ps.CommonCorrelatedEffectsModel.from_formula(*lagged(noise(rng, 40, 21)[0]))
    with pytest.warns(ex.ShortPanelWarning, match="halves of the panel are too short"):
        model.fit(bias_correction="jackknife")


def test_more_slopes_than_the_most_groups(rng):
    x, errors = noise(rng, 60, 100)
    y = (np.arange(60)[:, None] % 12) * x + 0.1 * errors
    with pytest.warns(ex.SelectionWarning, match="the most that are tried"):
        ps.ClassifierLassoModel(y, x, penalty=1.0).fit()


def test_a_likelihood_with_many_parameters_and_a_tiny_group(rng):
    x, y = noise(rng, 14, 8)
    y[:3] += 9 * rng.normal(size=8)
    model = ps.PanelMixtureModel(y, x, n_groups=2, dims=2, errors="white")
    messages = " ".join(model.fit(n_starts=2).warnings)
    assert "parameters for 112 observations" in messages and "too few for its factors" in messages


def test_a_group_whose_variance_is_at_its_floor(rng):
    x, errors = noise(rng)
    y = x + errors * np.where(HALVES, 1, 0.01)[:, None]
    model = ps.PanelMixtureModel(y, x, dims=0, groups=HALVES, errors="white", group_variances=True)
    with pytest.warns(ex.OverfitWarning, match="One group's error variance is at its floor"):
        model.fit()


def test_a_covariate_of_a_treatment_that_rests_on_one_entity(rng):
    x, y = noise(rng)
    entity, time = np.indices(y.shape)
    _, *panel = lagged(y, law=1.0 * (entity < 9) * (time > 4), x=x * (entity == 30))
    with pytest.warns(ex.FewClustersWarning, match="slope on x rests on one cluster"):
        ps.TreatmentEffectModel.from_formula("y ~ law + x", *panel, n_groups=1).fit()


def factor_gmm(seed):
    rng = np.random.default_rng(seed)
    y = rng.normal(size=(300, 7)) + np.outer(rng.normal(1, 1, 300), rng.normal(size=7))
    for t in range(1, 7):
        y[:, t] += 0.5 * y[:, t - 1]
    return ps.PanelGMMModel(y[:, 1:], y[:, :-1], n_factors=1)


def test_other_factors_that_fit_the_moments_as_well():
    with pytest.warns(ex.RivalSolutionWarning, match="Other factors fit the moments"):
        factor_gmm(19).fit()


def test_a_gmm_search_that_is_cut_short(monkeypatch):
    monkeypatch.setattr("panelsub.estimators.gmm.search._MAX_STEPS", 1)
    with pytest.warns(ex.ConvergenceWarning, match="search for the factors"):
        assert not factor_gmm(0).fit().converged


def test_a_treatment_fit_that_is_cut_short(rng, monkeypatch):
    monkeypatch.setattr(
        "panelsub.estimators.treatment.least_squares.Controls",
        lambda *_, **__: Controls(maxiter=1, tol=0),
    )
    x, errors = noise(rng)
    law = np.outer(np.arange(40) < 8, np.arange(8) > 5)
    model = ps.TreatmentEffectModel(x + errors, np.dstack([law, x]), n_groups=2, dims=2)
    with pytest.warns(ex.ConvergenceWarning, match="on the controls did not converge"):
        model.fit("least_squares")


@pytest.mark.parametrize("count", [1, 2])
def test_a_best_minimum_that_only_one_start_reached(count, rng, monkeypatch):
    search = fitting.fit

    def with_a_distant_runner_up(*arguments, **options):
        solution, report = search(*arguments, **options)
        ssr, params = report.ssr[0] * np.array([1, 2]), report.params[[0, 0]] + [[0], [1]]
        return solution, replace(report, ssr=ssr, params=params, counts=np.array([count, 9]))

    monkeypatch.setattr(fitting, "fit", with_a_distant_runner_up)
    x, errors = noise(rng)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ex.ConvergenceWarning)
        res = ps.InteractiveEffectsModel(x + errors, x, n_factors=1).fit(n_starts=10)
    assert any("Only one of 10 starts" in message for message in res.warnings) == (count == 1)
