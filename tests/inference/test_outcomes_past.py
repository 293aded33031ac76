"""However the outcome's past enters the model, its bias is corrected or pointed out."""

import numpy as np
import pytest
from pytest import approx

import panelsub as ps
from panelsub import exceptions as ex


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


def test_a_lag_in_other_units(fit):
    formula = "y ~ I(100 * past - 400) + x"
    assert fit(formula).params.equals(fit(formula, predetermined=True).params)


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
    total = fit("y ~ lag(y) + x + diff(x)").long_run_effects().loc["x"]
    assert effects.loc["x + lag(x)"].to_numpy() == approx(total.to_numpy(), rel=1e-5)


def test_an_uncorrected_dynamic_fit_says_that_it_is_biased(fit):
    assert "biases these uncorrected" in str(fit("y ~ lag(y) + x", bias_correction=None).summary())
    assert "biases these uncorrected" not in str(fit("y ~ x", bias_correction=None).summary())
