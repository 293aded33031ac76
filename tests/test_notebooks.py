"""Run the course's notebooks, and check what their text says of the results."""

import os
from pathlib import Path

import pytest

import panelsub as ps

jupytext = pytest.importorskip("jupytext")
nbclient = pytest.importorskip("nbclient")
nbformat = pytest.importorskip("nbformat")

COURSE = Path(__file__).parents[1] / "docs" / "course"

CLAIMS = {
    "1_why_subspaces.py": [
        "0.4 < misclassification(labels, truth) < 0.6 and wrong < 0.1",
        "(errors.loc['LSSC'].abs() < 0.01).all() and (errors.drop('LSSC') > 0.1).all(axis=None)",
        "min(ssr_by_k.values()) > lines.ssr",
        "rates.loc[8, 'k-means'] < 0.02",
        "abs(more_factors.loc['Bai, 5', 'error in x1']) < 0.05",
        "by_count['Bai, 5'].bse['x1'] > 3 * by_count['LSSC'].bse['x1']",
        "selection.dims == (2, 2, 1)",
    ],
    "2_income_and_democracy.py": [
        "fits['FE'].params[LAG] < fits['OLS'].params[LAG] / 2 and fits['FE'].pvalues[INCOME] > 0.1",
        "all(fits[name].tvalues[INCOME] > 2 for name in ['OLS', 'GFE', 'Bai', 'LSSC'])",
        "countries.loc[puzzles, 'group'].tolist() == [2, 3, 1]",
        "countries.loc[puzzles, 'loading'].abs().max() < 0.05",
        "lssc.groups[['China', 'Spain', 'Brazil', 'Taiwan', 'Chile']].tolist() == [1, 2, 2, 3, 3]",
        "len(lssc.warnings) == 2",
        "abs(lssc.params_uncorrected[LAG]) < 0.02 and -lssc.bias[LAG] > 2 * lssc.bse[LAG]",
        "variants['4 groups'].tvalues[INCOME] < 1",
        "table9.loc[('LSSC', 'here'), LAG] < -0.3",
        "(np.log(2) * long_run['effect']).between(0.06, 0.1).all()",
        "abs(by_unit['no effects'].diff(axis=1).loc[INCOME, 'thousands']) > 0.01",
        "np.allclose(*by_unit['year effects'].T.to_numpy(), atol=1e-4)",
    ],
    "3_bias_and_coverage.py": [
        "static.loc[['OLS', 'GFE'], 'coverage'].max() < 0.2",
        "static.loc['LSSC', 'coverage'] > 0.85",
        "static.loc['LSSC', 'std'] < 1.3 * static.loc['true groups', 'std']",
        "by_length['bias'].unstack()['uncorrected'].is_monotonic_increasing",
        "by_length['coverage'].unstack()['uncorrected'].max() < 0.8",
        "by_length['bias'].abs().unstack().eval('analytic < uncorrected / 2').all()",
        "by_length.loc[(7, 'analytic'), 'coverage'] < 0.9",
        "by_width['coverage'].iloc[1] < by_width['coverage'].iloc[0]",
        "by_error['mean_se'].iloc[0] < by_error['mean_se'].iloc[1] < 1.1 * by_error['std'].iloc[1]",
    ],
}


@pytest.mark.parametrize("name", sorted(path.name for path in COURSE.glob("*.py")))
def test_notebook_runs_and_its_text_is_true(name, tmp_path, monkeypatch):
    # The kernel must import the package under test, and draw inline as it does for a reader.
    monkeypatch.setenv("PYTHONPATH", str(Path(ps.__file__).parents[1]), prepend=os.pathsep)
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = jupytext.read(COURSE / name)
    notebook.cells += [nbformat.v4.new_code_cell(f"assert {claim}") for claim in CLAIMS[name]]

    nbclient.NotebookClient(notebook, timeout=300).execute(cwd=tmp_path)

    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert [output.text for output in outputs if "Warning" in output.get("text", "")[:400]] == []
    assert f"({name})" in (COURSE / "index.md").read_text(encoding="utf-8")
