"""Forecast files in any of their formats."""

from collections.abc import Iterable
from pathlib import Path

from input_pipeline import files
from input_pipeline.errors import InputError, unknown_name
from mfjax.forecast import SceneForecast
from mfjax.serving import forecast_csv, nuscenes_submission
from mfjax.serving.filed import FiledForecasts

_FORMATS = {"csv": forecast_csv, "nuscenes": nuscenes_submission}


def write_forecasts(forecasts: Iterable[SceneForecast], path: Path, format: str | None) -> None:
    """Writes a file whole or not at all. It replaces only a file of forecasts like its own."""
    format = format or ("nuscenes" if path.suffix.lower() == ".json" else "csv")
    if format not in _FORMATS:
        raise unknown_name("forecast format", format, _FORMATS)
    if path.exists() and not _may_replace(path):
        raise InputError(
            f"{path}: it exists and is not a forecast file that mfjax wrote. "
            "Choose another name, or delete it."
        )
    with files.replacing(path) as file:
        _FORMATS[format].write(forecasts, file)


def read_forecasts(path: Path, steps: int) -> FiledForecasts:
    """Tells the format from the contents, whatever the file's name."""
    start = _start(path).replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    is_json = start.startswith(b"{") or b"".join(start.split()).startswith((b"[{", b"[]"))
    return (nuscenes_submission if is_json else forecast_csv).read(path, steps)


def _may_replace(path: Path) -> bool:
    openings = tuple(module.OPENING.encode() for module in _FORMATS.values())
    return path.is_file() and (not path.stat().st_size or _start(path).startswith(openings))


def _start(path: Path) -> bytes:
    if not path.is_file():
        raise InputError(f"{path}: no such file. Name a forecast CSV or a nuScenes submission.")
    with path.open("rb") as file:
        return file.read(256)
