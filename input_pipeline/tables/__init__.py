"""Tables as spreadsheets and people save them: delimited text, Parquet and data frames."""

from collections.abc import Sequence
from pathlib import Path

from input_pipeline.tables.delimited import read_delimited
from input_pipeline.tables.headers import NamedColumns
from input_pipeline.tables.spreadsheets import as_spreadsheet_text
from input_pipeline.tables.table import Table

__all__ = ["Table", "as_spreadsheet_text", "read_table"]


def read_table(path: Path, required: Sequence[str], optional: Sequence[str] = ()) -> Table:
    """Reads the named columns. Titles above the header, and other columns, are passed over."""
    return read_delimited(path, NamedColumns(required, optional))
