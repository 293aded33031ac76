"""Every Python block of the README and the manual runs, and prints what the page shows."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.DOTALL | re.MULTILINE)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text(encoding="utf-8"))], ids=lambda p: p.name
)
def test_code_blocks_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    scope = {"__name__": "__main__"}
    for code, shown in BLOCK.findall(page.read_text(encoding="utf-8")):
        exec(compile(code, str(page), "exec"), scope)
        printed = capsys.readouterr().out
        if shown:
            assert steady(printed) == steady(shown)
    plt.close("all")


def steady(output):
    """The words of an output, less the search's counts, which rounding can change."""
    return re.sub(r"Search:.*?\.(?=\s+[A-Z]|\s*$)", "", " ".join(output.split()))
