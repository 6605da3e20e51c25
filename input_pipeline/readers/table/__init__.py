"""Users' own tracks in a table: CSV, Parquet or a data frame."""

from input_pipeline import files
from input_pipeline.readers.geojson import read_map
from input_pipeline.readers.table.clock import HEADING_MEMORY_S
from input_pipeline.readers.table.present import read_scenes
from input_pipeline.readers.table.reading import SUFFIXES

__all__ = ["HEADING_MEMORY_S", "is_table", "read_map", "read_scenes"]


def is_table(path: files.StrPath) -> bool:
    """Whether a path is to be read as a table: it is a file, or is missing and named like one."""
    path = files.as_path(path)
    return path.is_file() or (path.suffix.lower() in SUFFIXES and not path.is_dir())
