import numpy as np
import pandas as pd
import pytest

from panelsub.exceptions import DataError, MissingDataError

REGIONS = dict(zip("abcdef", ["north", "south", "north", "east", "east", "south"], strict=True))


@pytest.fixture
def shuffled(frame):
    return frame.drop(index=20).sample(frac=1, random_state=1)


def test_every_way_to_give_labels_agrees(shuffled, build):
    panel = build("y ~ lag(x)", shuffled)
    column = shuffled["region"]
    expected = np.where(np.isnan(panel.y), -1, np.array([1, 2, 1, 0, 0, 2])[:, None])
    for spec in [
        "region",
        column,
        column.sort_index(),
        column.to_numpy(),
        column[panel.rows()[0]],
        list(column[panel.rows()[0]]),
        shuffled.set_index(["year", "firm"])["region"],
        shuffled.pivot(index="firm", columns="year", values="region"),
        REGIONS,
        pd.Series(REGIONS)[::-1],
        np.repeat(list(REGIONS.values()), 7).reshape(6, 7),
    ]:
        np.testing.assert_array_equal(panel.cell_codes(spec, "groups"), expected)
        assert panel.entity_labels(spec, "groups").to_dict() == REGIONS


def test_identifiers_as_clusters(frame, build):
    panel = build("y ~ x", frame)
    for name, axis in [("firm", 0), ("entity", 0), ("year", 1), ("time", 1)]:
        np.testing.assert_array_equal(panel.cell_codes(name, "groups"), np.indices((6, 8))[axis])


def test_a_bare_list_needs_an_unambiguous_order(frame, shuffled, build):
    labels = list(REGIONS.values())
    assert build("y ~ x", frame).entity_labels(labels, "groups").to_dict() == REGIONS
    with pytest.raises(DataError, match="Series indexed by entity"):
        build("y ~ x", shuffled).entity_labels(labels, "groups")


def test_a_series_is_not_matched_to_numbered_entities_by_accident(frame, build):
    frame["firm"] = np.repeat(np.arange(1, 7), 8)
    with pytest.raises(DataError, match="matches neither"):
        build("y ~ x", frame, weights=pd.Series(np.arange(1.0, 7)))
    with pytest.raises(DataError, match="rows or entities"):
        build("y ~ x", frame, weights=frame["z"][:40])
    panel = build("y ~ x", frame, weights=pd.Series(np.arange(1.0, 7), index=range(6, 0, -1)))
    assert list(panel.weights[:, 0]) == [6, 5, 4, 3, 2, 1]


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("kind", "constant within each entity, but firm 'a'"),
        ({"a": 1, "b": 2}, "no label for firm 'c'"),
        ("regions", "Did you mean 'region'"),
        ([1, 2], "6 entities"),
    ],
)
def test_bad_groups_are_explained(frame, build, spec, message):
    with pytest.raises(DataError, match=message):
        build("y ~ x", frame).entity_labels(spec, "groups")


def test_without_equals_never_having_had_the_rows(frame, build, assert_same):
    frame.loc[frame["firm"] == "b", "kind"] = "a level of its own"
    gone = (frame["firm"] == "b") | (frame["year"] == 2000) | (frame.index == 30)
    panel = build("y ~ 1 + kind + x", frame, weights="z")
    cells = gone.to_numpy().reshape(6, 8)
    smaller = panel.without(cells, "missing cluster")
    expected = build("y ~ 1 + kind + x", frame[~gone], weights="z")
    assert_same(smaller, expected)
    assert smaller.regressors == expected.regressors
    assert smaller.dropped == {"missing cluster": 14} and panel.dropped == {}
    assert smaller.rows()[0].equals(frame.index[~gone])
    np.testing.assert_array_equal(smaller.weights, expected.weights)
    with pytest.raises(MissingDataError, match="missing cluster.*firm 'a', year 2000"):
        panel.without(cells, "missing cluster", refuse=True)


def test_variable_means_equal_a_groupby(shuffled, build):
    labels = np.array([2, 0, 2, 0, 0, 5])
    groups = shuffled["firm"].map(dict(zip("abcdef", labels, strict=True)))
    expected = shuffled.groupby(groups)[["y", "x"]].mean().rename_axis(None)
    pd.testing.assert_frame_equal(build("y ~ x", shuffled).variable_means(labels), expected)
