"""Keeping text as text on its way through a spreadsheet."""

import decimal
import re

from input_pipeline.tables.numbers import NUMBER

_FORMULA_STARTS = tuple("=+-@\t\r'\uff1d\uff0b\uff0d\uff20")  # The last four are full-width.


def as_spreadsheet_text(text: str) -> str:
    """Puts an apostrophe before what a spreadsheet would run. `Table.labels` takes it off."""
    is_risky = text.startswith(_FORMULA_STARTS) and not re.fullmatch(NUMBER, text)
    return f"'{text}" if is_risky else text


def from_spreadsheet_text(text: str) -> str:
    return text[1:] if text.startswith("'") and text[1:].startswith(_FORMULA_STARTS) else text


def spreadsheet_value(text: str) -> str | decimal.Decimal:
    """Returns what is left of an id once a spreadsheet has opened and saved it: 007 becomes 7."""
    text = text.lstrip("'")
    if re.fullmatch(NUMBER, number := text.replace(",", ".")):
        try:
            return decimal.Decimal(number)
        except decimal.InvalidOperation:  # A hexadecimal id can look like a vast exponent.
            return text
    return text.upper() if text.lower() in ("true", "false") else text
