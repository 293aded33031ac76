import numpy as np
import pytest
from linearmodels import PanelOLS
from pytest import approx

import panelsub as ps
from panelsub import exceptions as ex
from panelsub.inference import half_samples
from panelsub.numerics.panel import Panel
from panelsub.numerics.search import Controls
from panelsub.numerics.structure import Effects, Structure
from panelsub.subspace.search.fitting import refit
from panelsub.subspace.subsets import SubsetFits

AUTO = {"cov_type": "auto", "n_starts": 8, "cov_kwds": {"n_boot": 16}}
DEMAND = "np.log(sales) ~ np.log(price/cpi) + np.log(ndi/cpi)"


def words(res):
    return " ".join(str(res.summary()).split())


def with_law(data, rng):
    """Half the states adopt a law, at random dates, that does nothing."""
    states = data["state"].unique()
    dates = np.where(rng.random(len(states)) < 0.5, rng.integers(64, 93, len(states)), 999)
    return data.assign(
        law=1.0 * (data["year"] >= data["state"].map(dict(zip(states, dates, strict=True))))
    )


def test_a_well_posed_panel_has_about_theorem_4s_errors():
    model = ps.simulation.setting1(n_periods=12, loading_sd=0, rng=0).model(dims=(1, 1, 1))
    auto, bare = model.fit(cov_type="auto"), model.fit()
    assert auto.params.equals(bare.params) and auto.cov_type == "auto"
    assert auto.bse.to_numpy() == approx(bare.bse.to_numpy(), rel=0.1)
    assert auto.bse_asymptotic.tolist() == bare.bse.tolist() == bare.bse_asymptotic.tolist()
    assert "into halves" in words(auto) and auto.warnings == bare.warnings == []


def test_placebo_laws_on_cigarette_sales_are_seldom_significant(rng):
    cigarettes, bare, auto = ps.datasets.load_cigarettes(), 0, 0
    for _ in range(25):
        model = ps.PanelSubspaceModel.from_formula(
            "np.log(sales) ~ law", with_law(cigarettes, rng), "state", "year",
            n_groups=2, dims=2, entity_effects=True,
        )  # fmt: skip
        res = model.fit(**AUTO)
        auto += res.pvalues["law"] < 0.05
        bare += abs(res.params["law"]) > 1.96 * res.bse_asymptotic["law"]
    assert auto <= 4 < bare
    assert "HC1 err" in words(res)
    with pytest.warns(ex.SerialCorrelationWarning, match="cov_type='auto'"):
        model.fit(n_starts=8)
    with pytest.warns(ex.UncertainGroupsWarning, match="cov_type='auto'"):
        model.fit(n_starts=8, cov_type="cluster")


def test_many_entities_with_serial_correlation_are_clustered(rng):
    x, errors = rng.normal(size=(2, 600, 10)).cumsum(axis=2)
    model = ps.InteractiveEffectsModel(x + errors, x, n_factors=0, entity_effects=True)
    auto = model.fit(cov_type="auto")
    assert auto.bse.item() == approx(model.fit(cov_type="cluster").bse.item(), rel=0.01)


def test_a_short_dynamic_panel_gets_a_bootstrap_of_its_bias():
    model = ps.simulation.dynamic(rng=0).model(dims=(1, 1, 1))
    with pytest.warns(ex.ShortPanelWarning, match="Use PanelMixtureModel"):
        res = model.fit(**AUTO)
    assert res.bias_correction == "bootstrap" and (res.bse > res.bse_asymptotic).all()
    assert abs(res.params["lag(y)"] - 0.5) < abs(res.params_uncorrected["lag(y)"] - 0.5)
    for correction in None, "analytic":
        with pytest.warns(ex.ShortPanelWarning, match="Leave bias_correction at 'auto'"):
            assert model.fit(**AUTO, bias_correction=correction).bias_correction == correction
    assert model.fit(**AUTO, n_jobs=2).conf_int().equals(res.conf_int())


def test_names_and_units_do_not_change_the_resampled_intervals(rng):
    data = ps.simulation.dynamic((1, 1), group_size=40, error_sd=0.3, rng=1).data
    renamed = data.assign(entity=rng.permutation(81)[data["entity"]], x=data["x"] * 100)
    first, second = (
        ps.PanelSubspaceModel.from_formula(
            "y ~ lag(y) + x", frame, "entity", "time", dims=1, groups="group"
        ).fit(**AUTO)
        for frame in (data, renamed)
    )
    assert first.params.to_numpy() == approx(second.params.to_numpy() * [1, 100], rel=1e-3)
    assert first.bse.to_numpy() == approx(second.bse.to_numpy() * [1, 100], rel=1e-2)


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize(
    "effects", [Effects(), Effects(entity=True, time=True), Effects(group_slopes=True)]
)
def test_a_stacked_half_is_the_fit_of_those_entities(effects, gaps, arrays, rng):
    y, x = arrays
    y[rng.random(y.shape) < 0.05 * gaps] = np.nan
    panel, labels = Panel(y, np.moveaxis(x, 2, 0) + 0 * y), np.repeat([0, 1], 25)
    structure, start = (
        Structure((2, 1), None, effects),
        np.tile([1.0, 2.0], 1 + effects.group_slopes),
    )
    whole = refit(panel, structure, labels, start, None, Controls())
    masks = rng.random((2, 50)) < 0.5
    stacked = SubsetFits.of(whole, False, np.arange(50))(masks, rng)[0]
    for rows, found in zip(map(np.flatnonzero, masks), stacked, strict=True):
        literal = refit(panel.take_entities(rows), structure, labels[rows], start, None, Controls())
        assert found == approx(literal.params, abs=1e-3)
        assert found != approx(whole.params, abs=1e-3)


@pytest.mark.parametrize(
    ("kind", "structure"),
    [
        (ps.PanelSubspaceModel, {"dims": (2, 1), "time_effects": True}),
        (ps.PanelSubspaceModel, {"dims": (2, 1), "n_factors": 3}),
        (ps.PanelSubspaceModel, {"dims": (2, 1), "group_slopes": True}),
        (ps.InteractiveEffectsModel, {"n_factors": 3}),
        (ps.GroupedEffectsModel, {"n_groups": 2, "entity_effects": True}),
    ],
)
def test_every_model_resamples_with_gaps_and_weights(kind, structure, rng):
    data = ps.simulation.setting1((2, 1), group_size=14, n_periods=14, loading_sd=0, rng=3).data
    data = data.assign(w=1 + data.entity % 3)[rng.random(len(data)) > 0.05]
    model = kind.from_formula("y ~ x1 + x2", data, "entity", "time", weights="w", **structure)
    res = model.fit(**AUTO)
    assert res.bootstrap_draws.notna().all().all()
    assert (res.bse / res.bse_asymptotic).between(0.6, 4).all()


def test_a_large_panel_is_resampled_in_part():
    panel = ps.simulation.dynamic((1, 1), group_size=5000, n_periods=8, error_sd=0.5, rng=0)
    res = panel.model(dims=(1, 1)).fit(**AUTO)
    assert res.group_agreement.isna().mean() >= 0.5
    assert (np.abs(res.params - panel.params) < 3 * res.bse).all() and (res.bse < 0.02).all()


def test_a_correction_that_depends_on_the_lag_magnifies_its_error():
    panel = ps.simulation.dynamic((1,), n_periods=12, rng=0)
    model = panel.model(ps.InteractiveEffectsModel, n_factors=1, entity_effects=True)
    plain, corrected = (model.fit(**AUTO, bias_correction=name) for name in (None, "analytic"))
    assert 1.05 < corrected.bse["lag(y)"] / plain.bse["lag(y)"] < 1.5


@pytest.mark.parametrize("persistence", [0.5, 0.95])
def test_a_memory_that_outlasts_the_panel_is_warned_of(persistence, rng):
    y = rng.normal(size=(300, 80))
    for t in range(1, 80):
        y[:, t] += persistence * y[:, t - 1]
    model = ps.InteractiveEffectsModel(y[:, -14:], y[:, -15:-1], n_factors=0, entity_effects=True)
    warned = any("no correction removes" in text for text in model.fit(**AUTO).warnings)
    assert warned == (persistence > 0.5)


def test_the_label_tells_a_chosen_structure_from_a_given_one(small):
    given = small.model(dims=(2, 1))
    assert "with selection" not in words(given.fit(**AUTO))
    for res in small.model().fit(**AUTO), small.model().fit_regularized(0.01, cov_type="auto"):
        assert ("with selection" in words(res)) == ("allow for the choice" in words(res))
    assert "with selection" in str(ps.compare([small.model().fit(**AUTO)]))


def test_returns_that_move_together_are_warned_of(rng):
    y = rng.normal(size=81) + rng.normal(size=(100, 81))
    model = ps.InteractiveEffectsModel(y[:, 1:], y[:, :-1], n_factors=0, entity_effects=True)
    with pytest.warns(ex.CrossDependenceWarning, match="driscoll-kraay"):
        model.fit(cov_type="auto")
    assert not any("together" in text for text in model.fit(cov_type="driscoll-kraay").warnings)


def test_named_clusters_are_resampled_whole(rng):
    region = np.repeat(np.arange(15), 8)
    x, errors = rng.normal(size=(2, 15, 10))[:, region] + 0.3 * rng.normal(size=(2, 120, 10))
    model = ps.InteractiveEffectsModel(x + errors, x, n_factors=0)
    res = model.fit(cov_type="auto", cov_kwds={"groups": region})
    clustered = model.fit(cov_type="cluster", cov_kwds={"groups": region})
    assert res.bse.item() == approx(clustered.bse.item(), rel=0.3)
    assert res.bse.item() > 2 * res.bse_asymptotic.item()


@pytest.mark.parametrize("maxlags", [None, 0, 5])
@pytest.mark.parametrize("time_effects", [False, True])
@pytest.mark.parametrize("share", [1.0, 0.8])
def test_driscoll_kraay_is_linearmodels(maxlags, time_effects, share):
    data = ps.datasets.load_cigarettes().sample(frac=share, random_state=0)
    model = ps.InteractiveEffectsModel.from_formula(
        DEMAND, data, "state", "year", n_factors=0, entity_effects=True, time_effects=time_effects
    )
    ours = model.fit(cov_type="hac-groupsum", cov_kwds={"maxlags": maxlags})
    indexed = data.set_index(["state", "year"]).sort_index()
    theirs = PanelOLS(
        np.log(indexed["sales"]),
        np.log(indexed[["price", "ndi"]].div(indexed["cpi"], axis=0)),
        entity_effects=True,
        time_effects=time_effects,
    ).fit(cov_type="kernel", bandwidth=maxlags)
    assert ours.cov_type == "driscoll-kraay"
    assert ours.bse.to_numpy() == approx(theirs.std_errors.to_numpy(), rel=1e-8)


def test_entities_that_their_own_effect_fits_are_no_clusters(rng):
    x = rng.normal(size=(60, 10))
    y = x + rng.normal(size=x.shape)
    y[6:, 1:] = np.nan
    model = ps.InteractiveEffectsModel(y, x, n_factors=0, entity_effects=True)
    with pytest.warns(ex.FewClustersWarning, match="cov_type='auto'"):
        res = model.fit(cov_type="cluster", use_t=True)
    assert "cluster (6)" in words(res) and res.t_test("x1 = 0").df_denom == 5


def test_a_repaired_two_way_covariance_is_reported():
    def is_repaired(seed):
        y, *x = np.random.default_rng(seed).normal(size=(4, 12, 6))
        data = ps.simulation.setting1((1,), group_size=12, rng=0).data
        data = data.assign(y=y.ravel(), x1=x[0].ravel(), x2=x[1].ravel(), x3=x[2].ravel())
        res = ps.InteractiveEffectsModel.from_formula(
            "y ~ x1 + x2 + x3", data, "entity", "time", n_factors=0
        ).fit(cov_type="cluster", cov_kwds={"groups": ["entity", "time"]})
        singular = np.linalg.eigvalsh(res.cov_params().fillna(0))[0] < 1e-12
        assert singular == ("negative eigenvalue" in words(res))
        return singular

    assert {is_repaired(seed) for seed in range(12)} == {True, False}


def test_a_correction_to_an_explosive_lag_is_flagged(rng):
    y = rng.normal(size=(300, 6))
    for t in range(1, 6):
        y[:, t] += 1.22 * y[:, t - 1]
    model = ps.InteractiveEffectsModel(y[:, 1:], y[:, :-1], n_factors=0, entity_effects=True)
    with pytest.warns(ex.LargeCorrectionWarning, match="explosive"):
        res = model.fit()
    assert res.params_uncorrected.item() < 1 < res.params.item()


def test_the_warning_of_a_rival_ignores_the_seed_and_the_names(democracy, rng):
    formula, data, *index = democracy
    names = dict(zip(data["country"].unique(), rng.permutation(90), strict=True))
    messages = set()
    for seed, frame in enumerate([data, data, data.assign(country=data["country"].map(names))]):
        model = ps.PanelSubspaceModel.from_formula(formula, frame, *index, n_groups=3, dims=1)
        messages |= {text for text in model.fit(rng=seed).warnings if "rival" in text}
    assert len(messages) == 1


@pytest.mark.parametrize("lagged", [False, True])
def test_a_large_panel_is_resampled_in_part_and_gets_the_same_errors(lagged, monkeypatch):
    if lagged:
        panel = ps.simulation.dynamic((1, 1), group_size=5000, rng=0)
    else:
        panel = ps.simulation.setting1((1, 1), group_size=6000, loading_sd=0, error_sd=1.5, rng=0)
    model = panel.model(dims=(1, 1))
    part = model.fit(**AUTO)
    monkeypatch.setattr(half_samples, "SAMPLED_CELLS", np.iinfo(int).max)
    whole = model.fit(**AUTO)
    assert part.group_agreement.isna().any() and whole.group_agreement.notna().all()
    assert part.bse.to_numpy() == approx(whole.bse.to_numpy(), rel=0.4)
    assert (abs(part.params - whole.params) < whole.bse).all()


def test_the_bootstrap_removes_bias_that_the_formula_leaves(rng):
    # The errors are largest where the loadings are, and there the regressor holds the factor.
    errors = []
    for _ in range(6):
        loading = rng.normal(size=(25, 1))
        common, large = 2 * loading * rng.normal(size=100), np.abs(loading) > 1
        x = (0.5 + 8 * large) * common + rng.normal(size=common.shape)
        y = x + common + np.where(large, 1, 0.3) * rng.normal(size=x.shape)
        model = ps.InteractiveEffectsModel(y, x, n_factors=1)
        errors.append([res.params.item() - 1 for res in (model.fit(**AUTO), model.fit())])
    bootstrapped, left = np.mean(errors, axis=0)
    assert abs(bootstrapped) < 0.8 * abs(left)


def test_serial_correlation_brings_in_its_own_term_of_the_bias(rng):
    common = np.outer(rng.normal(size=60), rng.normal(size=20))
    x, errors = rng.normal(size=(2, 60, 20)).cumsum(axis=2)
    model = ps.InteractiveEffectsModel(x + 9 * common + errors, x + common, n_factors=1)
    auto = approx(model.fit(**AUTO).params.item(), rel=1e-10)
    assert model.fit(cov_type="cluster").params.item() == auto
    assert model.fit().params.item() != auto


def test_a_half_whose_time_effects_run_away_keeps_its_slopes(rng):
    # Each group has time effects of its own, which shared ones can imitate only in the limit.
    paths = rng.normal(size=(2, 2, 8))[:, np.arange(40) % 2]
    x = rng.normal(size=(40, 8))
    y = x + rng.normal(size=(40, 1)) * paths[0] + paths[1] + rng.normal(0, 0.3, x.shape)
    model = ps.PanelSubspaceModel(y, x, dims=1, groups=np.arange(40) % 2, time_effects=True)
    res = model.fit(**AUTO)
    assert res.bootstrap_draws.notna().all().all() and "half-samples" in words(res)
