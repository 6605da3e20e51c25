"""What can be checked of the manual without running it."""

import ast
import re
import shlex

import pytest

import mfjax
from mfjax.cli.arguments import parse
from tests.docs.pages import PAGES, README, ROOT, blocks, name_of


def links(page):
    return re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text())


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CHANGELOG.md"], ids=name_of)
def test_links_lead_somewhere(page):
    for target, anchor in links(page):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_contents_list_every_page():
    contents = ROOT / "docs/index.md"
    listed = {contents.parent / target for target, _ in links(contents)}
    assert listed == set(PAGES) - {README, contents}


def test_the_manual_is_short():
    assert sum(len(page.read_text().split()) for page in PAGES) < 18_000


def test_the_readmes_figures_are_those_of_the_pages_that_give_their_method():
    sources = [README.parent / target for target, _ in links(README)]
    sources = [page for page in sources if page.parent.name in ("reference", "explanation")]
    number = r"\d+(?:[.,]\d+)*"
    known = {figure for page in sources for figure in re.findall(number, page.read_text())}
    rows = re.findall(r"^\|.*", README.read_text(), re.MULTILINE)
    assert rows
    assert not set(re.findall(number, "".join(rows))) - known


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_code_is_valid_even_where_it_cannot_run(page, tmp_path):
    for _, language, code in blocks(page):
        assert language in ("python", "sh", "yaml", "json", "text")
        if language == "python":
            ast.parse(code)
        elif language == "yaml":
            (preset := tmp_path / "preset.yaml").write_text(code)
            mfjax.load_config(preset, {"size": "small"})
        elif language == "sh":
            start = r"(?:^(?:\S+=\S+ )*(?:\S+/)?mfjax|^launch/.* --) +(.*)"
            for arguments in re.findall(start, code.replace("\\\n", ""), re.MULTILINE):
                _, options = parse(shlex.split(arguments, comments=True))
                if "preset" in options:
                    mfjax.load_config(options["preset"], options["overrides"])
