"""A Sphinx extension that fills the manual's pages in from the code.

The pages mark the places with comments, which the repository's view of them hides:

    <!-- generated: NAME -->    becomes that part of the reference.
    <!-- docstrings -->         turns the list of links to modules below it into their docstrings.
"""

import ast
import re
import shutil
from pathlib import Path
from typing import Any

from sitegen import api, commands, settings

_GENERATORS = {
    "api": api.contents,
    "columns": commands.column_names,
    "commands": commands.flags,
    "settings": settings.keys,
}
_CONTENTS = "docs/index"


def setup(app: Any) -> dict[str, bool]:
    app.connect("source-read", _fill_in)
    app.connect("build-finished", _add_front_page)
    return {"parallel_read_safe": True}


def _fill_in(app: Any, name: str, source: list[str]) -> None:
    page = Path(app.env.doc2path(name))
    text = re.sub(r"<!-- generated: (\w+) -->", lambda found: _GENERATORS[found[1]](), source[0])
    text = re.sub(r"<!-- docstrings -->\n((?:- .*\n)+)", lambda x: _docstrings(x, page), text)
    if name == app.config.root_doc:
        text += _sidebar(Path(app.env.doc2path(_CONTENTS)).read_text("utf-8"))
    elif name == _CONTENTS or not name.startswith("docs/"):
        text = f"---\norphan: true\n---\n{text}"
    source[0] = text


def _docstrings(found: re.Match[str], page: Path) -> str:
    last_heading = re.findall(r"^#+(?= )", found.string[: found.start()], re.MULTILINE)[-1]
    return "".join(
        f"{last_heading}# {title}\n\n{_docstring(page.parent / module)}\n\n"
        for title, module in re.findall(r"\[(.*)\]\((.*)\)", found[1])
    )


def _docstring(module: Path) -> str:
    return ast.get_docstring(ast.parse(module.read_text("utf-8"))) or ""


def _sidebar(contents: str) -> str:
    """Has the same parts as the table of contents, so a page that is not in that is an error."""
    trees = []
    for part in contents.split("\n## ")[1:]:
        pages = re.findall(r"\]\((.*)\.md\)", part)
        options = f":hidden:\n:caption: {part.splitlines()[0]}"
        trees.append("\n".join(["\n```{toctree}", options, *(f"docs/{p}" for p in pages), "```\n"]))
    return "".join(trees)


def _add_front_page(app: Any, error: Exception | None) -> None:
    if not error:
        shutil.copy(app.outdir / f"{app.config.root_doc}.html", app.outdir / "index.html")
