"""The warning that a conclusion rests on a regressor's arbitrary zero."""

import numpy as np
import pytest
from pytest import approx

import panelsub as ps
from panelsub.core import cautions
from panelsub.exceptions import ArbitraryZeroWarning
from panelsub.inference.origin import with_intercept

N, T = 80, 8


def message(res):
    return "".join(text for kind, text in res._record.warnings if kind == "ArbitraryZeroWarning")


def panel(rng, slope, intercept, mean):
    x = rng.normal(mean, 1, (N, T, 1))
    common = rng.normal(size=(N, 1)) * rng.normal(size=T)
    return intercept + slope * x[..., 0] + common + rng.normal(size=(N, T)), x


def least_squares(y, x, **effects):
    return ps.InteractiveEffectsModel(y, x, n_factors=1, **effects).fit(cov_type="cluster")


def likelihood(y, x, **effects):
    return ps.PanelMixtureModel(y, x, n_groups=1, dims=1, errors="white", **effects).fit(n_starts=1)


def test_income_in_log_dollars_is_warned_of_and_in_log_thousands_is_not(democracy):
    formula, data, *index = democracy
    with pytest.warns(ArbitraryZeroWarning, match=r"The precision of lag\(log_gdp\) rests"):
        ps.PanelSubspaceModel.from_formula(*democracy, n_groups=3, dims=1).fit()
    data = data.assign(log_gdp=data["log_gdp"] - np.log(1000))
    model = ps.PanelSubspaceModel.from_formula(formula, data, *index, n_groups=3, dims=1)
    assert not message(model.fit())


@pytest.mark.parametrize("fit", [least_squares, likelihood])
def test_one_step_comes_near_the_fit_with_an_intercept(fit, rng, monkeypatch):
    steps = []

    def recorded(*arguments):
        steps.append(with_intercept(*arguments))
        return steps[-1]

    monkeypatch.setattr(cautions, "with_intercept", recorded)
    y, x = panel(rng, 0.0, 1.0, 8.0)
    res, free = fit(y, x), fit(y, np.dstack([x, np.ones((N, T))]))
    ((change, growth),) = steps
    assert change[0] == approx(free.params.iloc[0] - res.params.iloc[0], rel=0.2)
    assert np.sqrt(growth[0]) == approx(free.bse.iloc[0] / res.bse.iloc[0], rel=0.25)
    assert message(res) and not message(free)
    assert not message(fit(y, x, time_effects=True))
    assert not message(fit(y, x, entity_effects=True))


@pytest.mark.parametrize("fit", [least_squares, likelihood])
def test_a_slope_that_owes_little_to_the_zero_is_not_warned_of(fit, rng):
    assert not message(fit(*panel(rng, 1.0, 0.0, 0.5)))


def test_only_a_significant_slope_is_warned_of(rng):
    fits = [least_squares(*panel(rng, slope, 0.0, 8.0)) for slope in [0, 0, 0, 0, 1]]
    significant = [res.pvalues.iloc[0] < 0.05 for res in fits]
    assert [bool(message(res)) for res in fits] == significant and not all(significant)


def test_a_slope_that_an_omitted_intercept_moves_far_is_warned_of(rng):
    y, x = panel(rng, 1.0, 0.7, 0.7)
    y += 3 * rng.normal(size=(N, 1)) * rng.normal(size=T)
    res = ps.InteractiveEffectsModel(y, x, n_factors=2).fit()
    assert message(res).startswith("The estimate of x1 rests")


def test_each_groups_slope_gets_an_intercept_of_its_own(rng):
    y, x = panel(rng, 0.0, 0.0, 8.0)
    groups = 1 + (np.arange(N) >= 50)
    y[50:] += 2.0
    res = ps.PanelSubspaceModel(y, x, dims=1, groups=groups, group_slopes=True).fit()
    assert " of x1[group 2] rests" in message(res)
