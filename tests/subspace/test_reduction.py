"""The smaller stand-ins for a large panel, and when the search may use them."""

import numpy as np
import pytest
from pytest import approx

import panelsub as ps
from panelsub.numerics.panel import Panel
from panelsub.numerics.structure import Effects
from panelsub.subspace.engine.problem import prepare
from panelsub.subspace.search.reduction import reduce, without_gaps


def grouped_panel(n_entities, n_periods, missing=0.0, further_factors=0):
    """Two groups with a factor each, and a slope of 1."""
    rng = np.random.default_rng(0)
    groups = np.arange(n_entities) % 2
    common = rng.normal(3, 0.5, (n_entities, 1)) * rng.normal(size=(2, n_periods))[groups]
    x = 0.5 * common + rng.normal(size=common.shape)
    common += rng.normal(size=(n_entities, further_factors)) @ rng.normal(
        size=(further_factors, n_periods)
    )
    y = x + common + 0.5 * rng.normal(size=x.shape)
    y[rng.random(y.shape) < missing] = np.nan
    return y, x, groups


def stand_in(y, x):
    rng = np.random.default_rng(0)
    problem = prepare(Panel(y, x[None]), Effects())
    return without_gaps(reduce(problem, 2, rng), 2, rng).problem


@pytest.mark.parametrize("shape", [(200, 60, 0.0), (2600, 24, 0.08)])
def test_only_the_factors_are_kept_unless_more_are_left(shape):
    assert stand_in(*grouped_panel(*shape)[:2]).values.shape[1] == 3
    assert stand_in(*grouped_panel(*shape, further_factors=3)[:2]).values.shape[1] > 3


def test_an_entity_with_few_periods_keeps_the_gaps_in_the_search():
    y, x, _ = grouped_panel(2600, 24, 0.08)
    y[::10, 5:] = np.nan
    assert stand_in(y, x).cell_weights is not None


@pytest.mark.parametrize("entity_effects", [False, True])
def test_a_search_without_the_gaps_ends_at_the_fit_with_the_true_groups(entity_effects):
    y, x, groups = grouped_panel(2600, 24, 0.08)
    structure = {"dims": (1, 1), "entity_effects": entity_effects}
    known = ps.PanelSubspaceModel(y, x, groups=groups, **structure).fit()
    assert ps.PanelSubspaceModel(y, x, **structure).fit().ssr == approx(known.ssr, rel=1e-8)
