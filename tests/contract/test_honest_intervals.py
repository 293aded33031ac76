"""What cov_type="auto" promises on every model that explains an outcome by slopes."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from statsmodels.stats import multivariate

import panelsub as ps
from panelsub import exceptions as ex

MODELS = {
    "subspace": (ps.PanelSubspaceModel, {"n_groups": 2, "dims": 1, "entity_effects": True}),
    "interactive": (ps.InteractiveEffectsModel, {"n_factors": 1, "entity_effects": True}),
    "grouped": (ps.GroupedEffectsModel, {"n_groups": 2, "entity_effects": True}),
    "likelihood": (ps.PanelMixtureModel, {"n_groups": 2, "dims": 1, "entity_effects": True}),
    "lasso": (ps.ClassifierLassoModel, {"n_groups": 1, "n_factors": 1}),
    "cce": (ps.CommonCorrelatedEffectsModel, {}),
    "within": (ps.CommonCorrelatedEffectsModel, {"averages": False}),
}
EVERY_MODEL = pytest.mark.parametrize("name", [name for name in MODELS if name != "within"])


def frame(seed=0, regional=0.0):
    """Two groups of 24 over 10 periods. Regions of four entities may share their shocks."""
    rng = np.random.default_rng(seed)
    entity, time = np.indices((48, 10))
    x, errors = rng.normal(size=(2, 48, 10)) + regional * rng.normal(size=(2, 12, 10)).repeat(4, 1)
    paths = rng.normal(size=10) + rng.normal(size=(2, 10))
    y = x + 3 * rng.uniform(0.9, 1.1, (48, 1)) * paths[entity[:, 0] % 2] + 0.5 * errors
    columns = {"entity": entity, "time": time, "region": entity // 4, "x": x, "y": y}
    return pd.DataFrame({label: values.ravel() for label, values in columns.items()})


def with_law(data, adopters, name="law"):
    return data.assign(**{name: 1.0 * (data.entity < adopters) * (data.time > 1 + data.entity % 6)})


def fit(name, formula, data, **options):
    kind, structure = MODELS[name]
    method = {"method": "pooled"} if name == "within" else {}
    return kind.from_formula(formula, data, "entity", "time", **structure).fit(**method, **options)


@EVERY_MODEL
def test_it_is_accepted_saved_and_described(name, tmp_path):
    res = fit(name, "y ~ x", frame(), cov_type="auto")
    assert res.cov_type == "auto" and abs(res.params.iloc[0] - 1) < 4 * res.bse.iloc[0]
    assert 20 < res.df_inference.iloc[0] <= 47
    text = res.methods_text()
    assert "Bell and McCaffrey" in text and "480 observations" in text
    assert ("into halves" in text) == (name != "cce")
    assert "McCaffrey" not in fit(name, "y ~ x", frame()).methods_text()
    res.save(tmp_path / "fit")
    loaded = ps.load(tmp_path / "fit")
    assert loaded.conf_int(0.01).equals(res.conf_int(0.01)) and loaded.methods_text() == text


@EVERY_MODEL
@pytest.mark.parametrize("cov_type", ["auto", "cluster"])
def test_named_clusters_count(name, cov_type):
    data = frame(regional=1.0)
    by_region = fit(name, "y ~ x", data, cov_type=cov_type, cov_kwds={"groups": "region"})
    assert by_region.bse.iloc[0] != fit(name, "y ~ x", data, cov_type=cov_type).bse.iloc[0]
    assert by_region.df_inference.iloc[0] <= 11 or not by_region.use_t
    with pytest.raises(ex.InputError, match="constant within each"):
        fit(name, "y ~ x", data, cov_type="auto", cov_kwds={"groups": "time"})


# The period averages of CCE absorb a law that one entity passes, and it refuses that.
@pytest.mark.parametrize("name", [name for name in MODELS if name != "cce"])
@pytest.mark.parametrize("cov_type", ["auto", "cluster"])
def test_a_law_of_one_entity_has_no_p_value(name, cov_type):
    with pytest.warns(
        ex.FewClustersWarning, match="no standard error or p-value for law.* 0 alone"
    ):
        res = fit(name, "y ~ x + law", with_law(frame(), 1), cov_type=cov_type)
    assert res.pvalues.isna().tolist() == [False, True] and res.params.notna().all()
    assert np.isnan(res.t_test([1, 1]).pvalue) and res.t_test([1, 0]).pvalue < 0.01


@EVERY_MODEL
def test_a_law_of_three_entities_has_about_two_degrees_of_freedom(name):
    with pytest.warns(ex.FewClustersWarning, match="only [23] entities inform law"):
        res = fit(name, "y ~ x + law", with_law(frame(), 3), cov_type="auto")
    assert res.df_inference.iloc[1] < 2.5 and res.df_inference.iloc[0] > 20
    assert res.t_test([0, 1]).pvalue == approx(res.pvalues.iloc[1])
    assert res.wald_test([[0, 1]], scalar=True).pvalue == approx(res.pvalues.iloc[1])
    # At its own p-value the interval just reaches zero.
    assert res.conf_int(res.pvalues.iloc[1]).iloc[1].abs().min() == approx(0, abs=1e-8)


@pytest.mark.parametrize("name", ["subspace", "interactive", "grouped", "cce"])
def test_recoding_order_units_and_names_change_no_test(name, rng):
    data = with_law(with_law(frame(), 14), 4, "strict")
    first = fit(name, "y ~ x + law + strict", data, cov_type="auto").t_test("law + strict")
    recoded = data.assign(entity=rng.permutation(48)[data.entity]).eval("y = 100 * y")
    second = fit(name, "y ~ strict + I(law - strict) + I(x / 7)", recoded, cov_type="auto")
    assert second.bse["strict"] == approx(100 * first.sd.item(), rel=0.01)
    assert second.pvalues["strict"] == approx(first.pvalue, rel=0.02)


@pytest.mark.parametrize(
    ("kind", "structure"),
    [
        (ps.PanelSubspaceModel, {"dims": (0, 0), "group_slopes": True, "entity_effects": True}),
        (ps.ClassifierLassoModel, {"n_groups": 2}),
    ],
)
def test_groups_picked_from_noise_do_not_show_significant_slopes(kind, structure):
    honest, naive = [], []
    for seed in range(8):
        y, x = np.random.default_rng(seed).normal(size=(2, 60, 10))
        model = kind(y, x, **structure)
        honest += list(model.fit(cov_type="auto", cov_kwds={"n_boot": 16}).pvalues < 0.05)
        naive += list(model.fit(cov_type="cluster").pvalues < 0.05)
    assert sum(honest) <= 2 and sum(naive) >= 14

    # Groups that are far apart pay nothing for it.
    model = kind(y + x * 3 * (np.arange(60) % 2)[:, None], x, **structure)
    widths = model.fit(cov_type="auto").bse / model.fit(cov_type="cluster").bse
    assert widths.to_numpy() == approx(1, abs=0.15)


@pytest.mark.parametrize("name", ["within", "lasso"])
def test_plain_dependence_across_entities_is_warned_of(name, rng):
    x, errors = rng.normal(size=(2, 1, 60)) + rng.normal(size=(2, 80, 60))
    kind, structure = MODELS[name]
    model = kind(x + errors, x, **{**structure, **({"n_factors": 0} if name == "lasso" else {})})
    with pytest.warns(ex.CrossDependenceWarning, match="move together"):
        model.fit(cov_type="auto", **({"method": "pooled"} if name == "within" else {}))


@pytest.mark.parametrize("name", ["within", "lasso", "interactive"])
@pytest.mark.parametrize("trend", [0, 1])
def test_a_trend_in_both_regressor_and_errors_is_warned_of(name, trend, rng):
    # A common trend takes up the slope, so what is left of the errors' path is its bend.
    time = np.linspace(-1, 1, 30)
    x, errors = rng.normal(size=(2, 60, 30))
    y = errors + trend * 0.5 * np.cos(5 * time) + 5 * rng.normal(size=(60, 1)) * rng.normal(size=30)
    kind, structure = MODELS[name]
    y = y if name != "within" else errors + trend * 0.5 * np.cos(5 * time)
    res = kind(y, x + time, **structure).fit(**({"method": "pooled"} if name == "within" else {}))
    assert any("time" in text and "effects" in text for text in res.warnings) == bool(trend)


@pytest.mark.parametrize("name", ["likelihood", "lasso"])
def test_a_bare_clustered_fit_counts_its_few_informative_entities(name):
    res = fit(name, "y ~ x + law", with_law(frame(), 3), cov_type="cluster")
    assert res.use_t and res.df_inference.iloc[1] < 2.5


def test_a_joint_test_of_means_is_hotellings(rng):
    y, period_dummies = rng.normal(size=(12, 3)), np.tile(np.eye(3), (12, 1, 1))
    res = ps.InteractiveEffectsModel(y, period_dummies, n_factors=0).fit(cov_type="auto")
    ours, theirs = res.f_test(np.eye(3)), multivariate.test_mvmean(y)
    assert (ours.statistic, ours.pvalue) == approx((theirs.statistic, theirs.pvalue))
