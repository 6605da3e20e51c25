"""Delimited text tables, as spreadsheets and people save them."""

import csv
import dataclasses
import io
import itertools
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from input_pipeline.errors import InputError
from input_pipeline.files import read_text

_DELIMITERS = ",;\t|"
_MAX_TITLE_LINES = 50
_NUMBER = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")


def as_spreadsheet_text(text: str) -> str:
    """Puts an apostrophe before what a spreadsheet would run. `Table.labels` takes it off."""
    is_risky = text.startswith(_FORMULA_STARTS) and not re.match(_NUMBER, text)
    return f"'{text}" if is_risky else text


@dataclasses.dataclass(frozen=True)
class Table:
    """The wanted columns of a file, as trimmed text, without its empty rows."""

    path: Path
    columns: pa.Table
    delimiter: str
    header_line: int
    ends_in_newline: bool

    def __len__(self) -> int:
        return self.columns.num_rows

    def has(self, name: str) -> bool:
        """Whether the column is there and holds anything."""
        present = name in self.columns.column_names
        return present and bool(pc.any(pc.not_equal(self.columns[name], "")).as_py())

    def labels(self, name: str) -> tuple[list[str], np.ndarray]:
        """Returns a column's distinct texts, and each row's place among them."""
        encoded = self.columns[name].combine_chunks().dictionary_encode()
        texts = [
            text[1:] if text.startswith("'") and text[1:].startswith(_FORMULA_STARTS) else text
            for text in encoded.dictionary.to_pylist()
        ]
        return texts, encoded.indices.to_numpy()

    def numbers(self, name: str, limit: float = np.inf) -> np.ndarray:
        column = self.columns[name]
        # Beside a comma delimiter or decimal points, a comma could as well mark thousands.
        if self.delimiter != "," and not pc.any(pc.match_substring(column, ".")).as_py():
            column = pc.replace_substring(column, ",", ".")
        try:
            values = column.cast(pa.float64()).to_numpy()
            readable = np.isfinite(values)
        except pa.ArrowInvalid:
            readable = pc.match_substring_regex(column, _NUMBER).to_numpy()
        self._require(readable, name, "a plain, finite number")
        self._require(abs(values) <= limit, name, f"a number within ±{limit:g}")
        return values

    def integers(self, name: str) -> np.ndarray:
        values = self.numbers(name, limit=2**31)
        self._require(values == values.round(), name, "a whole number")
        return values.astype(np.int64)

    def error(self, row: int, message: str) -> InputError:
        """Returns an error that names the line on which a row stands."""
        records = _records(read_text(self.path), self.delimiter, self.header_line)
        line, _ = next(itertools.islice(records, row, None), ("?", []))
        return InputError(f"{self.path}:{line}: {message}")

    def _require(self, is_right: np.ndarray, name: str, expected: str) -> None:
        if not is_right.all():
            row = int(np.argmin(is_right))
            found = self.columns[name][row].as_py()
            raise self.error(row, f"{name} is {found[:40]!r}. Write it as {expected}.")


def read_table(path: Path, required: Sequence[str], optional: Sequence[str] = ()) -> Table:
    """Reads the named columns. Titles above the header, and other columns, are passed over."""
    text = read_text(path)
    *head, rest = (text + "\n").split("\n", _MAX_TITLE_LINES)
    header_line, delimiter, names = _find_header(path, head, required)
    wanted = {name: str(names.index(name)) for name in (*required, *optional) if name in names}
    if repeated := [name for name in wanted if names.count(name) > 1]:
        raise InputError(f"{path}:{header_line}: two columns are named {repeated[0]}. Remove one.")

    body = "\n".join([*head[header_line:], rest])
    cells = _parse_regular(body, delimiter, len(names))
    if cells is None:
        cells = _parse_ragged(path, _records(text, delimiter, header_line), names)
    trimmed = {name: pc.utf8_trim_whitespace(cells[name]) for name in cells.column_names}
    is_filled = np.any([pc.not_equal(cell, "").to_numpy() for cell in trimmed.values()], axis=0)
    columns = pa.table({name: trimmed[place] for name, place in wanted.items()})
    return Table(path, columns.filter(is_filled), delimiter, header_line, text.endswith("\n"))


def _find_header(
    path: Path, lines: Sequence[str], required: Sequence[str]
) -> tuple[int, str, list[str]]:
    fewest_missing = list(required)
    for (number, line), delimiter in itertools.product(enumerate(lines, 1), _DELIMITERS):
        cells = next(csv.reader([line[:10_000]], delimiter=delimiter, skipinitialspace=True), [])
        names = [re.sub(r"[\s-]+", "_", cell.strip().lower()) for cell in cells]
        missing = [name for name in required if name not in names]
        if not missing:
            return number, delimiter, names
        fewest_missing = min(fewest_missing, missing, key=len)
    raise InputError(
        f"{path}: it has no column named {', '.join(fewest_missing)}. "
        f"Start the table with a header that has {','.join(required)}."
    )


def _parse_regular(body: str, delimiter: str, width: int) -> pa.Table | None:
    """The fast way. It gives up on ragged rows, and on spaces before an opening quote."""
    if '"' in body and re.search(f'(^|[{delimiter}\n]) +"', body):
        return None
    places = [str(place) for place in range(width)]
    try:
        return pyarrow.csv.read_csv(
            pa.BufferReader(body.encode()),
            pyarrow.csv.ReadOptions(column_names=places),
            pyarrow.csv.ParseOptions(delimiter=delimiter, newlines_in_values=True),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(places, pa.string())),
        )
    except pa.ArrowInvalid:
        return None


def _parse_ragged(
    path: Path, records: Iterator[tuple[int, list[str]]], names: list[str]
) -> pa.Table:
    """The slow way, in which rows may differ from the header in how many empty cells end them."""
    width = max(place for place, name in enumerate(names, 1) if name)
    columns: list[list[str]] = [[] for _ in range(width)]
    try:
        for line, cells in records:
            if len(cells) < width or "".join(cells[len(names) :]).strip():
                raise InputError(
                    f"{path}:{line}: this row has {len(cells)} cells and the header has {width}. "
                    "Mend or remove the row; if it is the last, the file may be cut off."
                )
            for column, cell in zip(columns, cells, strict=False):
                column.append(cell)
    except csv.Error as error:
        raise InputError(f"{path}: {error}. Look for a quote that is never closed.") from None
    return pa.table({str(i): pa.array(column, pa.string()) for i, column in enumerate(columns)})


def _records(text: str, delimiter: str, header_line: int) -> Iterator[tuple[int, list[str]]]:
    """Yields the line number and cells of each row below the header that holds anything."""
    lines = itertools.islice(io.StringIO(text), header_line, None)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    for cells in reader:
        if "".join(cells).strip():
            yield header_line + reader.line_num, cells
