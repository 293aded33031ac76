import copy
import json
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import pandas as pd
import pytest
from pytest import approx

import panelsub as ps

STORED = Path(__file__).parent / "stored"


@pytest.fixture(params=["chosen", "known", "penalised", "arrays"])
def res(request, small, arrays):
    if request.param == "chosen":
        return small.model(n_groups=2).fit(cov_type="bootstrap", cov_kwds={"n_boot": 5})
    if request.param == "known":
        data = small.data.assign(
            kind=pd.Categorical(small.data.group.map({1: "z", 2: "a"}), ["z", "a"])
        )
        return ps.PanelSubspaceModel.from_formula(
            "y ~ center(lag(x1)) + x1 + x2",
            data.iloc[6:],
            "entity",
            "time",
            dims=(2, 1),
            groups="kind",
        ).fit()
    if request.param == "penalised":
        return small.model(ps.GroupedEffectsModel, n_groups=2).fit_regularized()
    return ps.InteractiveEffectsModel(*arrays, n_factors=3).fit()


def test_every_way_of_copying_keeps_everything(res, small, arrays, tmp_path):
    res.save(tmp_path / "fit")
    new = small.data if res.model.formula else arrays[1]
    for other in ps.load(tmp_path / "fit"), pickle.loads(pickle.dumps(res)), copy.deepcopy(res):
        assert str(other.summary()) == str(res.summary())
        assert type(other.model) is type(res.model)
        pd.testing.assert_series_equal(other.predict(new), res.predict(new))
        pd.testing.assert_frame_equal(other.group_summary(), res.group_summary())
        assert (other.selection is None) or other.selection.equals(res.selection)
        assert other.model.fit().ssr == approx(res.model.fit().ssr)


def test_a_fresh_process_predicts_the_same_despite_its_own_lag(democracy, tmp_path):
    res = ps.InteractiveEffectsModel.from_formula(*democracy, n_factors=1).fit()
    res.save(tmp_path / "fit")
    (tmp_path / "pickle").write_bytes(pickle.dumps(res))
    code = (
        "import pickle, sys, panelsub as ps\n"
        "lag = lambda x: x\n"
        "folder = sys.argv[1]\n"
        "for res in ps.load(folder + '/fit'), pickle.load(open(folder + '/pickle', 'rb')):\n"
        "    print(res.predict(ps.datasets.load_income_democracy()).var())"
    )
    printed = subprocess.check_output([sys.executable, "-c", code, tmp_path], text=True)
    assert list(map(float, printed.split())) == approx([res.fittedvalues.var()] * 2)


def test_own_functions_must_be_supplied_to_predict(small, tmp_path):
    def halve(values):
        return values / 2

    res = ps.InteractiveEffectsModel.from_formula(
        "y ~ halve(x1)", small.data, "entity", "time", n_factors=1
    ).fit()
    res.save(tmp_path / "fit")
    assert ps.load(tmp_path / "fit").params.equals(res.params)
    with pytest.raises(ValueError, match="functions="):
        ps.load(tmp_path / "fit").predict(small.data)
    for other in ps.load(tmp_path / "fit", functions={"halve": halve}), copy.deepcopy(res):
        assert other.predict(small.data).equals(res.predict(small.data))


@pytest.mark.parametrize("name", ["version1.panelsub", "version1.pickle"])
def test_version_1_files_still_open(name, democracy):
    """Written by the first release. Never regenerate them: add files for later versions."""
    path = STORED / name
    res = pickle.loads(path.read_bytes()) if path.suffix == ".pickle" else ps.load(path)
    assert list(res.params_uncorrected) == approx([-0.0081, 0.1019], abs=1e-4)
    assert res.groups.value_counts().tolist() == [39, 30, 21]
    assert res.predict(democracy[1]).dropna().to_numpy() == approx(res.fittedvalues.to_numpy())
    assert res.bootstrap_draws.shape == (10, 2) and res.selection["dims"].iloc[0] == (1, 1, 1)
    assert "Observations" in str(res.summary())


@pytest.mark.parametrize("name", ["subspaces", "mixture", "cce", "classo", "treatment"])
def test_version_2_files_still_open(name):
    """Never regenerate them either. The text beside each is the summary that it printed."""
    res = ps.load(STORED / f"version2_{name}.panelsub")
    assert str(res.summary()) == (STORED / f"version2_{name}.txt").read_text(encoding="utf-8")
    data = ps.datasets.load_cigarettes().query("state < 25 and year > 82")
    assert res.predict(data).to_numpy() == approx(res.fittedvalues.to_numpy())


def test_a_stored_gmm_fit_opens_with_its_instruments():
    res = ps.load(STORED / "gmm.panelsub")
    assert res.params.tolist() == approx([0.33789, 0.491992], abs=1e-6)
    assert res.n_instruments == 23 and "outside instrument" in str(res.summary())
    assert res.model.fit(cov_type="cluster").params.to_numpy() == approx(res.params, abs=1e-4)


def test_damaged_foreign_and_newer_files_are_refused(tmp_path):
    whole, path = (STORED / "version1.panelsub").read_bytes(), tmp_path / "fit"
    middle = len(whole) // 2
    for content in (
        whole[:middle],
        b"",
        b"a,b\n1,2",
        whole[:middle] + b"\xff" * 200 + whole[middle + 200 :],
    ):
        path.write_bytes(content)
        with pytest.raises(ps.exceptions.LoadError, match="truncated or damaged"):
            ps.load(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("results.json", json.dumps({"format": "panelsub results", "version": 99}))
    with pytest.raises(ps.exceptions.LoadError, match="newer panelsub"):
        ps.load(path)


def test_an_interrupted_save_leaves_the_old_file(tmp_path, monkeypatch):
    res, path = ps.load(STORED / "version1.panelsub"), tmp_path / "fit"
    path.write_bytes(b"old")

    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr("numpy.lib.format.write_array", interrupt)
    with pytest.raises(KeyboardInterrupt):
        res.save(path)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"old"]


def test_the_results_class_loads_as_statsmodels_users_expect(small, tmp_path):
    res = small.model(dims=small.dims).fit()
    res.save(tmp_path / "fit")
    for load in ps.PanelResults.load, res.load:
        assert load(tmp_path / "fit").params.equals(res.params)


def stored_objects(version):
    if int(pd.__version__.split(".")[0]) < 3:
        pytest.skip("The pickle holds frames that pandas 3 wrote.")
    return pickle.loads((STORED / f"version{version}_objects.pickle").read_bytes())


@pytest.fixture
def released():
    """Objects of every public kind, pickled by the first release, and what they printed then."""
    return stored_objects(1)


def test_pickled_results_and_tables_print_as_they_did(released):
    printed = released["printed"]
    for name, res in released["fits"].items():
        assert str(res.summary()) == str(released["summaries"][name]) == printed[name]
    assert str(released["comparison"]) == printed["comparison"]
    # A new table words its footnotes for print.
    assert printed["comparison"].startswith(str(ps.compare(released["fits"])).rsplit("[!]", 1)[0])
    assert repr(released["selection"]) == printed["selection"]
    assert ps.subspace_distance(released["subspaces"], released["fits"]["known"].subspaces) < 1e-8


def test_pickled_models_give_the_numbers_that_they_gave(released):
    models, fits = released["models"], released["fits"]
    again = {
        "known": models["known"].fit(cov_type="cluster", use_t=True),
        "penalised": models["grouped"].fit_regularized(),
        "arrays": models["arrays"].fit(cov_type="HAC"),
    }
    for name, res in again.items():
        assert res.params.to_numpy() == approx(fits[name].params.to_numpy(), rel=1e-6)
        assert res.bse.to_numpy() == approx(fits[name].bse.to_numpy(), rel=1e-6, nan_ok=True)
    assert fits["known"].model.fit().ssr == approx(fits["known"].ssr)


def test_pickled_models_of_every_estimator_fit_like_new_ones():
    stored = stored_objects(2)
    assert len(stored["models"]) == 6
    for name, old in stored["models"].items():
        build, arguments = getattr(ps, name).from_formula, stored["arguments"][name]
        new = build(old.formula, stored["data"], "state", "year", **arguments)
        assert old.fit(cov_type="cluster").conf_int().equals(new.fit(cov_type="cluster").conf_int())


def test_pickled_tests_and_sensitivities_print_as_they_did():
    stored = stored_objects(2)
    assert {name: repr(table) for name, table in stored["tables"].items()} == stored["printed"]
    assert isinstance(stored["tables"]["sensitivity"], ps.Sensitivity)


def test_old_pickles_open_before_the_package_is_imported():
    code = "import pickle; pickle.loads(b'cpanelsub.models.classes\\nPanelSubspaceModel\\n.')"
    subprocess.run([sys.executable, "-c", code], check=True)
