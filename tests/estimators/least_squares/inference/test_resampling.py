import joblib
import numpy as np
import pandas as pd
import pytest
from pytest import approx

import panelsub as ps
from panelsub.numerics.panel import Panel
from panelsub.subspace.bootstrap import FlippedResiduals

BOTH = {"cov_type": "bootstrap", "bias_correction": "bootstrap"}


def test_bootstrap_agrees_with_the_formula_when_groups_are_clear(small):
    model = small.model(dims=(2, 1))
    plain, drawn = model.fit(), model.fit(cov_type="bootstrap", cov_kwds={"n_boot": 99})
    assert drawn.params.equals(plain.params)
    assert drawn.bse.to_numpy() == approx(plain.bse.to_numpy(), rel=0.35)
    assert drawn.bootstrap_draws.std().to_numpy() == approx(drawn.bse.to_numpy())
    assert drawn.group_agreement[drawn.margins > 0.8].min() > 0.95
    assert plain.group_agreement is None and plain.bootstrap_draws is None


def test_groups_are_estimated_again_in_every_draw():
    panel = ps.simulation.setting1(group_size=30, error_sd=0.7, loading_sd=0, rng=0)
    res = panel.model(dims=panel.dims).fit(cov_kwds={"n_boot": 30}, **BOTH)
    assert res.group_agreement[res.margins < 0.1].mean() < 0.8
    assert res.group_agreement[res.margins > 0.6].mean() > 0.95


def test_corrections_move_a_short_dynamic_panel_towards_the_truth():
    model = ps.simulation.dynamic(n_periods=10, group_size=200, rng=0).model(dims=(1, 1, 1))
    for options in [
        {},
        {"bias_correction": "jackknife"},
        {"bias_correction": "bootstrap", "cov_kwds": {"n_boot": 30}},
    ]:
        res = model.fit(**options)
        assert abs(res.params["lag(y)"] - 0.5) < abs(res.params_uncorrected["lag(y)"] - 0.5)


def test_wild_draws_obey_the_fitted_recursion():
    panel = ps.simulation.dynamic((1,), group_size=30, n_periods=8, rng=0)
    data = panel.data.drop(index=[4, 30])
    res = ps.InteractiveEffectsModel.from_formula(
        "y ~ lag(y) + lag(y, 2) + x", data, "entity", "time", n_factors=1
    ).fit()
    old, estimate = res._data, res._record.estimate
    arrays = Panel(old.y, old.x, None, old.positions, old.dynamics)
    new = FlippedResiduals(arrays, estimate, np.zeros(old.y.shape))(np.random.default_rng(0))[0]
    assert np.nanmax(np.abs(new.x[0, :, 1:] - new.y[:, :-1])) < 1e-12
    assert np.nanmax(np.abs(new.x[1, :, 2:] - new.y[:, :-2])) < 1e-12
    errors = (
        new.y
        - np.tensordot(estimate.params[0], new.x, 1)
        - estimate.loadings @ estimate.factors[0].T
    )
    assert np.nanmax(np.abs(np.abs(errors) - np.abs(estimate.resid))) < 1e-9
    assert np.nanmax(np.abs(new.y - old.y)) > 1


def test_an_outcome_that_cannot_be_rebuilt_is_refused_but_can_be_resampled():
    data = ps.simulation.dynamic((1,), group_size=40, rng=0).data
    model = ps.InteractiveEffectsModel.from_formula(
        "y ~ np.tanh(lag(y)) + x", data, "entity", "time", n_factors=1
    )
    with pytest.raises(ValueError, match=r"np.tanh\(lag\(y\)\).*plain lag"):
        model.fit(bias_correction="bootstrap")
    assert (model.fit(cov_type="bootstrap", cov_kwds={"n_boot": 10}).bse > 0).all()


def test_failed_draws_are_counted_and_reported(small):
    data = small.data.assign(rare=((small.data.entity == 1) & (small.data.time > 4)) * 1.0)
    model = ps.InteractiveEffectsModel.from_formula(
        "y ~ x1 + rare", data, "entity", "time", n_factors=0
    )
    with pytest.warns(ps.exceptions.ConvergenceWarning, match="bootstrap draws"):
        res = model.fit(cov_type="bootstrap", cov_kwds={"n_boot": 40})
    failed = res.bootstrap_draws["x1"].isna().sum()
    assert 5 < failed < 25
    assert f"{failed} of 40" in " ".join(str(res.summary()).split())


def test_jackknife_is_the_half_panel_formula(small):
    def fit(data, **options):
        return ps.InteractiveEffectsModel.from_formula(
            small.formula, data, "entity", "time", n_factors=0, entity_effects=True
        ).fit(**options)

    halves = fit(small.data.query("time <= 4")).params + fit(small.data.query("time > 4")).params
    expected = 2 * fit(small.data).params - halves / 2
    assert fit(small.data, bias_correction="jackknife").params.to_numpy() == approx(
        expected.to_numpy()
    )


@pytest.mark.parametrize(
    ("kind", "structure"),
    [
        (ps.PanelSubspaceModel, {"dims": (2, 1), "time_effects": True}),
        (ps.PanelSubspaceModel, {"dims": (2, 1), "group_slopes": True, "groups": "group"}),
        (ps.InteractiveEffectsModel, {"n_factors": 3}),
        (ps.GroupedEffectsModel, {"n_groups": 2, "entity_effects": True}),
    ],
)
def test_every_model_resamples_with_gaps_and_weights(kind, structure, rng):
    data = ps.simulation.setting1((2, 1), group_size=40, n_periods=14, loading_sd=0, rng=3).data
    data = data.assign(w=1 + data.entity % 3)[rng.random(len(data)) > 0.08]
    model = kind.from_formula("y ~ x1 + x2", data, "entity", "time", weights="w", **structure)
    plain = model.fit(n_starts=8)
    drawn = model.fit(n_starts=8, cov_kwds={"n_boot": 12}, **BOTH)
    halved = model.fit(n_starts=8, bias_correction="jackknife")
    assert drawn.bootstrap_draws.notna().all().all()
    assert (drawn.bse / plain.bse).between(0.4, 2.5).all()
    assert (np.abs(drawn.params - plain.params) < 3 * plain.bse).all()
    assert (np.abs(halved.params - plain.params) < 4 * plain.bse).all()


def long_work(small, n_jobs):
    res = small.model(dims=(2, 1)).fit(cov_kwds={"n_boot": 24}, n_jobs=n_jobs, **BOTH)
    estimators = {"Bai": lambda p: p.model(ps.InteractiveEffectsModel, n_factors=3).fit()}
    study = ps.simulation.monte_carlo(ps.simulation.setting1, estimators, 4, n_jobs=n_jobs)
    chosen = ps.select_structure(
        small.formula, small.data, "entity", "time", max_groups=3, n_jobs=n_jobs
    )
    short = ps.simulation.dynamic((1, 1), group_size=25, rng=0).model(dims=(1, 1))
    auto = short.fit(cov_type="auto", cov_kwds={"n_boot": 60}, n_starts=8, n_jobs=n_jobs)
    placebos = pd.DataFrame(auto.test_placebo("x", 12, n_jobs=n_jobs).draws)
    frames = res.bootstrap_draws, res.group_agreement.to_frame(), auto.bootstrap_draws, placebos
    return *frames, study, chosen.table


def test_results_are_identical_on_two_jobs_and_on_a_dask_cluster(small):
    from dask.distributed import Client, LocalCluster

    expected, parallel = long_work(small, 1), long_work(small, 2)
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        with joblib.parallel_config(backend="dask"):
            distributed = long_work(small, 1)
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 0
    for one, two, many in zip(expected, parallel, distributed, strict=True):
        pd.testing.assert_frame_equal(one, two, check_exact=True)
        pd.testing.assert_frame_equal(one, many, check_exact=True)
