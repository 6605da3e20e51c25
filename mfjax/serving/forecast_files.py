"""Forecast files in any of their formats."""

import logging
from collections.abc import Iterable
from pathlib import Path

from input_pipeline import files
from input_pipeline.errors import InputError, unknown_name
from mfjax.forecast import SceneForecast
from mfjax.serving import forecast_csv, nuscenes_submission
from mfjax.serving.filed import FiledForecasts

logger = logging.getLogger(__name__)

_FORMATS = {"csv": forecast_csv, "nuscenes": nuscenes_submission}


def write_forecasts(forecasts: Iterable[SceneForecast], path: Path, format: str | None) -> None:
    """Writes a file whole or not at all. It replaces only forecasts of the same format."""
    format = format or ("nuscenes" if path.suffix.lower() == ".json" else "csv")
    if format not in _FORMATS:
        raise unknown_name("forecast format", format, _FORMATS)
    if path.suffix.lower() in (".zip", ".gz"):
        raise InputError(f"{path}: forecasts are written as text. Name a .csv or .json file.")
    if path.exists():
        opening = _FORMATS[format].OPENING.encode()
        if not path.is_file() or _start(path)[: len(opening)] not in (opening, b""):
            raise InputError(
                f"{path}: it exists and is not a forecast file of the format {format}. "
                "Choose another name, or delete it."
            )
        logger.info("Replacing the forecasts in %s", path)
    with files.replacing(path) as file:
        _FORMATS[format].write(forecasts, file)


def read_forecasts(path: Path, steps: int) -> FiledForecasts:
    """Tells the format from the contents, whatever the file's name."""
    start = _start(path).replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    is_json = start.startswith(b"{") or b"".join(start.split()).startswith((b"[{", b"[]"))
    return (nuscenes_submission if is_json else forecast_csv).read(path, steps)


def _start(path: Path) -> bytes:
    if not path.is_file():
        raise InputError(f"{path}: no such file. Name a forecast CSV or a nuScenes submission.")
    with path.open("rb") as file:
        return file.read(256)
