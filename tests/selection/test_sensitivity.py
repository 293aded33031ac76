import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from pytest import approx

import panelsub as ps


@pytest.fixture(scope="module")
def cigarettes():
    return ps.datasets.load_cigarettes().query("year >= year.max() - 9")


@pytest.fixture(scope="module")
def model(cigarettes):
    return ps.InteractiveEffectsModel.from_formula(
        "sales ~ price", cigarettes, "state", "year", entity_effects=True
    )


@pytest.fixture(scope="module")
def compared(model):
    return model.sensitivity(0.1)


def test_each_row_is_the_fit_that_it_names(compared, model, cigarettes):
    table = compared.table.set_index("structure")
    own = model.fit(cov_type="auto")
    assert table["standing"].iloc[0] == "chosen"
    assert table[["lower", "upper"]].iloc[0].tolist() == approx(own.conf_int(0.1).iloc[0].tolist())
    for name, n_factors in [("no factors", 0), ("1 factor", 1), ("2 factors", 2), ("3 factors", 3)]:
        assert compared.results[name].n_factors == n_factors
        assert table.loc[name, "estimate"] == compared.results[name].params["price"]
    dummies = smf.ols("sales ~ price + C(state) + C(year)", cigarettes).fit()
    assert table.loc["two-way effects", "estimate"] == approx(dummies.params["price"])


def test_every_plausible_structure_is_shown(compared, model):
    scored = model.fit().selection
    shown = compared.table.query("standing in ['chosen', 'plausible']")["structure"]
    assert {compared.results[name].dims for name in shown} == set(scored.query("behind < 2").dims)


def test_the_plot_and_the_text_show_the_table(compared):
    (axes,) = compared.plot().axes
    bars = [line.get_xdata() for line in axes.lines if line.get_linewidth() == 1.5][::2]
    assert np.array(bars) == approx(compared.table[["lower", "upper"]].to_numpy())
    assert axes.get_yticklabels()[-1].get_text() == "two-way effects: not scored"
    assert "[0.05" in repr(compared) and "two-way effects" in compared._repr_html_()


def test_a_given_structure_is_set_beside_the_better_one(small):
    model = small.model(n_groups=2, dims=1)
    before = model.fit().params
    table = model.sensitivity(cov_type="cluster").table.drop_duplicates("structure")
    standings = dict(zip(table["structure"], table["standing"], strict=True))
    assert standings["2 groups, dims (1, 1)"] == "given"
    assert standings["2 groups, dims (2, 1)"] == "plausible"
    assert standings["1 factor"] == "predicts worse"
    pd.testing.assert_series_equal(model.fit().params, before)


def test_two_way_effects_do_without_what_they_absorb(small):
    data = small.data.assign(trait=small.data.groupby("entity")["x2"].transform("first"))
    model = ps.InteractiveEffectsModel.from_formula("y ~ trait + x1", data, "entity", "time")
    compared = model.sensitivity(cov_type="cluster")
    dummies = smf.ols("y ~ x1 + C(entity) + C(time)", data).fit()
    assert compared.results["two-way effects"].params.to_dict() == approx(
        {"x1": dummies.params["x1"]}
    )
    assert compared.notes == ("Two-way effects absorb trait.",)


def test_a_structure_that_cannot_be_fitted_is_noted(arrays):
    y, x = arrays
    compared = ps.InteractiveEffectsModel(y[:, :3], x[:, :3]).sensitivity(cov_type="cluster")
    assert "3 factors" not in compared.results
    assert compared.notes[-1].startswith("There is no fit with 3 factors.")


def test_bad_arguments_are_refused(model, arrays):
    with pytest.raises(ps.exceptions.InputError, match="alpha"):
        model.sensitivity(95)
    with pytest.raises(ps.exceptions.InputError, match="cov_type"):
        model.sensitivity(cov_type="hc9")
    with pytest.raises(ps.exceptions.InputError, match="no regressors"):
        ps.InteractiveEffectsModel(arrays[0]).sensitivity()


def test_the_same_structure_is_shown_with_both_effects(small):
    compared = small.model(n_groups=2, dims=1).sensitivity(cov_type="cluster")
    both = small.model(n_groups=2, dims=1, entity_effects=True, time_effects=True)
    shown = compared.results["2 groups, dims (1, 1) and two-way effects"]
    assert shown.params.tolist() == approx(both.fit(cov_type="cluster").params.tolist())
