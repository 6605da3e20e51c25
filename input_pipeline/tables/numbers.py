"""Numbers written as text, with either decimal mark."""

import contextlib

import pyarrow as pa
import pyarrow.compute as pc

NUMBER = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"

_BLANK = r"(?i)^(|nan|na|n/a|#n/a|null|none)$"
_LEADING = r"^[+-]?[1-9]\d{0,2}"
_DECIMAL_COMMA = r"^[+-]?[\d.]*\d,\d+([eE][+-]?\d+)?$"


def parse_numbers(cells: pa.ChunkedArray, comma_is_decimal: bool) -> pa.ChunkedArray:
    """Returns each cell's number: NaN where it is blank, and null where it is unreadable.

    Args:
        comma_is_decimal: How to read `1,234` in a column where no other cell settles it.
    """
    with contextlib.suppress(pa.ArrowInvalid):
        return cells.cast(pa.float64())
    if not pc.all(pc.string_is_ascii(cells)).as_py():
        cells = pc.replace_substring(pc.utf8_normalize(cells, "NFKC"), "\u2212", "-")
    for mark in " '\u2019":
        cells = _ungrouped(cells, mark, "[.,]")
    cells = _with_decimal_points(cells, comma_is_decimal)
    blanks = pc.if_else(pc.match_substring_regex(cells, _BLANK), "nan", None)
    return pc.if_else(pc.match_substring_regex(cells, NUMBER), cells, blanks).cast(pa.float64())


def may_be_thousands(cells: pa.ChunkedArray) -> bool:
    """Whether every point in the column could as well mark thousands, as in `1.250`."""
    is_grouped = pc.match_substring_regex(cells, _LEADING + r"\.\d{3}$")
    return _any(cells, r"\.") and is_grouped.equals(pc.match_substring(cells, "."))


def has_decimal_commas(cells: pa.ChunkedArray) -> bool:
    return _any(cells, _DECIMAL_COMMA)


def _with_decimal_points(cells: pa.ChunkedArray, comma_is_decimal: bool) -> pa.ChunkedArray:
    if not _any(cells, ","):
        return cells
    if _any(cells, r",\d{3}\.\d"):
        return _ungrouped(cells, ",", r"\.")
    if _any(cells, r"\.\d{3},\d"):
        cells, comma_is_decimal = _ungrouped(cells, ".", ","), True
        cells = pc.if_else(pc.match_substring(cells, "."), "?", cells)
    is_settled = comma_is_decimal or _any(cells, r",(\d{1,2}|\d{4,})$|^[+-]?(0|\d{4,}),")
    return pc.replace_substring(cells, ",", ".") if is_settled and not _any(cells, r"\.") else cells


def _ungrouped(cells: pa.ChunkedArray, mark: str, decimal_mark: str) -> pa.ChunkedArray:
    """Takes the mark out of the cells in which it stands between thousands."""
    if not pc.any(pc.match_substring(cells, mark)).as_py():
        return cells
    pattern = rf"{_LEADING}([{mark}]\d{{3}})+({decimal_mark}\d*)?$"
    is_grouped = pc.match_substring_regex(cells, pattern)
    return pc.if_else(is_grouped, pc.replace_substring(cells, mark, ""), cells)


def _any(cells: pa.ChunkedArray, pattern: str) -> bool:
    return bool(pc.any(pc.match_substring_regex(cells, pattern)).as_py())
