"""However the outcome's past enters the model, its bias is corrected or pointed out."""

import numpy as np
import pytest
from pytest import approx

import panelsub as ps
from panelsub import exceptions as ex
from panelsub.panel import from_arrays


@pytest.fixture(scope="module")
def fit():
    data = ps.datasets.load_cigarettes().eval("y = log(sales) \n x = log(price)")
    data["past"] = data.groupby("state")["y"].shift()
    data["change"] = data["y"] - data["past"]

    def fit(formula, columns=None, **options):
        return ps.InteractiveEffectsModel.from_formula(
            formula, data.assign(**columns or {}), "state", "year", n_factors=1, entity_effects=True
        ).fit(**options)

    return fit


@pytest.mark.parametrize("stored", [lambda d: d.past.astype("float32"), lambda d: d.past.round(4)])
def test_a_lag_that_lost_digits_in_a_file(fit, stored):
    res, written = fit("y ~ past + x", {"past": stored}), fit("y ~ lag(y) + x")
    assert res.params.to_numpy() == approx(written.params.to_numpy(), abs=1e-4)
    assert res.long_run_effects().index.tolist() == ["x"]


@pytest.mark.parametrize(
    ("formula", "unit"),
    [("change ~ lag(y) + x", 1), ("diff(y) ~ past + x", 1), ("I(100 * change) ~ past + x", 100)],
)
def test_growth_regressions_made_by_hand(fit, formula, unit):
    written = fit("diff(y) ~ lag(y) + x")
    assert written.bias.iloc[0] < -0.04
    assert fit(formula).params.to_numpy() == approx(unit * written.params.to_numpy())


@pytest.mark.parametrize("formula", ["y ~ I(100 * past - 400) + x", "y ~ lag(100 * past) + x"])
def test_a_lag_in_other_units(fit, formula):
    assert fit(formula).params.equals(fit(formula, predetermined=True).params)


def recognised(y, x):
    return from_arrays(y, x).outcome_terms


@pytest.mark.parametrize("n_periods", [3, 4, 12])
def test_the_initial_value_is_not_a_lag(rng, n_periods):
    y = rng.normal(size=(100, n_periods))
    assert recognised(y, np.broadcast_to(y[:, :1], y.shape)) == []


def test_a_dummy_is_not_a_distant_lag_of_an_outcome_that_starts_small(rng):
    y = rng.uniform(0, 1000, (100, 30))
    y[:, :2] = rng.poisson(1, (100, 2))
    assert recognised(y, np.arange(30) >= rng.integers(5, 40, (100, 1))) == []


def test_dummies_do_not_match_a_binary_outcome_by_chance(rng):
    for _ in range(50):
        first, last = np.sort(rng.integers(20, size=(2, 100, 1)), axis=0)
        present = (first <= np.arange(20)) & (np.arange(20) <= last)
        y = np.where(present, rng.integers(2, size=present.shape), np.nan)
        assert recognised(y, rng.integers(2, size=(*y.shape, 5))) == []


def test_one_huge_value_hides_no_difference(rng):
    y, x = rng.normal(size=(2, 40, 10))
    y[3, 4] = x[3, 5] = 999_999_999
    assert recognised(y, x) == []


def test_a_shared_deflator_is_not_the_outcomes_past(fit):
    res = fit("np.log(sales / pop) ~ diff(np.log(pop)) + x")
    assert "dynamic" not in str(res.summary())
    assert "dynamic" in str(fit("np.log(sales / pop) ~ lag(np.log(sales)) + x").summary())


def test_a_smooth_regressor_is_not_the_outcomes_past(rng):
    x = np.outer(rng.normal(size=40), 1.1 ** np.arange(12))
    y = x + rng.normal(0, 1e-4, x.shape)
    res = ps.InteractiveEffectsModel(y, x, n_factors=0, entity_effects=True).fit()
    assert res.warnings == [] and res.bias["x1"] == 0


def test_feedback_that_cannot_be_recognised_is_pointed_out(fit):
    formula = "y ~ I(np.exp(past)) + x"
    with pytest.warns(ex.FeedbackWarning, match=r"exp\(past\).*predetermined=True"):
        fit(formula)
    for decided in True, False:
        assert "past errors" not in " ".join(fit(formula, predetermined=decided).warnings)


def test_a_variable_at_several_lags_gets_its_total_effect(fit):
    effects = fit("y ~ lag(y) + x + lag(x)").long_run_effects()
    assert effects.index.tolist() == ["x", "lag(x)", "x + lag(x)"]
    # In this form of the same model, x's coefficient is the sum of the two.
    total = fit("y ~ lag(y) + x + diff(x)").long_run_effects()
    assert total.index.tolist() == ["x"]
    assert effects.loc["x + lag(x)"].to_numpy() == approx(total.loc["x"].to_numpy(), rel=1e-5)


def test_an_uncorrected_dynamic_fit_says_that_it_is_biased(fit):
    assert "biases these uncorrected" in str(fit("y ~ lag(y) + x", bias_correction=None).summary())
    assert "biases these uncorrected" not in str(fit("y ~ x", bias_correction=None).summary())
