import numpy as np
import pandas as pd
import pytest

from panelsub.exceptions import DataError, DuplicateRowsError, FormulaError, TimeError

FORMULA = "diff(y) ~ 1 + lag(kind) + lag(diff(y)) + center(lag(x)) + bs(z, df=3)"


@pytest.mark.parametrize("seed", range(4))
def test_any_few_fitted_rows_get_their_fitted_values(frame, build, as_frame, seed):
    panel = build(FORMULA, frame, weights="z")
    new = frame.sample(9, random_state=seed)
    rows = panel.evaluate(new.set_index(["firm", "year"]) if seed % 2 else new, outcome=True)
    expected = as_frame(panel).reindex(new.index).to_numpy()
    used = ~np.isnan(expected[:, 0])
    np.testing.assert_allclose(np.column_stack([rows.y, rows.x])[used], expected[used])
    assert np.isnan(rows.x[~used]).any(axis=1).all()
    assert list(rows.entity) == list(new["firm"])
    assert list(rows.period) == list(np.maximum(new["year"] - 2002, -1))
    assert list(rows.weights) == list(new["z"])


def test_rows_given_override_the_fitted_ones(frame, build):
    new = pd.DataFrame({"firm": ["a", "a", "new", "new"], "year": [2003, 2002, 2002, 2003]})
    rows = build("y ~ lag(x)", frame).evaluate(new.assign(x=[1, 2, 3, 4]), outcome=False)
    np.testing.assert_array_equal(rows.x[:, 0], [2, frame["x"][1], np.nan, 3])


def test_the_fitted_step_is_kept(frame, build):
    new = frame[frame["year"] % 2 == 0].assign(firm=lambda data: data["firm"] + "2")
    assert np.isnan(build("y ~ lag(x)", frame).evaluate(new, outcome=False).x).all()


def test_the_outcome_need_not_be_given_to_predict_it(frame, build):
    panel, new = build("y ~ lag(y) + x", frame), frame.drop(columns="y")
    assert list(panel.evaluate(new[1:4], outcome=False).x[:, 0]) == list(frame["y"][:3])
    with pytest.raises(DataError, match="'y'"):
        panel.evaluate(new, outcome=True)
    with pytest.raises(DataError, match="'x'"):
        panel.evaluate(new.drop(columns="x"), outcome=False)


def test_undefined_rows_are_nan(frame, build):
    new = frame[:4].assign(kind=["other", "low", "low", "low"], z=[1.5, 9, 1.5, 1.5])
    new = new.assign(x=[0, 0, np.inf, 0], firm=["a", "a", "a", None])
    rows = build("y ~ kind + bs(z, df=3) + x", frame).evaluate(new, outcome=False)
    assert list(np.isnan(rows.x).sum(axis=1)) == [3, 3, 1, 0]
    assert list(rows.period) == [0, 1, 2, -1]
    assert list(rows.entity.isna()) == [False, False, False, True]


def test_no_rows_give_no_rows(frame, build):
    assert build(FORMULA, frame).evaluate(frame[:0], outcome=True).x.shape == (0, 8)


def test_repeated_rows_are_refused_only_where_they_are_ambiguous(frame, build):
    twice = pd.concat([frame[:2]] * 2)
    assert len(build("y ~ x", frame).evaluate(twice, outcome=False).x) == 4
    with pytest.raises(DuplicateRowsError):
        build("y ~ lag(x)", frame).evaluate(twice, outcome=False)


def test_values_from_outside_the_data_are_not_reused_for_other_rows(frame, build):
    with pytest.raises(DataError, match="'v'"):
        build("y ~ v", frame, {"v": np.arange(48)}).evaluate(frame, outcome=False)
    with pytest.raises(FormulaError, match="'other'"):
        build("y ~ other.x", frame, {"other": frame}).evaluate(frame, outcome=False)


@pytest.mark.parametrize("time_step", [None, "consecutive"])
def test_times_of_another_kind_are_refused(frame, build, time_step):
    dated = frame.assign(year=pd.to_datetime(frame["year"].astype(str)))
    with pytest.raises(TimeError, match="same way"):
        build("y ~ x", frame, time_step=time_step).evaluate(dated, outcome=False)
