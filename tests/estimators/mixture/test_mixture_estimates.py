"""The likelihood's estimates against other libraries, brute force and a known truth."""

import numpy as np
import pytest
import statsmodels.api as sm
from pytest import approx
from scipy import stats
from short_panels import dynamic, fit, static
from statsmodels.multivariate.factor import Factor

import panelsub as ps
from panelsub._running import Runner
from panelsub.likelihood import fitting
from panelsub.likelihood.inference import influence
from panelsub.likelihood.inference.gaps import unaccounted_lags
from panelsub.likelihood.search.error_choice import serial_statistic
from panelsub.numerics.dynamics import Dynamics
from panelsub.numerics.panel import Panel
from panelsub.numerics.search import Controls
from panelsub.numerics.structure import Structure

DEMOCRACY = (
    "democracy ~ lag(democracy) + lag(log_gdp)",
    ps.datasets.load_income_democracy(),
    "country",
    "year",
)
ONE = {"n_groups": 1, "dims": 1}


@pytest.mark.parametrize("dims", [1, 2])
def test_one_group_without_regressors_is_factor_analysis(dims):
    rng = np.random.default_rng(dims)
    y = rng.normal(size=(400, dims)) @ rng.normal(size=(dims, 7)) + rng.normal(size=7)
    y += rng.normal(size=y.shape) * rng.uniform(0.5, 1.5, 7)
    res = fit(y, n_groups=1, dims=dims, time_effects=True, errors="white")
    theirs = Factor(y, dims, method="ml").fit(maxiter=1000, opt={"gtol": 1e-7})
    assert res.error_variances[1].to_numpy() / y.var(axis=0) == approx(theirs.uniqueness, abs=1e-4)
    covariance = theirs.fitted_cov * np.outer(y.std(axis=0), y.std(axis=0))
    assert res.llf == approx(stats.multivariate_normal(y.mean(axis=0), covariance).logpdf(y).sum())
    n_parameters = 7 + 7 + 7 * dims - dims * (dims - 1) // 2
    assert res.aic == approx(2 * n_parameters - 2 * res.llf)
    assert res.bic == approx(np.log(400) * n_parameters - 2 * res.llf)
    scores = np.linalg.solve(covariance, (y - y.mean(axis=0)).T).T * theirs.uniqueness * y.var(0)
    assert res.resid.to_numpy() == approx(scores.ravel(), abs=1e-3)


def test_without_factors_it_is_weighted_least_squares_with_each_periods_variance():
    y, x = static(size=300)
    weights = np.random.default_rng(0).uniform(0.5, 2, y.shape)
    res = fit(y, x, n_groups=1, dims=0, errors="white", weights=weights)
    squares = weights * (y - res.params.iloc[0] * x) ** 2
    variances = squares.sum(axis=0) / weights.mean(axis=1).sum()
    assert res.error_variances[1].to_numpy() == approx(variances, rel=1e-5)
    theirs = sm.WLS(y.ravel(), x.ravel(), (weights / variances).ravel())
    assert res.params.to_numpy() == approx(theirs.fit().params, rel=1e-6)


def test_the_sandwich_is_close_to_the_jackknife_with_few_entities():
    y, x = static(size=25)
    options = {"n_groups": 1, "dims": 0, "entity_effects": True, "errors": "ar1"}
    res = fit(y, x, **options)
    once = {"n_starts": 1}
    left_out = [fit(np.delete(y, i, 0), np.delete(x, i, 0), once, **options) for i in range(25)]
    moves = [other.params - res.params for other in left_out]
    assert res.bse.to_numpy() == approx(np.linalg.norm(moves, axis=0), rel=0.06)


def test_it_removes_the_bias_of_least_squares_and_finds_the_groups():
    y, x, groups = dynamic(size=400, periods=5, persistence=0.8)
    res = fit(y, x, n_groups=3, dims=1)
    squares = ps.PanelSubspaceModel(y, x, n_groups=3, dims=1).fit(n_starts=20)
    assert (abs(res.params - [0.5, 1]) < 2.5 * res.bse).all()
    assert abs(squares.params_uncorrected.iloc[0] - 0.5) > 4 * res.bse.iloc[0]
    assert res.errors == "white" and res.error_variances.to_numpy() == approx(1, abs=0.15)
    # The probabilities mean what they say.
    right = sum(np.bincount(groups[res.groups == j]).max() for j in (1, 2, 3)) / len(y)
    assert res.group_probabilities.max(axis=1).mean() == approx(right, abs=0.03)


def test_it_recognises_moving_average_errors_beside_a_lagged_outcome():
    y, x, _ = dynamic(size=300, ma=0.4)
    res = fit(y, x, n_groups=3, dims=1)
    assert res.errors == "ma1" and res.error_params["ma1"] == approx(0.4, abs=0.06)
    assert res.params.iloc[0] == approx(0.5, abs=0.03)
    assert fit(y, x, n_groups=3, dims=1, errors="white").params.iloc[0] > 0.55


def test_it_recognises_autoregressive_errors_and_group_variances():
    res = fit(*static(size=400, ar=0.7), **ONE)
    assert res.errors == "ar1" and res.error_params["ar1"] == approx(0.7, abs=0.07)
    res = fit(*dynamic(deviations=(0.5, 1, 1.5))[:2], n_groups=3, dims=1)
    assert np.sort(res.error_variances.mean() ** 0.5) == approx([0.5, 1, 1.5], rel=0.12)


def test_t_tails_find_their_degrees_of_freedom():
    rng = np.random.default_rng(0)
    paths = rng.normal(size=(800, 1)) * rng.normal(size=6) + rng.normal(size=(800, 6))
    x = rng.normal(size=paths.shape)
    res = fit(x + paths / np.sqrt(rng.chisquare(4, (800, 1)) / 4), x, **ONE, tails="t")
    assert res.error_params["df"] == approx(4, abs=0.7)
    assert res.params.iloc[0] == approx(1, abs=0.05)


def test_unequal_dimensions_go_to_the_right_groups():
    panel = ps.simulation.setting1((1, 2), group_size=(90, 50), loading_sd=0, rng=0)
    res = panel.model(ps.PanelMixtureModel, dims=(2, 1)).fit()
    assert res.dims == (1, 2) and (res.groups == panel.groups).mean() > 0.95
    given = panel.model(ps.PanelMixtureModel, dims={1: 1, 2: 2}, groups="group").fit()
    assert (given.groups == panel.groups).all()
    assert given.params.to_numpy() == approx(panel.params.to_numpy(), abs=0.02)
    assert (given.classify(panel.data) == panel.groups).mean() > 0.95


def test_two_lags_with_entity_and_time_effects():
    rng = np.random.default_rng(0)
    levels = rng.normal(size=(1500, 1))
    x = levels + rng.normal(size=(1500, 30))
    y = x + levels + rng.normal(size=30) + rng.normal(size=x.shape)
    for t in range(2, 30):
        y[:, t] += 0.5 * y[:, t - 1] + 0.2 * y[:, t - 2]
    exog = np.dstack([y[:, -6:-1], y[:, -7:-2], x[:, -5:]])
    res = fit(y[:, -5:], exog, n_groups=1, dims=0, entity_effects=True, time_effects=True)
    assert (abs(res.params - [0.5, 0.2, 1]) < 3 * res.bse).all() and res.bse.max() < 0.025


@pytest.mark.parametrize("gaps", [False, True])
def test_static_effects_absorb_any_constants(gaps):
    y, x = static()
    rng = np.random.default_rng(1)
    y[rng.random(y.shape) < 0.05 * gaps] = np.nan
    options = {**ONE, "entity_effects": True, "time_effects": True}
    res = fit(y, x, **options)
    y_shift, x_shift = 30 * (rng.normal(size=(2, 80, 1)) + rng.normal(size=(2, 1, 6)))
    moved = fit(y + y_shift, x + x_shift, **options)
    assert moved.params.to_numpy() == approx(res.params.to_numpy(), rel=1e-5)
    assert moved.llf == approx(res.llf)
    assert moved.resid.to_numpy() == approx(res.resid.to_numpy(), abs=1e-4)


def test_the_correction_for_gaps_removes_their_bias():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(4000, 1)) + rng.normal(size=(4000, 30))
    for t in range(1, 30):
        y[:, t] += 0.5 * y[:, t - 1]
    y[:, -6:-1][rng.random((4000, 5)) < 0.15] = np.nan
    options = {"n_groups": 1, "dims": 0, "entity_effects": True, "errors": "white"}
    res = fit(y[:, -7:], y[:, -8:-1], **options)
    assert abs(res.params.iloc[0] - 0.5) < 2 * res.bse.iloc[0]
    assert abs(res.params_uncorrected.iloc[0] - 0.5) > 4 * res.bse.iloc[0]
    assert res.bias_correction == "analytic" and "corrected for the gaps" in str(res.summary())


def test_lags_are_fully_accounted_for_until_the_first_gap():
    y = np.random.default_rng(0).normal(size=(3, 9))
    y[1, 4], y[2, :3] = np.nan, np.nan
    x = np.array([y[:, 1:-1], y[:, :-2]])
    outcome = np.where(np.isnan(x).any(axis=0), np.nan, y[:, 2:])
    panel = Panel(outcome, x, dynamics=Dynamics.of_lags(len(x), {0: 1, 1: 2}))
    touched = np.abs(unaccounted_lags(panel, np.array([0.5, 0.2]))) > 1e-12
    assert np.argwhere(touched.all(axis=0)).tolist() == [[1, 5], [1, 6]] and touched.sum() == 4


def test_large_panels_take_shortcuts_to_the_same_answer(monkeypatch):
    y, x, _ = dynamic(size=250)
    whole = fit(y, x, n_groups=3, dims=1)
    monkeypatch.setattr(fitting, "_SEARCH_ENTITIES", 300)
    monkeypatch.setattr(influence, "MOST_JACKKNIFED_ENTITIES", 300)
    quick = fit(y, x, n_groups=3, dims=1)
    assert "subsample" in str(quick.summary())
    assert quick.params.to_numpy() == approx(whole.params.to_numpy(), abs=1e-5)
    assert quick.bse.to_numpy() == approx(whole.bse.to_numpy(), rel=0.03)
    assert quick.test_exogeneity().pvalue == approx(whole.test_exogeneity().pvalue, abs=0.01)


@pytest.mark.parametrize(("noise", "level"), [(1e-3, 0), (1, 1e3)])
def test_precise_data_and_large_levels_are_no_trouble(noise, level):
    rng = np.random.default_rng(0)
    common = rng.normal(1, 1, (80, 1)) * rng.normal(size=6)
    x = level + common + rng.normal(size=common.shape)
    res = fit(2 * x + common + noise * rng.normal(size=x.shape), x, **ONE)
    assert abs(res.params.iloc[0] - 2) < 3 * res.bse.iloc[0] < 0.3 * noise and res.converged


@pytest.mark.parametrize("n_groups", [1, 3])
def test_seeds_agree_on_the_democracy_panel(n_groups):
    model = ps.PanelMixtureModel.from_formula(*DEMOCRACY, n_groups=n_groups, dims=1)
    assert model.fit(rng=1).llf == approx(model.fit(rng=2).llf, abs=1e-3)


def test_the_search_leaves_the_basin_of_least_squares():
    """With two groups most starts stop at 225.8. The top is a ridge of maxima at about 263."""
    res = ps.PanelMixtureModel.from_formula(*DEMOCRACY, n_groups=2, dims=1).fit(rng=1)
    assert res.llf > 261


def test_outliers_do_not_pass_for_a_noisy_group():
    res = fit(*dynamic(df=3)[:2], n_groups=3, dims=1, errors="white")
    assert res.error_variances.nunique(axis=1).max() == 1


def test_outliers_do_not_get_a_group_of_their_own():
    y, x, _ = dynamic(1, size=60, persistence=0.5, df=3)
    res = fit(y, x, n_groups=3, dims=1, errors="white", group_variances=False)
    assert any("outlying entities" in message for message in res.warnings)
    assert res.groups.value_counts().min() > 40


def test_weak_serial_correlation_does_not_leave_the_lag_wrong_with_confidence():
    covered = {"auto": 0, "white": 0}
    for seed in range(10):
        y, x, _ = dynamic(seed, ma=0.15, persistence=0.5)
        for errors in covered:
            lower, upper = np.asarray(fit(y, x, n_groups=3, dims=1, errors=errors).conf_int())[0]
            covered[errors] += lower < 0.5 < upper
    assert covered["auto"] >= 8 and covered["white"] <= 5


def test_white_errors_that_were_chosen_have_intervals_no_narrower_than_given_ones():
    ratios = []
    for seed in range(8):
        y, x, _ = dynamic(seed)
        chosen, given = (fit(y, x, n_groups=3, dims=1, errors=e) for e in ("auto", "white"))
        assert chosen.errors == "white"
        assert chosen.params.to_numpy() == approx(given.params.to_numpy(), abs=1e-4)
        ratios.append(chosen.bse.iloc[0] / given.bse.iloc[0])
    assert min(ratios) == approx(1, abs=1e-3) and 1 < np.mean(ratios) < 1.25


def test_walds_statistic_for_serial_correlation_has_its_nominal_size():
    """Entities differ in their variances, which nearly triples the model's own statistic."""
    statistics = []
    for seed in range(60):
        rng = np.random.default_rng(seed)
        y = rng.normal(size=(200, 20)) * rng.lognormal(0, 0.5, (200, 1))
        x = rng.normal(size=y.shape)
        for t in range(1, 20):
            y[:, t] += 0.5 * y[:, t - 1] + x[:, t]
        panel = Panel(
            y[:, -6:], np.array([y[:, -7:-1], x[:, -6:]]), dynamics=Dynamics.of_lags(2, {0: 1})
        )
        model = Structure((0,)), fitting.Assumptions("ma1"), Controls(n_starts=1)
        found = fitting.fit(panel, *model, rng, Runner()).finished(Controls())
        statistics.append(serial_statistic(found[1]))
    assert np.mean(statistics) == approx(1, abs=0.35)


def test_seeds_that_reach_one_maximum_report_one_standard_error():
    # Here the climb under MA(1) errors crosses a plateau, where stopping halves the error.
    model = ps.PanelMixtureModel.from_formula(*DEMOCRACY, n_groups=3, dims=1)
    first, *others = (model.fit(rng=seed) for seed in range(6))
    for other in others:
        assert other.llf == approx(first.llf, abs=1e-3)
        assert other.bse.to_numpy() == approx(first.bse.to_numpy(), rel=0.02)
