"""The estimate against brute force, explicit dummies and a general-purpose optimiser."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from linearmodels import PanelOLS
from pytest import approx
from scipy.optimize import least_squares, minimize_scalar

import panelsub as ps


def tail(rows, dim):
    """The sum of squares that ``dim`` factors leave in each of a stack of matrices."""
    return (np.linalg.svd(rows, compute_uv=False)[..., dim:] ** 2).sum(axis=-1)


def enumerated_minimum(y, x, dims, affine):
    grid = np.linspace(-6, 8, 141)

    def objective(labels, slopes):
        net, total = y - np.multiply.outer(slopes, x), 0.0
        for j, dim in enumerate(dims):
            rows = net[..., labels == j, :]
            total = total + tail(rows - affine * rows.mean(axis=-2, keepdims=True), dim)
        return total

    partitions = [np.array(labels) for labels in product(range(len(dims)), repeat=len(y))]
    partitions = [labels for labels in partitions if len(set(labels)) == len(dims)]
    values = np.array([objective(labels, grid) for labels in partitions])
    best = np.inf
    for i in np.argsort(values.min(axis=1))[:12]:
        centre = grid[values[i].argmin()]
        bounds = (centre - 0.1, centre + 0.1)
        found = minimize_scalar(
            lambda b, i=i: objective(partitions[i], b), bounds=bounds, options={"xatol": 1e-9}
        )
        best = min(best, found.fun)
    return best


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("dims", "affine", "n"),
    [((1, 1), False, 8), ((2, 1), False, 8), ((0, 0), True, 8), ((1, 1, 0), False, 6)],
)
def test_search_equals_brute_force(dims, affine, n, seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, 5))
    y = x + rng.normal(size=(n, 5))
    res = ps.PanelSubspaceModel(y, x[..., None], dims=dims, group_time_effects=affine).fit()
    assert res.ssr == approx(enumerated_minimum(y, x, dims, affine), rel=1e-7)


def test_one_group_without_regressors_is_principal_components(rng):
    y = rng.normal(size=(30, 9))
    res = ps.PanelSubspaceModel(y, n_groups=1, dims=3).fit()
    assert res.ssr == approx(tail(y, 3))
    assert res.params.empty
    assert res.df_resid == (30 - 3) * (9 - 3)


@pytest.fixture
def ragged(small, rng):
    data = small.data[rng.random(len(small.data)) > 0.15]
    return data.assign(w=rng.uniform(0.5, 3, len(data)), cell=data.group * 100 + data.time)


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize(
    ("effects", "dummies"),
    [
        ({}, "0"),
        ({"entity_effects": True}, "C(entity)"),
        ({"time_effects": True}, "C(time)"),
        ({"entity_effects": True, "time_effects": True}, "C(entity) + C(time)"),
        ({"group_time_effects": True}, "C(cell)"),
        ({"group_time_effects": True, "entity_effects": True}, "C(cell) + C(entity)"),
    ],
)
@pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")
def test_additive_effects_equal_explicit_dummies(ragged, effects, dummies, weights):
    res = ps.PanelSubspaceModel.from_formula(
        "y ~ x1 + x2", ragged, "entity", "time", dims=0, groups="group", weights=weights, **effects
    ).fit(cov_type="nonrobust")
    w = ragged.w if weights else 1.0
    ols = smf.wls(f"y ~ x1 + x2 + {dummies}", ragged, weights=w).fit()
    assert res.params.to_numpy() == approx(ols.params[["x1", "x2"]].to_numpy(), rel=1e-7)
    assert res.bse.to_numpy() == approx(ols.bse[["x1", "x2"]].to_numpy(), rel=1e-6)
    assert (res.ssr, res.df_resid) == approx((ols.ssr, ols.df_resid))
    assert res.predict(ragged).to_numpy() == approx(ols.fittedvalues.to_numpy(), abs=1e-5)


@pytest.mark.parametrize("time_effects", [True, False])
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ({"cov_type": "nonrobust"}, {"cov_type": "unadjusted"}),
        ({"cov_type": "HC1"}, {"cov_type": "robust"}),
        ({"cov_type": "cluster"}, {"cov_type": "clustered", "cluster_entity": True}),
        (
            {"cov_type": "cluster", "cov_kwds": {"groups": ["entity", "time"]}},
            {"cov_type": "clustered", "cluster_entity": True, "cluster_time": True},
        ),
    ],
)
def test_no_factors_matches_linearmodels(ragged, ours, theirs, time_effects):
    indexed = ragged.set_index(["entity", "time"])
    effects = {"entity_effects": True, "time_effects": time_effects}
    res = ps.InteractiveEffectsModel.from_formula(
        "y ~ x1 + x2", indexed, n_factors=0, weights="w", **effects
    ).fit(**ours)
    other = PanelOLS(indexed.y, indexed[["x1", "x2"]], weights=indexed.w, **effects).fit(**theirs)
    assert res.params.to_numpy() == approx(other.params.to_numpy(), rel=1e-7)
    assert res.bse.to_numpy() == approx(other.std_errors.to_numpy(), rel=1e-6)


def optimised(y, x, weights, labels, res):
    """Minimise over every parameter at once from a disturbed estimate; also the Jacobian."""
    n, t = y.shape
    seen, parts = ~np.isnan(y), {"slopes": res.params_uncorrected.to_numpy()}
    for j in res.factors:
        parts[f"f{j}"], parts[f"l{j}"] = res.factors[j].to_numpy(), res.loadings[j].to_numpy()
    if res.entity_effects is not None:
        parts["entity"] = res.entity_effects.to_numpy()
    if res.time_effects is not None:
        shared = np.allclose(res.time_effects[1], res.time_effects[2])
        parts["time"] = res.time_effects.to_numpy().T[: 1 if shared else None]
    cuts = np.cumsum([part.size for part in parts.values()])[:-1]

    def residuals(vector):
        pieces = zip(parts.items(), np.split(vector, cuts), strict=True)
        p = {name: piece.reshape(part.shape) for (name, part), piece in pieces}
        slopes, time = p["slopes"].reshape(-1, x.shape[2]), p.get("time", np.zeros((1, t)))
        fitted = np.einsum("nta,na->nt", x, slopes[(labels - 1) % len(slopes)])
        fitted += p.get("entity", np.zeros(n))[:, None] + time[(labels - 1) % len(time)]
        for j in res.factors:
            fitted[labels == j] += p[f"l{j}"] @ p[f"f{j}"].T
        return (np.sqrt(weights) * (y - fitted))[seen]

    start = np.concatenate([part.ravel() for part in parts.values()])
    assert residuals(start) @ residuals(start) == approx(res.ssr)
    return least_squares(
        residuals, start * 1.001, "3-point", xtol=1e-13, ftol=1e-13, gtol=1e-13, max_nfev=25
    )


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"entity_effects": True},
        {"time_effects": True},
        {"group_time_effects": True, "entity_effects": True},
        {"group_slopes": True},
        {"group_slopes": True, "time_effects": True, "entity_effects": True},
    ],
)
def test_estimate_and_covariance_match_a_general_optimiser(options, gaps, rng):
    panel = ps.simulation.setting1((2, 1), group_size=12, n_periods=9, loading_sd=0, rng=3)
    y, x = (
        panel.data.y.to_numpy().reshape(24, 9),
        panel.data[["x1", "x2"]].to_numpy().reshape(24, 9, 2),
    )
    weights = rng.uniform(0.5, 2, (24, 9 if gaps else 1)) * np.ones(9)
    y = np.where(rng.random(y.shape) < 0.08 * gaps, np.nan, y)
    res = ps.PanelSubspaceModel(
        y, x, dims=(2, 1), groups=panel.groups.to_numpy(), weights=weights, **options
    ).fit(cov_type="HC0")
    best, p = optimised(y, x, weights, res.groups.to_numpy(), res), len(res.params)
    assert res.converged
    assert 2 * best.cost == approx(res.ssr, rel=1e-8)
    assert best.x[:p] == approx(res.params_uncorrected.to_numpy(), abs=1e-6)

    values = np.linalg.svd(best.jac, compute_uv=False)
    assert res.df_resid == res.nobs - np.sum(values > 1e-8 * values[0])
    influence = np.linalg.pinv(best.jac, 1e-8)[:p] * best.fun
    assert res.cov_params().to_numpy() == approx(influence @ influence.T, rel=1e-3, abs=1e-9)


def test_integer_weights_equal_repeated_entities(arrays, rng):
    y, x = arrays
    times = rng.integers(1, 4, len(y))
    rows = np.repeat(np.arange(len(y)), times)
    structure = {"dims": (2, 1), "group_time_effects": True}
    weighted = ps.PanelSubspaceModel(y, x, weights=times, **structure).fit()
    repeated = ps.PanelSubspaceModel(y[rows], x[rows], **structure).fit()
    pd.testing.assert_series_equal(
        weighted.params_uncorrected, repeated.params_uncorrected, rtol=1e-7
    )
    assert weighted.ssr == approx(repeated.ssr)
