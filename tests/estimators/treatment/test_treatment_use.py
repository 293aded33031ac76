"""Tables, plots, saving, awkward panels and bad input."""

from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from pytest import approx

import panelsub as ps
from panelsub import exceptions as ex

CASTLE = ps.datasets.load_castle()
QUICK = {"cov_kwds": {"n_boot": 4}}


def model(data=CASTLE, formula="l_homicide ~ post", **structure):
    return ps.TreatmentEffectModel.from_formula(formula, data, "sid", "year", **structure)


@cache
def law():
    return model(weights="popwt").fit(**QUICK)


@pytest.mark.parametrize("by", ["sid", "year", "region", ["region", "year"]])
def test_means_by_a_column_are_the_weighted_means_of_the_effects(by):
    rows = CASTLE.assign(total=law().effects * CASTLE.popwt).dropna().groupby(by)
    expected = rows.total.sum() / rows.popwt.sum()
    assert law().effects_by(by)["effect"].to_dict() == approx(expected.to_dict())


def test_the_tables_agree_with_one_another():
    res, treated = law(), CASTLE.post == 1
    assert (CASTLE.l_homicide - res.counterfactual)[treated].to_numpy() == approx(res.effects)
    whole = res.effects_by("group").iloc[0]
    assert whole[["lower", "upper"]].tolist() == approx(res.conf_int().iloc[0].tolist())
    assert whole["pvalue"] == approx(res.t_test("post = 0").pvalue)
    assert whole["pvalue"] == approx(res.f_test("post = 0").pvalue)
    assert res.effects_by("cell")["effect"].to_numpy() == approx(res.effects)
    study = res.event_study()
    assert study.loc[0:, :"cells"].equals(res.effects_by("event_time"))
    assert (study["band_lower"] < study["lower"]).all()
    assert study["placebo"].tolist() == (study.index < 0).tolist()


def test_the_plots_draw_the_tables():
    res = law()
    drawn = [line.get_ydata() for line in res.plot_event_study().axes[0].lines[2:]]
    assert np.concatenate(drawn) == approx(res.event_study()["effect"])
    without, actual = (line.get_ydata() for line in res.plot_counterfactual(10).axes[0].lines[:2])
    assert actual == approx(CASTLE.l_homicide[CASTLE.sid == 10])
    assert without[-5:] == approx(res.counterfactual[CASTLE.sid == 10][-5:])
    plt.close("all")


@pytest.mark.parametrize("method", ["shrinkage", "least_squares"])
def test_a_saved_fit_gives_the_same_tables_and_placebos(method, tmp_path):
    res = model(CASTLE[3:], groups="region", dims=0, anticipation=1).fit(method, **QUICK)
    res.save(tmp_path / "law")
    loaded = ps.load(tmp_path / "law")
    pd.testing.assert_frame_equal(loaded.event_study(), res.event_study())
    pd.testing.assert_frame_equal(loaded.effects_by("group"), res.effects_by("group"))
    assert res.effects_by("group").to_dict() == res.effects_by("region").to_dict()
    loaded.remove_data()
    loaded.save(tmp_path / "bare")
    bare = ps.load(tmp_path / "bare")
    assert str(bare.summary()) == str(res.summary()) and bare.methods_text() == res.methods_text()
    with pytest.raises(ex.InputError, match="remove"):
        bare.event_study()


def test_the_first_term_is_the_treatment_whatever_its_type():
    data = CASTLE.assign(post=CASTLE.post == 1, poor=CASTLE.poverty > 12)
    first = model(data, "l_homicide ~ I(1 * post) + poor").fit(**QUICK)
    named = model(data, "l_homicide ~ poor + post", treatment="post").fit(**QUICK)
    assert first.params["I(1 * post)"] == approx(named.params["post"])
    assert len(first.effects) == 74


def test_a_missing_outcome_does_not_move_the_date_of_adoption():
    gap = (CASTLE.sid == 10) & (CASTLE.year == 2006)
    res = model(CASTLE.assign(l_homicide=CASTLE.l_homicide.mask(gap))).fit(**QUICK)
    assert res.effects_by(["entity", "event_time"]).loc[10].index.tolist() == [1, 2, 3, 4]
    assert "event time counts from" in str(model(CASTLE[~gap]).fit(**QUICK).summary())


def test_entities_with_too_few_untreated_periods_are_set_aside():
    early = (CASTLE.sid == 4) | ((CASTLE.sid == 5) & (CASTLE.year > 2000))
    with pytest.warns(ex.DataWarning, match="set aside: 4.* 5"):
        res = model(CASTLE.assign(post=CASTLE.post | early)).fit(**QUICK)
    assert res.set_aside.tolist() == [4, 5] and res.dropped == {"too few untreated periods": 22}
    rest = model(CASTLE.query("sid not in (4, 5)")).fit(**QUICK)
    assert res.params["post"] == approx(rest.params["post"])


@pytest.mark.parametrize("method", ["shrinkage", "least_squares"])
def test_two_periods_work_but_have_no_placebo(method):
    res = model(CASTLE.query("year in (2005, 2010)")).fit(method)
    changes = CASTLE.pivot(index="sid", columns="year", values="l_homicide").diff(5, axis=1)[2010]
    means = changes.groupby(CASTLE.groupby("sid").post.max()).mean()
    assert res.params["post"] == approx(means[1] - means[0])
    assert np.isnan(res.test_pre_trends().pvalue) and len(res.event_study()) == 1


def test_a_single_control_gives_no_interval():
    with pytest.warns(ex.FewClustersWarning, match="no standard error"):
        res = model(CASTLE.query("sid in (1, 2, 3, 4)")).fit()
    assert np.isfinite(res.params["post"]) and np.isnan(res.pvalues["post"])


@pytest.mark.parametrize(
    ("change", "formula", "message"),
    [
        ("post = post / 2", "l_homicide ~ post", "must be 0 or 1, but is 0.5 for 1 in 2007"),
        ("post = post", "l_homicide ~ poverty + post", "treatment="),
        ("post = post * 0", "l_homicide ~ post", "post"),
        ("post = 1 * (post + year > 2009)", "l_homicide ~ post", "untreated in 2010.*subset="),
        ("post = post", "l_homicide ~ post + lag(l_homicide)", "outcome's past.*Leave it out"),
        (
            "post = post",
            "l_homicide ~ post + post:poverty",
            "post:poverty does not vary.*effects_by",
        ),
        ("post = post", "l_homicide ~ 0", "needs a treatment"),
        ("post = 1 * (sid < 9)", "l_homicide ~ post", "untreated period"),
    ],
)
def test_what_cannot_be_estimated_is_refused_with_a_remedy(change, formula, message):
    with pytest.raises(ex.InputError, match=message):
        model(CASTLE.eval(change), formula).fit()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: model(treatment="pots"), "must name one of post"),
        (lambda: model(anticipation=-1), "anticipation"),
        (lambda: model().fit("sdid"), "shrinkage"),
        (lambda: model(n_groups=1, dims=9).fit("least_squares"), "Lower dims"),
        (lambda: model(CASTLE.eval("g = sid == 10"), groups="g").fit(), "no control in 2006"),
        (lambda: law().event_study(20), "at most 8"),
        (lambda: law().effects_by("cohort", alpha=95), "alpha"),
        (lambda: law().effects_by("regoin"), "region"),
        (lambda: law().plot_counterfactual(4), "among the treated"),
        (lambda: law().get_prediction(), "effects_by"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ex.InputError, match=message):
        call()


@pytest.mark.filterwarnings("ignore:Entities with")
@pytest.mark.parametrize("seed", range(6))
def test_any_pattern_of_spells_and_gaps_gives_finite_effects(seed):
    rng = np.random.default_rng(seed)
    shape = rng.integers(20, 40), rng.integers(4, 12)
    treated = (rng.random(shape) < 0.15).cumsum(axis=1) % 2 * (np.arange(shape[0]) % 2)[:, None]
    x = rng.normal(size=shape)
    y = np.where(rng.random(shape) < 0.1, np.nan, x + rng.normal(size=shape) + 3 * treated)
    law = ps.TreatmentEffectModel(
        y, np.dstack([treated, x]), n_groups=1 + (seed == 4), dims=seed // 3
    )
    res = law.fit(["shrinkage", "least_squares"][seed % 2])
    assert (np.abs(res.params - [3, 1]) < 4 * res.bse).all()
    assert np.isfinite(res.event_study()[["effect", "std_err"]]).all(axis=None)


@pytest.mark.parametrize("method", ["shrinkage", "least_squares"])
def test_the_errors_of_a_binary_outcome_do_not_depend_on_the_names(method, rng):
    """Mirrored paths have equal sums of squares, and must fall in the same folds all the same."""
    half = rng.integers(2, size=(30, 8))
    y, law = np.vstack([half, 1 - half]), np.zeros((60, 8, 1))
    law[::10, 6:] = 1
    first, second = (
        ps.TreatmentEffectModel(y[rows], law[rows], n_groups=1, dims=0).fit(method).bse
        for rows in (np.arange(60), rng.permutation(60))
    )
    assert first.to_numpy() == approx(second.to_numpy(), rel=1e-6)


def test_least_squares_spends_the_degrees_of_freedom_of_bais_model():
    res = model(n_groups=1, dims=2).fit("least_squares", **QUICK)
    bai = ps.InteractiveEffectsModel.from_formula(
        "l_homicide ~ post",
        CASTLE,
        "sid",
        "year",
        n_factors=2,
        entity_effects=True,
        time_effects=True,
    )
    assert res.df_resid == bai.fit().df_resid
