"""Covariances and bias terms against the formulas of docs/model.md, written out plainly."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from pytest import approx

import panelsub as ps


@pytest.fixture
def parts(arrays, small):
    """The model, then each group's X, Z, E and thin SVD, and A inverse."""
    y, x = arrays
    labels = small.groups.to_numpy()
    model = ps.PanelSubspaceModel(y, x, dims=(2, 1), groups=labels)
    net, groups = y - x @ model.fit().params_uncorrected.to_numpy(), []
    for label, dim in [(1, 2), (2, 1)]:
        w, regressors = net[labels == label], np.moveaxis(x[labels == label], 2, 0)
        q, s, ut = np.linalg.svd(w, full_matrices=False)
        q, s, u = q[:, :dim], s[:dim], ut[:dim].T
        mq, mu = np.eye(25) - q @ q.T, np.eye(8) - u @ u.T
        groups.append({"x": regressors, "mq": mq, "mu": mu, "e": w @ mu, "g": q / s @ u.T})
    z = np.concatenate([g["mq"] @ g["x"] @ g["mu"] for g in groups], axis=1)
    e = np.concatenate([g["e"] for g in groups])
    return model, groups, z * e, np.linalg.inv(np.einsum("ait,bit->ab", z, z))


def bias_by_hand(groups, inverse, dynamic=0, serial=0):
    apart = np.subtract.outer(np.arange(8), np.arange(8))
    total = np.zeros(2)
    for g in groups:
        for a, x in enumerate(g["x"]):
            total[a] += (g["e"] ** 2).sum(axis=1) @ np.diag(g["mq"] @ x @ g["g"].T)
            omega = g["e"].T @ g["e"] * (np.abs(apart) <= serial)
            total[a] += np.trace(omega @ g["g"].T @ x @ g["mu"])
            ahead = (apart < 0) & (apart >= -dynamic)
            total[a] += np.sum((np.eye(8) - g["mu"]) * ahead * (g["e"].T @ x))
    return -inverse @ total


@pytest.mark.parametrize(
    ("options", "terms"),
    [
        ({}, {}),
        ({"predetermined": True, "bias_lags": 3}, {"dynamic": 3}),
        ({"cov_type": "cluster", "bias_lags": 2}, {"serial": 2}),
        ({"cov_type": "HAC", "cov_kwds": {"maxlags": 1}}, {"serial": 1}),
    ],
)
def test_bias_terms(parts, options, terms):
    model, groups, _, inverse = parts
    expected = bias_by_hand(groups, inverse, **terms)
    assert model.fit(**options).bias.to_numpy() == approx(expected, rel=1e-6)


def test_covariances(parts):
    model, groups, scores, inverse = parts
    df = 400 - 2 - 2 * (25 + 8 - 2) - (25 + 8 - 1)
    apart = np.abs(np.subtract.outer(np.arange(8), np.arange(8)))

    def sandwich(kernel):
        return inverse @ np.einsum("ait,ts,bis->ab", scores, kernel, scores) @ inverse

    def cov(cov_type, **keywords):
        return model.fit(cov_type=cov_type, cov_kwds=keywords).cov_params().to_numpy()

    ssr = sum((g["e"] ** 2).sum() for g in groups)
    assert cov("nonrobust") == approx(ssr / df * inverse, rel=1e-6)
    assert cov("HC0") == approx(sandwich(np.eye(8)), rel=1e-6)
    assert cov("robust") == approx(sandwich(np.eye(8)) * 400 / df, rel=1e-6)
    assert cov("cluster", use_correction=False) == approx(sandwich(np.ones((8, 8))), rel=1e-6)
    bartlett = np.maximum(1 - apart / 3, 0)
    assert cov("HAC", maxlags=2) == approx(sandwich(bartlett) * 400 / df, rel=1e-6)


def test_hac_goes_by_time_distance_not_by_row(small):
    model = ps.InteractiveEffectsModel.from_formula(
        small.formula, small.data.query("time % 2 == 0"), "entity", "time", n_factors=0, time_step=1
    )
    assert model.fit(cov_type="HAC", cov_kwds={"maxlags": 1}).bse.to_numpy() == approx(
        model.fit().bse.to_numpy()
    )


def test_gaps_change_the_bias_continuously(arrays, small):
    """Weights that barely vary take the general code path, which must agree with the plain one."""
    structure = {"dims": (2, 1), "groups": small.groups.to_numpy(), "entity_effects": True}
    weights = 1 + 1e-9 * np.arange(400).reshape(50, 8)
    plain = ps.PanelSubspaceModel(*arrays, **structure).fit(predetermined=True)
    general = ps.PanelSubspaceModel(*arrays, weights=weights, **structure).fit(predetermined=True)
    assert general.bias.to_numpy() == approx(plain.bias.to_numpy(), rel=1e-4)


def test_implied_feedback_removes_most_of_nickells_bias(rng):
    y = np.zeros((2000, 61))
    for t in range(1, 61):
        y[:, t] = 0.5 * y[:, t - 1] + rng.normal(size=2000)
    y += rng.normal(size=(2000, 1))
    res = ps.InteractiveEffectsModel(
        y[:, -15:], y[:, -16:-1, None], n_factors=0, entity_effects=True
    ).fit()
    # Nickell (1981): about -(1 + rho) / (T - 1).
    assert res.params_uncorrected.iloc[0] == approx(0.5 - 1.5 / 14, abs=0.015)
    assert res.params.iloc[0] == approx(0.5, abs=0.015)


@pytest.mark.parametrize("use_t", [False, True])
def test_hypothesis_tests_match_statsmodels(small, use_t):
    options = {"cov_type": "HC1", "use_t": use_t}
    ours = small.model(ps.InteractiveEffectsModel, n_factors=0).fit(**options)
    theirs = smf.ols("y ~ 0 + x1 + x2", small.data).fit(**options)
    assert ours.conf_int(0.1).to_numpy() == approx(theirs.conf_int(0.1).to_numpy())
    assert ours.pvalues.to_numpy() == approx(theirs.pvalues.to_numpy())
    hypothesis = "x1 = 1.1, x1 - x2 = -1"
    assert ours.t_test(hypothesis).summary_frame().to_numpy() == approx(
        theirs.t_test(hypothesis).summary_frame().to_numpy()
    )
    assert ours.f_test(hypothesis).pvalue == approx(theirs.f_test(hypothesis).pvalue)
    wald = theirs.wald_test(hypothesis, scalar=True)
    assert ours.wald_test(hypothesis).statistic == approx(wald.statistic)
    assert ours.wald_test(hypothesis).pvalue == approx(wald.pvalue)
    assert "df_denom" in str(ours.wald_test(hypothesis))


def test_restrictions_may_name_lags_and_unknown_names_are_refused(democracy):
    res = ps.InteractiveEffectsModel.from_formula(*democracy, n_factors=1).fit()
    expected = (res.params.iloc[0] - 1) / res.bse.iloc[0]
    assert np.ravel(res.t_test("lag(democracy) = 1").tvalue) == approx([expected])
    with pytest.raises(ValueError, match=r"coefficients are lag\(democracy\)"):
        res.t_test("income = 0")
