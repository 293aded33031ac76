"""The debiased estimator, the test, the guard and the warning, as a user meets them."""

import pickle
from functools import cache

import numpy as np
import pytest
from pytest import approx

import panelsub as ps
from panelsub.estimators.least_squares.inference import weak_factors
from panelsub.exceptions import InputError, WeakFactorWarning
from panelsub.subspace.weak_factors import Comparison

BOTH = {"entity_effects": True, "time_effects": True}


def confounded(seed, kappa, shape=(80, 20), n_groups=1, strength=1.0):
    rng = np.random.default_rng(seed)
    factors = rng.normal(size=(n_groups, shape[1]))[np.arange(shape[0]) % n_groups]
    common = rng.normal(size=(shape[0], 1)) * factors
    x = strength * common + rng.normal(size=shape)
    return x + kappa * common + rng.normal(size=shape), x[..., None]


def cigarettes(formula="np.log(sales) ~ np.log(price/cpi)", **structure):
    data = ps.datasets.load_cigarettes()
    return ps.InteractiveEffectsModel.from_formula(
        formula, data, "state", "year", **BOTH, **structure
    )


def warns(res):
    return any("that the fit misses" in message for message in res.warnings)


@cache
def automatic(kappa, strength=1.0):
    y, x = confounded(0, kappa, strength=strength)
    return ps.PanelSubspaceModel(y, x).fit(cov_type="auto")


@pytest.mark.parametrize(
    ("n_factors", "expected"),
    [(1, [-0.49214115, 0.03199118, 0.28838787]), (2, [-0.40763047, 0.02460989, 0.18347949])],
)
def test_debiased_matches_the_authors_package(n_factors, expected):
    res = cigarettes(n_factors=n_factors).fit("debiased", "HC0")
    bounds = res.bias_bounds().loc["np.log(price / cpi)"]
    assert bounds.loc[1, ["estimate", "std_err", "bound"]].tolist() == approx(expected, abs=1e-6)
    assert bounds["upper"].tolist() == approx((res.conf_int()[1].item() + bounds["bound"]).tolist())
    assert res.params_uncorrected.item() == approx(
        cigarettes(n_factors=n_factors).fit().params_uncorrected.item()
    )


@pytest.mark.parametrize(
    "cov_type", ["nonrobust", "HC1", "cluster", "HAC", "driscoll-kraay", "bootstrap", "auto"]
)
def test_every_covariance_agrees_on_white_errors_with_groups_gaps_and_weights(cov_type):
    y, x = confounded(0, 2, (80, 24), 2)
    rng = np.random.default_rng(1)
    weights = rng.uniform(0.8, 1.2, 80)
    y[rng.random(y.shape) < 0.05] = np.nan
    model = ps.PanelSubspaceModel(y, x, dims=(1, 1), weights=weights)
    kwds = {"n_boot": 24} if cov_type in ("bootstrap", "auto") else None
    res, plain = (
        model.fit("debiased", cov_type, kwds, n_starts=8),
        model.fit(cov_type=cov_type, cov_kwds=kwds, n_starts=8),
    )
    assert res.cov_type == cov_type and res.converged
    assert abs(res.params.item() - 1) < 2.5 * plain.bse_asymptotic.item()
    assert res.bse.item() == approx(plain.bse.item(), rel=0.4)


def test_half_samples_show_that_the_authors_errors_are_too_small_on_real_data():
    model = cigarettes(n_factors=2)
    res = model.fit("debiased", "auto", {"n_boot": 32})
    authors = model.fit("debiased", "cluster", {"use_correction": False})
    assert res.bse.item() > 1.2 * authors.bse.item()
    assert res.bse.item() == approx(model.fit("debiased", "cluster").bse.item(), rel=0.15)
    assert "halves" in res.methods_text() and "Armstrong" in res.methods_text()
    assert "Bai (2009)." not in res.methods_text()
    copy = pickle.loads(pickle.dumps(res))
    assert copy.bias_bounds().equals(res.bias_bounds())
    assert "bias_bounds" in str(copy.summary())


def test_debiased_slopes_by_group():
    y, x = confounded(0, 1, (80, 20), 2)
    groups = np.arange(80) % 2 + 1
    model = ps.PanelSubspaceModel(
        y + (groups[:, None] - 1) * x[..., 0], x, dims=1, groups=groups, group_slopes=True
    )
    res = model.fit("debiased", "auto", {"n_boot": 16})
    assert res.params.tolist() == approx([1, 2], abs=0.1)
    assert res.bse.tolist() == approx(model.fit("debiased", "cluster").bse.tolist(), rel=0.3)


def test_an_automatic_number_of_factors_leaves_room_for_a_weak_one():
    model = ps.InteractiveEffectsModel(*confounded(0, 0.1))
    res = model.fit("debiased")
    assert res.n_factors == model.fit().n_factors + 1
    assert not any("too weak to tell" in message for message in res.warnings)


def test_what_debiased_refuses():
    model = cigarettes(n_factors=1)
    for call, words in [
        (lambda: cigarettes(n_factors=0).fit("debiased"), "at least one"),
        (lambda: cigarettes("sales ~ lag(sales)", n_factors=1).fit("debiased"), r"lag\(sales\)"),
        (lambda: cigarettes("sales ~ 0", n_factors=1).fit("debiased"), "no slope"),
        (lambda: model.fit("debiased", predetermined=True), "strictly exogenous"),
        (lambda: model.fit("debiased", bias_correction="jackknife"), "own correction"),
        (lambda: model.fit_regularized(method="debiased"), "no penalty"),
        (lambda: model.fit().bias_bounds(), "method='debiased'"),
    ]:
        with pytest.raises(InputError, match=words):
            call()


def test_the_guard_removes_the_bias_and_shows_both_estimates():
    res = automatic(0.15)
    low, high = res.conf_int().iloc[0]
    assert low < 1 < high < res.params_uncorrected.item()
    assert not warns(res)
    for words in ["unguarded", "defactored", "guard against weak factors"]:
        assert words in str(res.summary())
    assert "Hausman" in res.methods_text()
    copy = pickle.loads(pickle.dumps(res))
    copy.remove_data()
    assert str(copy.summary()) == str(res.summary())
    assert copy.test_weak_factors().pvalue == res.test_weak_factors().pvalue < 0.01


def test_the_guard_widens_only_where_a_bias_could_hide():
    for res, low, high in [
        (automatic(0), 1.25, 1.8),  # x has a factor, and the fit has none.
        (automatic(0, strength=0), 0.8, 1.2),
        (automatic(1), 0.8, 1.25),
    ]:
        assert low < res.bse.item() / res.bse_asymptotic.item() < high
    assert "changed nothing" in automatic(0, strength=0).methods_text()


def test_a_regressor_that_is_nearly_all_factor_is_warned_of_and_not_moved():
    y, x = confounded(0, 0.3, (400, 20), strength=5)
    res = ps.InteractiveEffectsModel(y, x).fit(cov_type="auto")
    assert res.params.item() == approx(res.params_uncorrected.item(), abs=1e-3)
    assert warns(res) and "too little variation" in " ".join(res.warnings)
    assert "a bias from those would remain" in res.methods_text()


def test_the_weight_and_the_interval_hold_at_every_size_of_bias():
    """In the limit, least squares' error and the shift are independent normals."""
    rng = np.random.default_rng(0)
    for bias, df in [(0, 1), (1, 1), (2, 1), (3, 1), (6, 1), (3, 8)]:
        errors, variances = [], []
        for plain, *shift in rng.normal(size=(2000, 1 + df)) + bias * np.r_[1, -1, [0] * (df - 1)]:
            shift = np.array(shift)
            found = Comparison(1, shift, np.eye(df), shift @ shift, df)
            errors.append(plain + found.weight * shift[0])
            variances.append(1 + found.added_error[0, 0])
        assert np.mean(np.square(errors) < 1.96**2 * np.array(variances)) > 0.86 + 0.05 * (df == 1)
        assert bias or np.sqrt(np.mean(np.square(errors))) < 1.2


def test_only_a_fully_automatic_fit_is_guarded_and_the_others_warn():
    y, x = confounded(0, 0.15)
    given = ps.InteractiveEffectsModel(y, x, n_factors=0)
    for model, cov_type in [(given, "HC1"), (given, "auto"), (ps.PanelSubspaceModel(y, x), "HC1")]:
        with pytest.warns(WeakFactorWarning, match="slope of x1"):
            res = model.fit(cov_type=cov_type)
        assert res.params.item() == approx(res.params_uncorrected.item(), abs=2e-3)
    assert res.diagnose(n_draws=19).loc["weak factors", "pvalue"] < 0.01
    assert (
        "guard" not in ps.PanelSubspaceModel(y, x).fit_regularized(cov_type="auto").methods_text()
    )


def test_well_posed_fits_rarely_warn():
    fits = [
        ps.InteractiveEffectsModel(*confounded(seed, kappa), n_factors=kappa).fit(n_starts=1)
        for seed in range(40)
        for kappa in (0, 1)
    ]
    assert sum(map(warns, fits)) <= 2


def test_a_large_panel_is_screened_on_a_part(monkeypatch):
    sizes, compare = [], weak_factors.compare

    def counted(fit, panel, *rest):
        sizes.append(len(panel.y))
        return compare(fit, panel, *rest)

    monkeypatch.setattr(weak_factors, "compare", counted)
    clean = ps.InteractiveEffectsModel(*confounded(0, 0, (6000, 20)), n_factors=0).fit()
    assert sizes == [1500] and not warns(clean)
    assert 0.01 < clean.test_weak_factors().pvalue < 1
    assert warns(ps.InteractiveEffectsModel(*confounded(0, 0.1, (6000, 20)), n_factors=0).fit())
    assert sizes == [1500, 1500, 6000]


def test_the_test_uses_the_named_clusters():
    y, x = confounded(0, 0.1)
    once = ps.InteractiveEffectsModel(y, x, n_factors=0).fit().test_weak_factors()
    thrice = ps.InteractiveEffectsModel(np.tile(y, (3, 1)), np.tile(x, (3, 1, 1)), n_factors=0)
    res = thrice.fit(cov_type="cluster", cov_kwds={"groups": np.arange(240) % 80})
    assert res.test_weak_factors().statistic == approx(once.statistic, rel=0.01)
