"""Every config key, from the config classes' fields and docstrings."""

import dataclasses
import json
import typing
from collections.abc import Iterator
from typing import Any, Literal

from mfjax import models
from mfjax.config.schema import Config
from sitegen.docstrings import definitions, entries, sections


def groups() -> Iterator[tuple[str, str, type, list[dataclasses.Field]]]:
    """Yields each group's title, the prefix of its keys, its class and its plain fields."""
    yield from _groups("", Config, set(), "")
    seen: set[type] = set()
    for name, cls in models._CONFIG_TYPES.items():
        if cls not in seen:
            known = {field.name for field in dataclasses.fields(cls.__mro__[1])}
            yield from _groups("model.", cls, known, f" of `{name}`")
            seen.add(cls)


def meanings(cls: type) -> dict[str, str]:
    """Returns what the docstrings of a class and of its bases say of each field."""
    return {
        name: text
        for base in reversed(cls.__mro__)
        for names, text in entries(sections(base).get("Attributes", "")).items()
        for name in names.split(", ")
    }


def keys() -> str:
    parts = []
    for title, prefix, cls, fields in groups():
        hints, said = typing.get_type_hints(cls), meanings(cls)
        texts = {
            f"`{prefix}{field.name}`{_default(field)}": said.get(field.name, "")
            + _choices(hints[field.name])
            for field in fields
        }
        level = "###" if prefix.count(".") > 1 else "##"
        parts += [f"{level} {title}", sections(cls)[""], definitions(texts)]
    return "\n\n".join(parts)


def _groups(prefix: str, cls: type, known: set[str], suffix: str) -> Iterator[Any]:
    hints = typing.get_type_hints(cls)
    fields = [field for field in dataclasses.fields(cls) if field.name not in known]
    inner = {
        field.name: option
        for field in fields
        for option in (hints[field.name], *typing.get_args(hints[field.name]))
        if dataclasses.is_dataclass(option)
    }
    title = f"`{prefix[:-1]}`{suffix}" if prefix else "The run"
    yield title, prefix, cls, [field for field in fields if field.name not in inner]
    for name, group in inner.items():
        yield from _groups(f"{prefix}{name}.", group, set(), suffix)


def _default(field: dataclasses.Field) -> str:
    if field.default is dataclasses.MISSING:
        return ""
    return " = `" + json.dumps(field.default, separators=(",", ":")).replace('"', "") + "`"


def _choices(hint: Any) -> str:
    if typing.get_origin(hint) is not Literal:
        return ""
    *most, last = (f"`{choice}`" for choice in typing.get_args(hint))
    return f" The choices are {', '.join(most)} and {last}."
