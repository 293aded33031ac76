import numpy as np
import pandas as pd
import pytest

from panelsub.panel import from_formula


@pytest.fixture
def frame():
    """Six firms in the years 2000 to 2007, complete and sorted."""
    rng = np.random.default_rng(0)
    index = pd.MultiIndex.from_product([list("abcdef"), range(2000, 2008)], names=["firm", "year"])
    data = index.to_frame(index=False)
    data[["y", "x"]] = rng.normal(size=(48, 2))
    data["z"] = rng.uniform(1, 2, size=48)
    data["kind"] = rng.choice(["low", "mid", "top"], size=48)
    data["region"] = np.repeat(["north", "south", "north", "east", "east", "south"], 8)
    return data


@pytest.fixture
def build():
    def build(formula, data, namespace=None, **options):
        return from_formula(formula, data, "firm", "year", namespace=namespace or {}, **options)

    return build


@pytest.fixture
def as_frame():
    """Read a panel back into one row per observation, labelled as in the data."""

    def as_frame(panel):
        index, entity, period = panel.rows()
        values = np.vstack([panel.y[entity, period], panel.x[:, entity, period]])
        return pd.DataFrame(values.T, index=index, columns=[panel.outcome, *panel.regressors])

    return as_frame


@pytest.fixture
def assert_same():
    def assert_same(first, second):
        np.testing.assert_allclose(first.y, second.y, rtol=1e-12)
        np.testing.assert_allclose(first.x, second.x, rtol=1e-12, atol=1e-14)
        np.testing.assert_array_equal(first.positions, second.positions)
        assert first.outcome_lags == second.outcome_lags

    return assert_same
