"""Docstrings, which are Markdown with Google's sections, as plain Markdown."""

import inspect
import re
import textwrap
from collections.abc import Mapping
from typing import Any

_TITLES = "Args|Attributes|Returns|Yields|Raises|Examples"


def sections(owner: Any) -> dict[str, str]:
    """Returns the text under each title. The opening text has the title ''."""
    opening, *rest = re.split(
        rf"^({_TITLES}):\n", inspect.cleandoc(owner.__doc__ or ""), flags=re.M
    )
    texts = (textwrap.dedent(text).strip() for text in rest[1::2])
    return {"": opening.strip(), **dict(zip(rest[::2], texts, strict=True))}


def entries(section: str) -> dict[str, str]:
    """Returns what a section says of each name. Names that share an entry stay together."""
    pairs = (entry.partition(": ") for entry in re.split(r"\n(?=\S)", section) if entry)
    return {names: " ".join(text.split()) for names, _, text in pairs}


def definitions(texts: Mapping[str, str]) -> str:
    return "\n".join(f"{term}\n: {text}\n" for term, text in texts.items())


def as_markdown(owner: Any) -> str:
    parts = []
    for title, text in sections(owner).items():
        if title in ("Args", "Attributes", "Raises"):
            named = {f"`{k.replace(', ', '`, `')}`": v for k, v in entries(text).items()}
            parts += ["**Raises**"] * (title == "Raises") + [definitions(named)]
        elif title == "Examples":
            parts.append(f"```pycon\n{text}\n```")
        else:
            parts.append(f"**{title}**: {text}" if title else text)
    return "\n\n".join(parts)
