"""Putting prepared data in its place: the manifest arrives last, and only our own files go."""

import contextlib
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

from input_pipeline import files
from input_pipeline.errors import InputError
from input_pipeline.store.reader import Store
from input_pipeline.store.records import MANIFEST

_PARTIAL = ".mfjax-partial"
_OUR_FILES = (
    MANIFEST,
    "dataset_info.json",
    "features.json",
    "mfjax_*.array_record-*",
    "index/*.jsonl",
    "maps/*.safetensors",
)


def check_destination(out: Path, format: str | None, overwrite: bool) -> None:
    """Refuses what can be refused before the source has been read."""
    if (out / MANIFEST).is_file():
        if not overwrite and Store(out).format != format:
            raise _holds_other_data(out)
    elif out.exists() and not (out / _PARTIAL).exists() and (out.is_file() or any(out.iterdir())):
        raise InputError(
            f"{out}: it exists and is not prepared data. Choose a new or empty folder."
        )


def staging(out: Path, overwrite: bool) -> contextlib.AbstractContextManager[Path]:
    """Yields an empty local folder to fill, whose contents then become those of `out`."""
    return (_staging_for_upload if files.is_cloud(out) else _staging_in_place)(out, overwrite)


@contextlib.contextmanager
def _staging_for_upload(out: Path, overwrite: bool) -> Iterator[Path]:
    with files.locked(out / _PARTIAL / "lock", _busy(out)), tempfile.TemporaryDirectory() as name:
        yield (stage := Path(name))
        # It outlasts an upload that fails, and tells the next one that what it finds is ours.
        marker = out / _PARTIAL / "uploading"
        _check_replaceable(stage, out, overwrite)
        files.write_json(marker, {})
        _move_into(stage, out, overwrite)
        marker.unlink()


@contextlib.contextmanager
def _staging_in_place(out: Path, overwrite: bool) -> Iterator[Path]:
    # A folder that exists may be a mount point or the working directory, so it must stay.
    scratch = out / _PARTIAL if out.exists() else out.with_name(f".{out.name}{_PARTIAL}")
    scratch.mkdir(parents=True, exist_ok=True)
    with files.locked(scratch, _busy(out)):
        stage = scratch.resolve() / "new"
        try:
            shutil.rmtree(stage, ignore_errors=True)
            stage.mkdir()
            yield stage
            if out.exists():
                _check_replaceable(stage, out, overwrite)
                _move_into(stage, out, overwrite)
            else:
                stage.rename(out)
        finally:
            shutil.rmtree(scratch, ignore_errors=True)


def _check_replaceable(stage: Path, out: Path, overwrite: bool) -> None:
    new = Store(stage)
    check_destination(out, new.format, overwrite)
    if overwrite or not (out / MANIFEST).exists():
        return
    if Store(out).describe()["fingerprint"] != new.describe()["fingerprint"]:
        raise _holds_other_data(out)


def _move_into(stage: Path, out: Path, overwrite: bool) -> None:
    if overwrite or not (out / MANIFEST).exists():
        for path in _our_files(out):
            path.unlink()
    # The same data is moved in too, which mends any damage to it.
    for path in reversed(_our_files(stage)):
        files.move_file(path, out / path.relative_to(stage))


def _our_files(folder: Path) -> list[Path]:
    return [path for pattern in _OUR_FILES for path in folder.glob(pattern)]


def _busy(out: Path) -> str:
    return f"{out}: another process is writing it. Wait, or choose another folder."


def _holds_other_data(out: Path) -> InputError:
    return InputError(
        f"{out}: it holds other prepared data. Choose another folder, or --overwrite."
    )
