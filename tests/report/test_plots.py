"""What each plot draws is checked against the results that it is drawn from."""

import io
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import panelsub as ps
from panelsub.exceptions import DataWarning, InputError
from panelsub.report.plots import style
from panelsub.report.plots.world import outlines

matplotlib = pytest.importorskip("matplotlib")
matplotlib.use("Agg")
plt = pytest.importorskip("matplotlib.pyplot")
to_hex = matplotlib.colors.to_hex

PANEL = ps.simulation.setting1((2, 1), group_size=(25, 15), n_periods=8, loading_sd=0, rng=3)
COUNTRIES = ps.datasets.load_income_democracy()


def fit(data=PANEL.data, formula="y ~ x1 + x2", **options):
    options = {"dims": (2, 1), "groups": "group", **options}
    return ps.PanelSubspaceModel.from_formula(formula, data, "entity", "time", **options).fit()


def fit_countries(data=COUNTRIES, entity="country"):
    model = ps.GroupedEffectsModel.from_formula("democracy ~ 0", data, entity, "year", n_groups=3)
    return model.fit(n_starts=8)


def lines_of(ax, group):
    return [line for line in ax.lines if to_hex(line.get_color()) == style.colour(group)]


def country(fig, number):
    (patch,) = (p for p in fig.axes[0].patches if p.get_gid() == f"country-{number:03d}")
    return patch


def svg_of(fig):
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        fig.savefig(file := io.StringIO(), format="svg")
    return file.getvalue()


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def res():
    return fit()


@pytest.fixture(scope="module")
def world():
    return fit_countries()


def test_importing_the_package_does_not_import_matplotlib():
    code = "import sys, panelsub; sys.exit('matplotlib' in sys.modules)"
    assert (
        subprocess.run([sys.executable, "-c", code], cwd=Path(ps.__file__).parents[1]).returncode
        == 0
    )


@pytest.mark.parametrize("name", ["paths", "factors", "loadings", "membership", "residuals"])
def test_plots_draw_on_given_axes_and_change_nothing_else(res, name):
    figure, settings = plt.figure(), dict(matplotlib.rcParams)
    ax = figure.subfigures(1, 2)[0].subplots()
    assert getattr(res, f"plot_{name}")(ax=ax) is figure
    assert ax.has_data() and len(plt.get_fignums()) == 1
    assert dict(matplotlib.rcParams) == settings


@pytest.mark.parametrize("name", ["paths", "factors", "loadings", "membership", "residuals", "map"])
def test_a_missing_extra_is_explained(res, world, name, monkeypatch):
    for module in [module for module in sys.modules if module.split(".")[0] == "matplotlib"]:
        monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=r'pip install "\.\[plot\]"'):
        getattr(world if name == "map" else res, f"plot_{name}")()


def test_paths_are_group_means(res):
    ax = res.plot_paths().axes[0]
    means = PANEL.data.groupby(["group", "time"])["y"].mean()
    for group in (1, 2):
        (line,) = lines_of(ax, group)
        np.testing.assert_allclose(line.get_xydata(), means[group].reset_index())
    assert [len(ax.lines) for ax in res.plot_paths(members=True).axes] == [26, 16]


def test_factors_or_else_time_effects(res, world):
    for group, ax in enumerate(res.plot_factors().axes, start=1):
        drawn = np.column_stack([line.get_ydata() for line in lines_of(ax, group)])
        np.testing.assert_allclose(drawn, res.factors[group])
    (ax,) = world.plot_factors().axes
    np.testing.assert_allclose(lines_of(ax, 3)[0].get_ydata(), world.time_effects[3])


@pytest.mark.parametrize(
    "labels",
    [
        pd.date_range("2001-01-01", periods=9, freq="MS", tz="Asia/Tokyo"),
        pd.period_range("2001Q1", periods=9, freq="Q"),
        pd.Index([f"wave {t}" for t in range(9)]),
    ],
)
def test_time_labels_and_gaps(labels):
    data = PANEL.data.query("time != 3 and not (group == 2 and time == 6)")
    ax = fit(data.assign(time=labels[data["time"].to_numpy()])).plot_paths().axes[0]
    x, y = lines_of(ax, 2)[0].get_data()
    np.testing.assert_allclose(np.diff(x) / (x[-1] - x[-2]), [1, 2, 1, 1, 1, 1], rtol=0.11)
    assert np.isnan(y).tolist() == [False] * 4 + [True] + [False] * 2
    if not isinstance(labels, pd.DatetimeIndex):
        assert ax.get_xticklabels()[0].get_text() == str(labels[1])


def test_loadings_and_their_subspaces(res):
    ax = res.plot_loadings().axes[0]
    for group in (1, 2):
        points, outline = (np.column_stack(line.get_data_3d()) for line in lines_of(ax, group))
        np.testing.assert_allclose(points, res.pooled_loadings[res.groups == group])
        np.testing.assert_allclose(outline @ res.subspaces[group].normal, 0, atol=1e-10)
        assert np.linalg.matrix_rank(outline, 1e-8) == res.dims[group - 1]
    flat = res.plot_loadings(factors=(3, 1)).axes[0]
    expected = res.pooled_loadings.loc[res.groups == 1, ["factor3", "factor1"]]
    np.testing.assert_allclose(lines_of(flat, 1)[0].get_xydata(), expected)
    assert "fills this view" in flat.get_legend().get_texts()[0].get_text()


def test_with_time_effects_a_subspace_passes_through_its_group():
    res = fit(dims=(1, 0), group_time_effects=True)
    points, centre = lines_of(res.plot_loadings().axes[0], 2)
    np.testing.assert_allclose(centre.get_xydata()[0], points.get_xydata().mean(axis=0))


def test_membership_names_each_bar():
    res = PANEL.model(dims=(2, 1)).fit(n_starts=8, cov_type="bootstrap", cov_kwds={"n_boot": 20})
    ax = res.plot_membership().axes[0]
    entities = [int(label.get_text()) for label in ax.get_xticklabels()]
    np.testing.assert_allclose([bar.get_height() for bar in ax.patches], res.margins[entities])
    np.testing.assert_allclose(ax.lines[0].get_ydata(), res.group_agreement[entities])
    colours = [to_hex(bar.get_facecolor()) for bar in ax.patches]
    assert colours == [style.colour(group) for group in res.groups[entities]]


def test_residuals(res):
    fitted, by_period, normal = res.plot_residuals().axes
    drawn = np.concatenate([lines_of(fitted, group)[0].get_xydata() for group in (1, 2)])
    expected = np.column_stack([res.fittedvalues, res.resid])
    np.testing.assert_allclose(drawn[drawn[:, 1].argsort()], expected[expected[:, 1].argsort()])
    squares = (res.resid**2).groupby([PANEL.data["group"], PANEL.data["time"]]).mean()
    np.testing.assert_allclose(lines_of(by_period, 2)[0].get_ydata() ** 2, squares[2])
    np.testing.assert_allclose(normal.lines[0].get_ydata(), np.sort(res.resid))


def test_a_large_panel_is_thinned_but_keeps_its_extremes():
    panel = ps.simulation.setting1((1,) * 8, group_size=1250, rng=0)
    res = fit(panel.data, dims=1)
    drawn = np.concatenate([line.get_ydata() for line in res.plot_residuals().axes[0].lines[:8]])
    assert len(drawn) <= 20_400
    assert (drawn.min(), drawn.max()) == (res.resid.min(), res.resid.max())
    steps = res.plot_membership().axes[0].patches
    assert (
        len(steps) == 8 and steps[7].get_data().values.max() == res.margins[res.groups == 8].max()
    )


def test_groups_stay_distinct_beyond_the_palette():
    assert len({style.colour(group) for group in range(1, 17)}) == 16
    for second in (style.marker, style.hatch):
        assert len({(style.colour(group), second(group)) for group in range(1, 65)}) == 64


def test_objective_shows_both_of_bais_minima():
    formula = "democracy ~ lag(democracy) + lag(log_gdp)"
    model = ps.InteractiveEffectsModel.from_formula(
        formula, COUNTRIES, "country", "year", n_factors=2
    )
    res = model.fit()
    curve, rivals, best = res.plot_objective("lag(democracy)").axes[0].lines
    x, y = curve.get_data()
    dips = x[1:-1][(y[1:-1] < y[:-2]) & (y[1:-1] < y[2:])]
    np.testing.assert_allclose(dips, [-0.02, 0.85], atol=0.06)
    assert y.min() == pytest.approx(res.ssr, rel=1e-4)
    solutions = res.solutions[["lag(democracy)", "ssr"]].to_numpy()
    np.testing.assert_allclose(best.get_xydata(), solutions[:1], rtol=1e-4)
    np.testing.assert_allclose(rivals.get_xydata()[0], solutions[1])


def test_objective_of_a_lone_regressor_at_given_values():
    res = fit(formula="y ~ x1")
    curve = res.plot_objective("x1", values=[2, 0]).axes[0].lines[0]
    held = [fit(formula=f"I(y - {value} * x1) ~ 0").ssr for value in (0, 2)]
    np.testing.assert_allclose(curve.get_xydata(), np.column_stack([[0, 2], held]), rtol=1e-4)


def test_objective_says_when_the_groups_do_not_minimise_it(res):
    loose = PANEL.model(dims=(2, 1), n_factors=3).fit(n_starts=8)
    titles = [
        r.plot_objective("x1", values=[0.9, 1]).axes[0].get_title("left") for r in (loose, res)
    ]
    assert "not chosen to minimise" in titles[0] and not titles[1]


def test_selection_of_a_fit():
    res = fit(dims="auto")
    ax = res.plot_selection().axes[0]
    np.testing.assert_allclose(ax.lines[0].get_xdata(), res.selection["criterion"].head(15))
    assert ax.get_yticklabels()[0].get_text() == "(2, 1)"


def test_every_kind_of_selection():
    arguments = (PANEL.formula, PANEL.data, "entity", "time")
    structure = ps.select_structure(*arguments, max_groups=3, max_dim=2)
    curve, star = structure.plot().axes[0].lines[:2]
    lowest = structure.table.groupby("n_groups")["criterion"].min()
    np.testing.assert_allclose(curve.get_xydata(), lowest.reset_index())
    assert star.get_xdata()[0] == structure.n_groups

    factors = ps.select_n_factors(*arguments, criterion="eigenvalue_ratio")
    assert len(factors.plot().axes) == factors.table.shape[1]
    curve, star = factors.plot(plt.subplots()[1]).axes[0].lines
    np.testing.assert_allclose(curve.get_ydata(), factors.table["eigenvalue_ratio"])
    assert star.get_xdata()[0] == factors.n_factors

    groups = ps.select_n_groups(*arguments)
    curve, cut = groups.plot().axes[0].lines
    np.testing.assert_allclose(curve.get_ydata(), groups.table["singular_value"])
    assert cut.get_xdata()[0] == groups.n_groups + 0.5


def test_coefficients_across_libraries(res):
    dummies = smf.ols("y ~ x1 + x2 + C(entity)", PANEL.data).fit()
    arrays = sm.OLS(PANEL.data["y"].to_numpy(), PANEL.data[["x1"]].to_numpy()).fit()
    first, second = ps.plot_coefficients({"FE": dummies, "ours": res, "x": arrays}, alpha=0.1).axes
    assert [label.get_text() for label in first.get_yticklabels()] == ["FE", "ours", "x"]
    assert first.lines[5].get_xdata()[0] == arrays.params[0]
    for row, result in enumerate([dummies, res]):
        interval, point = second.lines[2 * row : 2 * row + 2]
        np.testing.assert_allclose(interval.get_xdata(), result.conf_int(0.1).loc["x2"])
        np.testing.assert_allclose(point.get_xydata(), [[result.params["x2"], row]])


def test_group_slopes_take_a_row_each():
    res = fit(group_slopes=True)
    (ax,) = ps.plot_coefficients([res], keep="x2").axes
    assert lines_of(ax, 2)[1].get_xdata()[0] == res.params["x2[group 2]"]
    with pytest.raises(InputError, match="differ by group"):
        res.plot_objective("x1")


def test_map_colours_countries_and_lists_the_rest(world):
    world.save(file := io.BytesIO())
    with pytest.warns(DataWarning, match=r"Not drawn: Singapore \(group \d\)\.") as caught:
        fig = ps.load(file).plot_map()
    assert caught[0].filename == __file__
    assert "Singapore" in fig.axes[0].texts[0].get_text()
    for name, number in {"France": 250, "China": 156, "Argentina": 32, "Norway": 578}.items():
        assert to_hex(country(fig, number).get_facecolor()) == style.colour(world.groups[name])
    assert to_hex(country(fig, 643).get_facecolor()) not in map(style.colour, range(1, 17))


def test_map_reads_every_form_of_code(world):
    with pytest.warns(DataWarning, match="Algeria.* and 27 more"):
        fig = world.plot_map({"France": "fr", "Argentina": 32.0, "China": "CHN", "Peru": "??"})
    assert to_hex(country(fig, 32).get_facecolor()) == style.colour(world.groups["Argentina"])
    by_label = fit_countries(COUNTRIES.rename(columns={"iso3": "code"}), "code")
    with pytest.warns(DataWarning, match=r"drawn: SGP \(group \d\)\."):
        by_label.plot_map()
    with pytest.warns(DataWarning, match="drawn: Peru.*Singapore"):
        fit_countries(
            COUNTRIES.assign(iso3=COUNTRIES["iso3"].mask(lambda s: s == "PER"))
        ).plot_map()


def test_no_outline_jumps_across_the_map():
    rings = [ring for _, territory in outlines() for ring in territory]
    assert max(np.abs(np.diff(ring[:, 0])).max() for ring in rings) < 0.3


def test_names_stay_text():
    name = "_R&D $a_b$ 5%"
    data = PANEL.data.assign(group=PANEL.data["group"].map({1: name, 2: r"$\bad$"}))
    res = fit(data.rename(columns={"y": name}), f"Q('{name}') ~ x1")
    escaped = name.replace("&", "&amp;")
    assert svg_of(res.plot_paths()).count(f"{escaped}") >= 2
    assert f">{escaped}</text>" in svg_of(ps.plot_coefficients({name: res}))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda res, world: world.plot_loadings(), "no factors"),
        (lambda res, world: world.plot_objective("x"), "has none"),
        (lambda res, world: world.plot_map("year"), "constant within"),
        (lambda res, world: world.plot_map(dict.fromkeys(world.groups.index, "FRA")), "same"),
        (lambda res, world: res.plot_map({}), "None of the codes"),
        (lambda res, world: res.plot_map(), "no column iso3"),
        (lambda res, world: res.plot_objective("x3"), "are x1, x2"),
        (lambda res, world: res.plot_objective("x1", values=[1, np.nan]), "finite"),
        (lambda res, world: res.plot_loadings(factors=(1, 4)), "from 1 to 3"),
        (lambda res, world: res.plot_selection(), "was given"),
        (lambda res, world: res.plot_paths("left"), "sequence of 2"),
        (lambda res, world: fit(groups=None, n_groups=1, dims=1).plot_membership(), "one group"),
        (lambda res, world: fit(groups=None, n_groups=1, dims=0).plot_factors(), "neither"),
        (lambda res, world: ps.plot_coefficients([res.model]), r"\.fit\(\)"),
        (lambda res, world: ps.plot_coefficients([res], keep=["z"]), "No fit has"),
        (lambda res, world: ps.plot_coefficients([]), "empty"),
    ],
)
def test_refusals_leave_no_figure_behind(res, world, call, message):
    with pytest.raises(InputError, match=message):
        call(res, world)
    assert not plt.get_fignums()


@pytest.mark.filterwarnings("ignore::panelsub.exceptions.DataWarning")
def test_map_fades_doubtful_countries():
    data = ps.datasets.load_income_democracy()
    panel = "democracy ~ 0", data, "country", "year"
    bare = ps.GroupedEffectsModel.from_formula(*panel, n_groups=2).fit()
    mixture = ps.PanelMixtureModel.from_formula(*panel, n_groups=2, dims=1).fit(n_starts=2)
    numbers = {"France": 250, "China": 156, "Argentina": 32, "India": 356, "Turkey": 792}

    def opacity(fig):
        return np.array([country(fig, number).get_facecolor()[3] for number in numbers.values()])

    chances = mixture.group_probabilities.max(axis=1)
    for res, sure in (bare, bare.margins), (mixture, 2 * chances - 1):
        np.testing.assert_allclose(opacity(res.plot_map()), 0.15 + 0.85 * sure[list(numbers)])
    given = ps.GroupedEffectsModel.from_formula(*panel, groups=bare.groups).fit()
    assert (opacity(bare.plot_map(fade=False)) == 1).all() and (
        opacity(given.plot_map()) == 1
    ).all()
