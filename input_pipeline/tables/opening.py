"""Opening a file as a table. Its content tells its kind, whatever its name.

A table may be packed as `.gz`, `.bz2` or `.xz`, or alone in a `.zip`. Unpacked, it may be 200 times
its size, or 32 MiB if that is more. These all read like a clean file:

- UTF-8 with or without a byte-order mark, UTF-16 and Windows-1252, with any line ends. Another code
  page is read as Windows-1252 with a warning, so letters in ids may be wrong.
- Commas, semicolons, tabs, bars or spaces between cells; decimal commas; and thousands marks, where
  a cell such as `1.234,5` shows which is which.
- Up to 49 lines above the header, empty rows, and spaces around cells.

Without a header, the layouts of ETH/UCY, PedPy, KITTI, MOTChallenge and Stanford Drone are known,
with a warning where that is a guess. GPX, PedPy, KITTI and camera trackers' files are tested only
on files written to their specifications.
"""

from pathlib import Path
from types import ModuleType

from input_pipeline.errors import InputError
from input_pipeline.tables import delimited, gpx, json_lines, parquet, workbooks
from input_pipeline.tables.headers import Head, Wanted
from input_pipeline.tables.packing import COMPRESSED_SUFFIXES, ZIP_MARK, TableFile
from input_pipeline.tables.table import Table
from input_pipeline.tables.units_row import without_units_row

_PACKINGS = ("", *COMPRESSED_SUFFIXES)
SUFFIXES = (
    *(kind + own for kind in (".csv", ".tsv", ".jsonl", ".ndjson", ".gpx") for own in _PACKINGS),
    *(".parquet", ".pq", ".xlsx", ".zip"),
)
# These may as well be notes that lie beside the tables.
PLAIN_TEXT_SUFFIXES = tuple(kind + own for kind in (".txt", ".dat") for own in _PACKINGS)

_START_BYTES = 4096
_TAR_MARK = slice(257, 262)


def read_file(path: Path, wanted: Wanted, max_rows: int | None = None) -> Table:
    file = TableFile(path)
    return without_units_row(_reader(file).read(file, wanted, max_rows))


def read_head(path: Path, wanted: Wanted) -> Head:
    """Returns how a table begins, whether or not it has the wanted columns."""
    file = TableFile(path)
    return _reader(file).read_head(file, wanted)


def without_suffixes(path: Path) -> Path:
    """Takes off both suffixes of `tracks.csv.gz`."""
    bare = path.with_suffix("")
    is_packed = path.suffix.lower() in (*COMPRESSED_SUFFIXES, ".zip")
    has_kind = bare.suffix.lower() in (*SUFFIXES, *PLAIN_TEXT_SUFFIXES, ".xml")
    return bare.with_suffix("") if is_packed and has_kind else bare


def _reader(file: TableFile) -> ModuleType:
    start = file.start(_START_BYTES)
    if start.startswith(b"PAR1"):
        return parquet
    if start[_TAR_MARK] == b"ustar":
        raise InputError(f"{file}: this is a tar archive. Unpack it, and name a table or folder.")
    if start.startswith(workbooks.OLD_WORKBOOK_MARK):
        raise InputError(
            f"{file}: this is an .xls workbook, or one with a password. Save it as .xlsx or CSV."
        )
    if start.startswith(ZIP_MARK):
        return workbooks
    text = start.replace(b"\0", b"").decode("ascii", "ignore")  # Whatever its encoding.
    return next((kind for kind in (json_lines, gpx) if kind.recognises(text)), delimited)
