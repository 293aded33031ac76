import numpy as np
import pytest
from pytest import approx

import panelsub as ps
from panelsub.subspace.scad import threshold


@pytest.fixture
def wide(arrays, rng):
    y, x = arrays
    return y, np.concatenate([x, x[..., :1] * 0.5 + rng.normal(size=(50, 8, 6))], axis=2)


@pytest.mark.parametrize("value", [-4, -0.5, 0.9, 1.5, 2.5, 3.6])
def test_threshold_minimises_the_penalised_square(value):
    grid = np.linspace(0, 5, 50001)
    slope = np.where(grid <= 1, 1, np.maximum(3.7 - grid, 0) / 2.7)  # Fan and Li's derivative.
    objective = (grid - abs(value)) ** 2 / 2 + np.cumsum(slope) * 1e-4
    assert threshold(value, 1, 3.7) == approx(np.sign(value) * grid[objective.argmin()], abs=1e-3)


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize(
    "options", [{}, {"entity_effects": True, "time_effects": True}, {"n_factors": 2}]
)
def test_penalised_fit_equals_least_squares_on_the_real_regressors(wide, options, gaps):
    y, x = wide
    y[::7, 3] = np.nan if gaps else y[::7, 3]
    res = ps.PanelSubspaceModel(y, x, dims=(2, 1), **options).fit_regularized()
    oracle = ps.PanelSubspaceModel(y, x[..., :2], dims=(2, 1), **options).fit()
    assert res.converged and (res.params.iloc[2:] == 0).all() and res.bse.iloc[2:].isna().all()
    assert (np.abs(res.params.iloc[:2] - oracle.params) < 0.5 * oracle.bse).all()
    assert res.ssr == approx(oracle.ssr, rel=0.01)
    assert res.predict(x).dropna()[res.resid.index].to_numpy() == approx(
        res.fittedvalues.to_numpy()
    )


def test_strength_runs_from_least_squares_to_nothing(wide):
    model = ps.InteractiveEffectsModel(*wide, n_factors=3)
    assert model.fit_regularized(0).params.to_numpy() == approx(
        model.fit().params.to_numpy(), abs=1e-6
    )
    assert (model.fit_regularized(1e6).params == 0).all()


def test_units_do_not_matter(wide):
    y, x = wide
    scales = 10.0 ** np.arange(-4, 4)
    first = ps.InteractiveEffectsModel(y, x, n_factors=3).fit_regularized(0.05)
    second = ps.InteractiveEffectsModel(y * 7, x * scales, n_factors=3).fit_regularized(0.05)
    assert second.params.to_numpy() * scales / 7 == approx(first.params.to_numpy(), abs=1e-6)


def test_the_jackknife_does_not_mistake_shrinkage_for_bias(wide):
    model = ps.PanelSubspaceModel(*wide, dims=(2, 1))
    res = model.fit_regularized(5, bias_correction="jackknife")
    assert 0 < res.params_uncorrected["x1"] < 0.9
    assert abs(res.bias["x1"]) < 0.05


def test_many_regressors_do_not_stand_in_for_the_factors():
    rng = np.random.default_rng(0)
    panel = ps.simulation.setting1((2, 2, 1), n_periods=30, error_sd=1, loading_sd=0, rng=rng)
    common = np.concatenate([panel.loadings[g] @ panel.factors[g].T for g in panel.loadings])
    x = 0.5 * common[..., None] + rng.standard_normal((300, 30, 30))
    y = panel.data.eval("y - x1 - 2 * x2").to_numpy().reshape(300, 30) + x[..., :3] @ [1, 0.5, 0.2]
    res = ps.PanelSubspaceModel(y, x, dims=panel.dims).fit_regularized(n_starts=12)
    assert np.flatnonzero(res.params).tolist() == [0, 1, 2]
