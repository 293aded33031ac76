"""The debiased weights and the defactored comparison, against brute force and known truths."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg, optimize

from panelsub.numerics.dynamics import Dynamics
from panelsub.numerics.panel import Panel
from panelsub.numerics.search import Controls
from panelsub.numerics.structure import Effects, Structure
from panelsub.subspace.bias import AnalyticBias
from panelsub.subspace.debiased import Debiased
from panelsub.subspace.engine.problem import prepare
from panelsub.subspace.linearisation import Linearisation
from panelsub.subspace.regressor_factors import regressor_factors
from panelsub.subspace.search import fitting
from panelsub.subspace.weak_factors import compare

NONE, BOTH = Effects(), Effects(entity=True, time=True)


def least_squares(panel, dims=(0,), effects=NONE, known=None):
    problem, rng = prepare(panel, effects), np.random.default_rng(0)
    structure = Structure(dims, None, effects)
    return Linearisation(fitting.fit(problem, structure, Controls(2), rng, known)[0])


def persistent(rng, shape, rho):
    values = rng.normal(size=shape)
    for t in range(1, shape[-1]):
        values[..., t] = rho * values[..., t - 1] + np.sqrt(1 - rho**2) * values[..., t]
    return values


def confounded(seed, kappa, shape=(100, 20), n_groups=1, rho=0.0, p=1):
    rng = np.random.default_rng(seed)
    paths = persistent(rng, (n_groups, shape[1]), rho)[np.arange(shape[0]) % n_groups]
    common = rng.normal(size=(shape[0], 1)) * paths
    x = rng.normal(size=(p, *shape))
    x[0] += common
    return Panel(x.sum(axis=0) + kappa * common + rng.normal(size=shape), x)


def with_gaps_and_weights(panel):
    rng = np.random.default_rng(1)
    gaps = np.where(rng.random(panel.y.shape) < 0.1, np.nan, 0.0)
    return Panel(panel.y + gaps, panel.x + gaps, rng.uniform(0.5, 2, gaps.shape) + gaps)


def compared(panel, fit=None, bias=None):
    return compare(fit or least_squares(panel), panel, 0.1, bias or AnalyticBias())


def test_weights_solve_their_programme_with_groups_gaps_and_weights():
    panel = with_gaps_and_weights(confounded(0, 1, (10, 5), 2, p=2))
    labels = np.arange(10) % 2
    found = Debiased(least_squares(panel, (1, 1), BOTH, labels), panel, Controls()).cell_weights[0]
    seen = panel.observed
    rows, columns = np.nonzero(seen)
    design = np.c_[panel.x[:, seen].T, np.eye(10)[rows], np.eye(5)[columns]]
    assert not found.T[~seen].any()
    np.testing.assert_allclose(found.T[seen] @ design, np.eye(17)[0], atol=1e-8)

    weights = panel.weights / np.nanmean(panel.weights)
    root, free = np.sqrt(np.nanmean(weights, axis=1))[:, None], linalg.null_space(design.T)

    def criterion(step):
        a = found.T.copy()
        a[seen] += free @ step
        norms = [np.linalg.norm((a / root)[labels == j], 2) for j in (0, 1)]
        return 2 * (4 * np.sqrt(5)) ** 2 * np.square(norms).sum() + np.nansum(a**2 / weights)

    start = np.zeros(free.shape[1])
    best = optimize.minimize(criterion, start + 0.02, method="BFGS").fun
    assert criterion(start) <= best * (1 + 1e-6) < 1.05 * criterion(start)


def test_the_stand_in_regressors_have_the_debiased_weights():
    panel = with_gaps_and_weights(confounded(0, 1, (30, 10), p=2))
    found = Debiased(least_squares(panel, (1,), BOTH), panel, Controls())
    linear, root = found.linearised(False).as_linear(panel), np.sqrt(found.fit.weights.T)
    weights = np.tensordot(linear.to_user, linear.regressors, axes=1) * root
    scale = found.fit.solution.problem.y_scale
    np.testing.assert_allclose(weights / scale, found.cell_weights.swapaxes(1, 2), atol=1e-10)


def test_the_first_steps_belong_in_the_derivative_of_the_debiased_slopes():
    rng = np.random.default_rng(0)
    common = rng.normal(size=(30, 1)) * rng.normal(size=10)
    x, errors = rng.normal(size=(2, 30, 10)) + common, 1e-4 * rng.normal(size=(30, 10))
    panel = with_gaps_and_weights(Panel(x.sum(axis=0) + 3 * common + errors, x))
    found = Debiased(least_squares(panel, (1,), BOTH), panel, Controls())

    def predicted(with_first_steps):
        linear = found.linearised(with_first_steps).as_linear(panel)
        scores = np.tensordot(linear.regressors, np.sqrt(found.fit.weights.T) * errors)
        return linear.to_user @ scores / found.fit.solution.problem.y_scale

    assert predicted(True) == pytest.approx(found.params - 1, rel=0.01)
    assert predicted(False) != pytest.approx(found.params - 1, rel=0.1)


def test_the_bound_holds_the_bias_that_a_missed_factor_causes():
    panel = confounded(0, 0.15, (120, 30), 2)
    fit = least_squares(panel, (1, 1), known=np.arange(120) % 2)
    debiased = Debiased(fit, panel, Controls())
    error = abs(debiased.params[0] - 1)
    assert error < 0.7 * abs(fit.solution.params[0] - 1)
    assert error < debiased.bias_bounds()[1, 0]


@pytest.mark.parametrize("awkward", [False, True])
def test_the_defactored_slopes_are_a_regression_on_the_paths(awkward):
    panel = confounded(0, 0.2, (70, 14), p=2)
    panel = with_gaps_and_weights(panel) if awkward else panel
    fit, seen = least_squares(panel, effects=BOTH), panel.observed
    paths = regressor_factors(fit, panel, 0.1)
    rows, columns = np.nonzero(seen)
    loadings = [np.eye(70)[rows] * path[columns, None] for path in [np.ones(14), *paths]]
    design = np.hstack([panel.x[:, seen].T, np.eye(14)[columns], *loadings])
    root = np.sqrt(panel.weights[seen]) if awkward else np.ones(seen.sum())
    inverse = np.linalg.pinv(design * root[:, None], 1e-10)
    slopes = inverse @ (panel.y[seen] * root)
    scores = inverse[:2] * (panel.y[seen] - design @ slopes) * root
    found = compared(panel, fit)
    np.testing.assert_allclose(fit.solution.params + found.shift, slopes[:2], atol=1e-7)
    plain = np.hstack([design[:, :16], loadings[0]])
    inverse = np.linalg.pinv(plain * root[:, None], 1e-10)
    resid = (panel.y[seen] - plain @ inverse @ (panel.y[seen] * root)) * root
    after, before = scores @ np.eye(70)[rows], inverse[:2] * resid @ np.eye(70)[rows]
    # The added covariance is the positive part of the difference, in least squares' metric.
    metric = inverse[:2] @ inverse[:2].T
    values = linalg.eigvalsh(after @ after.T - before @ before.T, metric)
    added = linalg.eigvalsh(found.added_cov, metric)
    np.testing.assert_allclose(added, np.maximum(values, 0), rtol=0.03, atol=1e-9)


@pytest.mark.parametrize("n_groups", [1, 3])
def test_size_and_power(n_groups):
    null = [compared(confounded(seed, 0, n_groups=n_groups)) for seed in range(100)]
    assert 1 <= sum(found.pvalue < 0.05 for found in null) <= 10
    assert np.median([found.n_factors for found in null]) == n_groups
    assert all(compared(confounded(s, 0.25, n_groups=n_groups)).pvalue < 0.01 for s in range(10))


def test_a_smooth_factor_is_found():
    assert all(compared(confounded(seed, 0, rho=0.9)) for seed in range(10))


@pytest.mark.parametrize("kind", ["law", "walk", "noise"])
def test_persistence_is_no_factor(kind):
    rng, count = np.random.default_rng(0), 0
    for _ in range(30):
        x = rng.normal(size=(46, 30))
        if kind == "law":
            x = 1.0 * (np.arange(30) >= rng.integers(1, 60, (46, 1)))
        panel = Panel(rng.normal(size=x.shape), (x.cumsum(axis=1) if kind == "walk" else x)[None])
        count += compared(panel, least_squares(panel, effects=BOTH)) is not None
    assert count <= 2


def test_a_regressor_that_the_paths_span_stays_at_least_squares():
    panel = confounded(0, 0.25)
    path = regressor_factors(least_squares(panel), panel, 0.1)[0]
    panel = replace(panel, x=np.array([panel.x[0], np.tile(path, (100, 1))]))
    fit = least_squares(panel)
    found = compared(panel, fit)
    assert found.df == 1
    np.testing.assert_allclose(fit.solution.params + found.shift, [1, 0], atol=0.3)
    assert abs(fit.solution.params[0] + found.shift[0] - 1) < 0.05


def test_the_coding_of_the_regressors_does_not_matter():
    panel = with_gaps_and_weights(confounded(0, 0.15, p=3))
    mix = np.array([[0, 0, 1e4], [1, 2, 0], [1, -1, 3]])
    first = compared(panel)
    second = compared(replace(panel, x=np.tensordot(mix, panel.x, axes=1)))
    np.testing.assert_allclose(mix.T @ second.shift, first.shift, atol=1e-7)
    assert second.statistic == pytest.approx(first.statistic, rel=1e-5)


def dynamic(seed, kappa, n_periods):
    panel = confounded(seed, kappa, (200, n_periods + 20), rho=0.8)
    y = panel.y.copy()
    for t in range(1, y.shape[1]):
        y[:, t] += 0.5 * y[:, t - 1]
    return Panel(
        y[:, 20:], np.array([y[:, 19:-1], panel.x[0, :, 20:]]), dynamics=Dynamics.of_lags(2, {0: 1})
    )


def test_beside_a_lagged_outcome():
    bias, errors, rejected = AnalyticBias(2, 0, True), [], 0
    for seed in range(30):
        panel = dynamic(seed, 0.25, 20)
        fit = least_squares(panel, effects=Effects(entity=True))
        plain = fit.solution.params - bias(fit, panel) - [0.5, 1]
        errors.append([plain, plain + compared(panel, fit, bias).shift])
        panel = dynamic(seed, 0, 10)
        found = compared(panel, least_squares(panel, effects=Effects(entity=True)), bias)
        rejected += found is not None and found.pvalue < 0.05
    plain, defactored = np.abs(np.mean(errors, axis=0))
    assert (plain > 0.015).all() and (defactored < 0.01).all()
    assert rejected <= 3
