"""Delimited text. It is parsed a block at a time, and only the wanted columns are kept."""

import csv
import functools
import io
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from input_pipeline import files
from input_pipeline.decoding import BLOCK_BYTES, text_blocks
from input_pipeline.errors import InputError
from input_pipeline.tables.headers import Wanted, choose
from input_pipeline.tables.table import Table

_DELIMITERS = ",;\t|"
_MAX_TITLE_LINES = 50
_MAX_HEADER_LETTERS = 100_000
_MAX_LINES_IN_A_CELL = 1000


def read_delimited(path: Path, wanted: Wanted, max_lines: int | None = None) -> Table:
    _check_size(path, max_lines)
    blocks = _whole_rows(path)
    opening = next(blocks, "")
    header_line, delimiter, header = _find_header(opening, wanted)
    found = choose(wanted, header, f"{path}:{header_line}" if any(header) else path)

    parts, line, last = [], header_line, opening
    for block in itertools.chain(["".join(opening.split("\n", header_line)[header_line:])], blocks):
        _check_quotes(path, block, delimiter, line)
        cells = _parse_regular(block, delimiter, len(header))
        if cells is None:
            cells = _parse_ragged(path, _records([block], delimiter, line), header)
        parts.append(_filled_rows(cells, found))
        line, last = line + block.count("\n"), block
    return Table(
        path,
        pa.concat_tables(parts),
        headers={name: header[column] for name, column in found.items()},
        place=functools.partial(_place, path, delimiter, header_line),
        delimiter=delimiter,
        ends_in_newline=last.endswith("\n"),
    )


def _check_size(path: Path, max_lines: int | None) -> None:
    if not path.is_file():
        raise InputError(f"{path}: no such file. Check the path.")
    if (size := files.size_bytes(path)) > files.MAX_TEXT_BYTES:
        raise InputError(
            f"{path}: text files over {files.MAX_TEXT_BYTES >> 30} GiB are not read. Split it."
        )
    if max_lines is not None and size > max_lines:
        counts = itertools.accumulate(text.count("\n") for text in text_blocks(path, warn=False))
        if any(count > max_lines + 1 for count in counts):
            raise InputError(f"{path}: it is past the limit of {max_lines:,} rows. Split it.")


def _whole_rows(path: Path, warn: bool = True) -> Iterator[str]:
    """Yields the text in blocks that end at a line break outside quotes."""
    pending = ""
    for text in text_blocks(path, warn):
        end = _last_row_end(pending)
        if end:
            yield pending[:end]
        elif len(pending) > BLOCK_BYTES:
            raise InputError(f"{path}: a line is over {BLOCK_BYTES >> 20} MiB. Name a CSV table.")
        pending = pending[end:] + text
    yield pending


def _last_row_end(text: str) -> int:
    end = last = text.rfind("\n") + 1
    quotes = text.count('"', 0, end)
    for _ in range(_MAX_LINES_IN_A_CELL):
        if quotes % 2 == 0:
            return end or last
        start = text.rfind("\n", 0, end - 1) + 1
        end, quotes = start, quotes - text.count('"', start, end)
    return last  # The odd quote is a stray one, as in 5" pipe.


def _find_header(opening: str, wanted: Wanted) -> tuple[int, str, list[str]]:
    """Returns the first line that has all that is needed, or else the one that comes nearest."""
    lines = opening.split("\n", _MAX_TITLE_LINES)[:_MAX_TITLE_LINES]
    candidates = []
    for (number, line), delimiter in itertools.product(enumerate(lines, 1), _DELIMITERS):
        cells = csv.reader([line[:_MAX_HEADER_LETTERS]], delimiter=delimiter, skipinitialspace=True)
        header = [cell.strip() for cell in next(cells, [])]
        if not (missing := wanted.missing(wanted.find(header))):
            return number, delimiter, header
        candidates.append((len(missing), -len(header), number, delimiter, header))
    return min(candidates)[2:]


def _check_quotes(path: Path, block: str, delimiter: str, lines_before: int) -> None:
    """Both parsers would silently take all that follows an open quote for one cell."""
    if '"' not in block or block.count('"') % 2 == 0:
        return
    quoted = rf'(?:^|(?<=[{delimiter}\n])) *"(?:[^"]|"")*+(" *(?=[{delimiter}\n]|$))?'
    for cell in re.finditer(quoted, block):
        if not cell[1]:
            line = lines_before + block.count("\n", 0, cell.start()) + 1
            raise InputError(f"{path}:{line}: a quote opens here and is never closed. Close it.")


def _parse_regular(block: str, delimiter: str, width: int) -> pa.Table | None:
    """The fast way. It gives up on ragged rows, and on spaces before an opening quote."""
    if ' "' in block and re.search(f'(^|[{delimiter}\n]) +"', block):
        return None
    places = [str(place) for place in range(width)]
    try:
        return pyarrow.csv.read_csv(
            pa.BufferReader(block.encode()),
            pyarrow.csv.ReadOptions(
                column_names=places, block_size=2 * BLOCK_BYTES, use_threads=False
            ),
            pyarrow.csv.ParseOptions(delimiter=delimiter, newlines_in_values=True),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(places, pa.string())),
        )
    except pa.ArrowInvalid:
        return None


def _parse_ragged(
    path: Path, records: Iterator[tuple[int, list[str]]], header: Sequence[str]
) -> pa.Table:
    """The slow way, in which rows may differ from the header in how many empty cells end them."""
    width = max(place for place, name in enumerate(header, 1) if name)
    columns: list[list[str]] = [[] for _ in range(width)]
    try:
        for line, cells in records:
            if len(cells) < width or "".join(cells[len(header) :]).strip():
                cause = (
                    "if it is the last, the file may be cut off"
                    if len(cells) < width
                    else "a cell that holds the separator, as 1,5 may, needs quotes"
                )
                raise InputError(
                    f"{path}:{line}: this row has {len(cells)} cells and the header has {width}. "
                    f"Mend or remove the row; {cause}."
                )
            for column, cell in zip(columns, cells, strict=False):
                column.append(cell)
    except csv.Error as error:
        raise InputError(f"{path}: {error}. Look for a quote that is never closed.") from None
    return pa.table({str(i): pa.array(column, pa.string()) for i, column in enumerate(columns)})


def _filled_rows(cells: pa.Table, found: dict[str, int]) -> pa.Table:
    kept = pa.table({name: pc.utf8_trim_whitespace(cells[place]) for name, place in found.items()})
    is_filled = np.zeros(len(cells), bool)
    for column in itertools.chain(kept.columns, map(pc.utf8_trim_whitespace, cells.columns)):
        is_filled |= pc.binary_length(column).to_numpy() > 0
        if is_filled.all():
            return kept
    return kept.filter(is_filled)


def _records(
    blocks: Iterable[str], delimiter: str, lines_before: int, skip: int = 0
) -> Iterator[tuple[int, list[str]]]:
    """Yields the line number and cells of each row that holds anything."""
    lines = itertools.chain.from_iterable(map(io.StringIO, blocks))
    reader = csv.reader(
        itertools.islice(lines, skip, None), delimiter=delimiter, skipinitialspace=True
    )
    for cells in reader:
        if "".join(cells).strip():
            yield lines_before + reader.line_num, cells


def _place(path: Path, delimiter: str, header_line: int, row: int) -> str:
    """Reads the file again, since only a message needs to know a row's line."""
    records = _records(_whole_rows(path, warn=False), delimiter, header_line, skip=header_line)
    try:
        return f"{path}:{next(itertools.islice(records, row, None))[0]}"
    except (csv.Error, StopIteration):
        return f"{path}, row {row + 1}"
