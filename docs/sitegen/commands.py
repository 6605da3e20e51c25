"""The commands' flags, from their parsers, and the names that a table's columns may have."""

import argparse

from input_pipeline.readers.table.columns import NAMES
from mfjax.cli.arguments import parsers
from sitegen.docstrings import definitions


def flags() -> str:
    parts = []
    for name, parser in parsers()[1].items():
        usage = parser.format_usage().removeprefix("usage: ").replace("\n       ", "\n")
        actions = [action for action in parser._actions if action.dest != "help"]
        terms = definitions({_term(action): _meaning(action) for action in actions})
        parts += [f"## `{name}`", parser.description, f"```text\n{usage}```", terms]
    return "\n\n".join(parts)


def column_names() -> str:
    rows = (
        f"| `{column}` | `{'`, `'.join(others)}` |"
        for column, names in NAMES.items()
        if (others := names.split()[1:])
    )
    return "\n".join(["| Column | Other names, in order of preference |", "| --- | --- |", *rows])


def _term(action: argparse.Action) -> str:
    value = "{" + ",".join(action.choices) + "}" if action.choices else action.metavar
    if action.nargs == 0:
        return f"`{'`, `'.join(action.option_strings)}`"
    return f"`{' '.join([*action.option_strings, value or action.dest.upper()])}`"


def _meaning(action: argparse.Action) -> str:
    return (action.help or "").replace("*", r"\*").replace("%%", "%")
