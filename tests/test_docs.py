import re
from pathlib import Path

import pytest

from tests.helpers import run_python

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize(
    "page",
    [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/*/*.md"))],
    ids=lambda p: p.name,
)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


@pytest.mark.slow
def test_the_python_page_runs(tmp_path, monkeypatch):
    blocks = re.findall(
        r"```python\n(.*?)```", (ROOT / "docs/how-to/forecast.md").read_text(), re.DOTALL
    )
    (tmp_path / "page.py").write_text("\n".join(blocks))
    monkeypatch.chdir(tmp_path)
    assert "10, 12, 2)" in run_python("page.py", MPLBACKEND="agg")
    assert (tmp_path / "forecast.png").exists()


@pytest.mark.slow
def test_the_page_on_building_runs_and_its_model_learns(tmp_path, monkeypatch):
    blocks = re.findall(
        r"```python\n(.*?)```", (ROOT / "docs/tutorials/own-model.md").read_text(), re.DOTALL
    )
    monkeypatch.chdir(tmp_path)
    before, after = map(float, run_python("-c", "\n".join(blocks)).split())
    assert after < before / 3
