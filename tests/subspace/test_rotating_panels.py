"""Entities that cover different stretches of time."""

import numpy as np
import pytest
from pytest import approx

import panelsub as ps


def rotating(seed, n_entities, n_periods, length, entries, dims):
    """The outcome with gaps, the regressor, the groups, and the sum of squared errors."""
    rng = np.random.default_rng(seed)
    size = n_entities // len(dims)
    common = np.vstack(
        [2 * rng.normal(size=(size, d)) @ rng.normal(size=(d, n_periods)) for d in dims]
    )
    x = rng.normal(size=common.shape) + 0.3 * common
    age = np.arange(n_periods) - np.resize(entries, n_entities)[:, None]
    errors = np.where((age >= 0) & (age < length), 0.2 * rng.normal(size=x.shape), np.nan)
    return x + common + errors, x[..., None], np.arange(n_entities) // size, np.nansum(errors**2)


@pytest.mark.parametrize("seed", [1, 3, 9])
def test_a_rotating_panel_is_fitted_better_than_by_the_truth(seed):
    y, x, _, noise = rotating(seed, 200, 20, 6, range(15), (2,))
    res = ps.InteractiveEffectsModel(y, x, n_factors=2).fit()
    assert res.ssr < 0.75 * noise
    assert res.params_uncorrected["x1"] == approx(1, abs=0.04)


def test_groups_are_found_in_a_rotating_panel():
    y, x, groups, noise = rotating(0, 240, 14, 6, range(9), (1, 1))
    res = ps.PanelSubspaceModel(y, x, dims=(1, 1)).fit(n_starts=16)
    assert res.ssr < noise
    assert ps.simulation.misclassification(res.groups.to_numpy(), groups) < 0.1


@pytest.mark.parametrize(
    "options", [{"n_factors": 1}, {"n_factors": 0, "entity_effects": True, "time_effects": True}]
)
def test_cohorts_that_never_meet_are_two_separate_panels(options):
    y, x, _, _ = rotating(2, 60, 12, 6, (0, 6), (1,))
    res = ps.InteractiveEffectsModel(y, x, **options).fit()
    net = y - x[..., 0] * res.params_uncorrected["x1"]
    parts = [ps.InteractiveEffectsModel(net[side::2], **options).fit() for side in (0, 1)]
    assert res.ssr == approx(sum(part.ssr for part in parts))
    assert res.df_resid == sum(part.df_resid for part in parts) - 1
    assert (res.predict(x).isna().to_numpy() == np.isnan(y).ravel()).all()


def test_bootstrap_draws_stay_near_the_estimate():
    y, x, _, _ = rotating(9, 200, 14, 6, range(9), (2,))
    model = ps.InteractiveEffectsModel(y, x, n_factors=2)
    drawn = model.fit(cov_type="bootstrap", cov_kwds={"n_boot": 20})
    assert drawn.bse["x1"] == approx(model.fit().bse["x1"], rel=0.5)
