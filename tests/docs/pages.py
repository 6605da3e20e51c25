"""The manual's pages, their code blocks, and a reader who types those in order."""

import os
import re
import subprocess
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[2]
README = ROOT / "README.md"
PAGES = [README, *sorted(ROOT.glob("docs/**/*.md"))]
TUTORIALS = sorted(ROOT.glob("docs/tutorials/*.md"))


class Block(NamedTuple):
    """`excuse` is the reason in a comment `<!-- not run: ... -->` on the line before."""

    excuse: str
    language: str
    code: str


def name_of(page):
    return str(page.relative_to(ROOT)).removeprefix("docs/")


def blocks(page):
    pattern = r"^(?:<!-- not run: ([^\n]+) -->\n)?```(\w*)\n(.*?)^```"
    return [Block(*found) for found in re.findall(pattern, page.read_text(), re.M | re.S)]


def runnable(page):
    return [b for b in blocks(page) if b.language in ("python", "sh") and not b.excuse]


def run(page, folder, python):
    """Runs a page's blocks in one Python session, whose environment is the active one."""
    lines = [
        code if language == "python" else f"_run(['bash', '-e', '-c', {code!r}], check=True)"
        for _, language, code in runnable(page)
    ]
    program = "\n".join(["from subprocess import run as _run", *lines])
    path = f"{Path(python).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"PATH": path, "MPLBACKEND": "agg"}
    command = [python, "-u", "-c", program]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout
