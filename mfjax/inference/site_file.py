"""What a stream has learnt of its site, as a NumPy archive."""

import io
import zipfile
import zlib
from pathlib import Path

import numpy as np

from input_pipeline import files
from input_pipeline.errors import InputError
from input_pipeline.scene import AgentClass
from input_pipeline.sites.memory import MAX_MOMENTS, MOMENT
from mfjax.inference.site_adaptation import WatchedSite

FORMAT_VERSION = 1
_VERSION_KEY = "mfjax_site_version"
_MAX_BYTES = 4 * MAX_MOMENTS * MOMENT.itemsize
_ERRORS = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, ValueError, TypeError)


def write(path: Path, site: WatchedSite) -> None:
    if path.exists() and not (path.is_file() and _is_ours(path)):
        raise InputError(f"{path}: it exists and is not a saved site. Choose another name.")
    arrays: dict = {
        _VERSION_KEY: FORMAT_VERSION,
        "moments": site.memory.moments[-MAX_MOMENTS:],
        "log_scales": site.record.log_scales,
        "totals_m": site.record.totals_m,
    }
    np.savez_compressed(content := io.BytesIO(), **arrays)
    with files.replacing(path, binary=True) as file:
        file.write(content.getvalue())


def read_into(path: Path, site: WatchedSite) -> None:
    """Takes a site that has seen nothing."""
    if not path.is_file():
        raise InputError(f"{path}: no such file. Name one that `stream.save` wrote.")
    if not _is_ours(path):
        raise InputError(
            f"{path}: it is not a whole saved site. Name one that `stream.save` wrote."
        )
    damaged = InputError(f"{path}: it is damaged. Restore it from a copy, or start without it.")
    try:
        with np.load(io.BytesIO(path.read_bytes())) as archive:
            version = int(archive[_VERSION_KEY])
            names = ("moments", "log_scales", "totals_m") if version <= FORMAT_VERSION else ()
            arrays = [archive[name] for name in names]
    except _ERRORS:
        raise damaged from None
    if not arrays:
        raise InputError(f"{path}: a newer mfjax wrote it, in format {version}. Upgrade mfjax.")
    moments, log_scales, totals_m = arrays
    shapes = (moments.dtype, moments.ndim, log_scales.shape, totals_m.shape)
    if shapes != (MOMENT, 1, site.record.log_scales.shape, site.record.totals_m.shape):
        raise damaged
    numbers = [log_scales, totals_m, *(moments[name] for name in MOMENT.names or ())]
    if not all(np.isfinite(each).all() for each in numbers):
        raise damaged
    if not np.isin(moments["class"], list(AgentClass)).all():
        raise damaged
    site.memory.start_from(moments)
    site.record.log_scales, site.record.totals_m = log_scales.astype(float), totals_m.astype(float)


def _is_ours(path: Path) -> bool:
    if path.stat().st_size > _MAX_BYTES:
        return False
    try:
        with zipfile.ZipFile(io.BytesIO(path.read_bytes())) as archive:
            size = sum(entry.file_size for entry in archive.infolist())
            return f"{_VERSION_KEY}.npy" in archive.namelist() and size <= _MAX_BYTES
    except zipfile.BadZipFile:
        return False
