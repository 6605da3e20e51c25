"""Reading text as people save it, and writing so that an interruption loses nothing."""

import contextlib
import fcntl
import json
import logging
import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, cast

import orjson

from input_pipeline.decoding import text_blocks
from input_pipeline.errors import InputError

logger = logging.getLogger(__name__)

StrPath = str | os.PathLike[str]
MAX_TEXT_BYTES = 2 * 2**30

_URL = re.compile(r"[a-z][a-z0-9+.-]+://|gs:/", re.IGNORECASE)  # pathlib makes gs:/ of gs://.


def as_path(path: StrPath) -> Path:
    """Returns a local path, or for a `gs://` URL an `epath.Path`, which has the same methods."""
    text = os.fspath(path)
    if is_cloud(text):
        from input_pipeline.cloud import objects

        return cast(Path, objects.connect(text))
    if _URL.match(text):
        raise InputError(f"{text}: name a local path, or write gs://BUCKET/NAME as a string.")
    return Path(path).expanduser()


def is_cloud(path: StrPath) -> bool:
    return os.fspath(path).startswith("gs://")


def absolute(path: StrPath) -> Path:
    return as_path(path).resolve()


def move_folder(source: StrPath, destination: StrPath) -> None:
    if is_cloud(source):
        from input_pipeline.cloud import objects

        objects.move_folder(as_path(source), as_path(destination))
    else:
        as_path(source).rename(as_path(destination))


def move_file(source: Path, destination: Path) -> None:
    """Moves a local file, and makes the folder that it goes into."""
    if is_cloud(destination):
        from input_pipeline.cloud import objects

        objects.upload(source, destination)
        source.unlink()
    else:
        destination.parent.mkdir(exist_ok=True)
        shutil.move(source, destination)


def size_bytes(path: Path) -> int:
    status: Any = path.stat()
    return status.length if is_cloud(path) else status.st_size


def read_text(path: Path) -> str:
    """Returns a file's text, in any Unicode encoding or Windows-1252, with `\\n` line ends."""
    if not path.is_file():
        raise InputError(f"{path}: no such file. Check the path.")
    if size_bytes(path) > MAX_TEXT_BYTES:
        raise InputError(f"{path}: text files over {MAX_TEXT_BYTES >> 30} GiB are not read.")
    return "".join(text_blocks(path))


def read_json(path: Path, remedy: str) -> Any:
    text = read_text(path)
    with contextlib.suppress(orjson.JSONDecodeError):
        return orjson.loads(text)
    try:  # Slower, but it takes the NaN that Python writes, which callers can then explain.
        return json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path}:{error.lineno}: the JSON is damaged or cut off ({error.msg}). {remedy}"
        ) from None


def read_manifest(path: Path, newest_version: int) -> dict[str, Any]:
    """Reads the JSON that describes one of our folders, and checks its format version."""
    remedy = "Restore it from a copy, or make the folder again."
    manifest = read_json(path, remedy)
    version = manifest.get("format_version") if isinstance(manifest, dict) else None
    if not isinstance(version, int):
        raise InputError(
            f"{path}: it has no format_version, so it is damaged or not ours. {remedy}"
        )
    if version > newest_version:
        raise InputError(
            f"{path}: it has format version {version}, and this mfjax reads up to "
            f"{newest_version}. Upgrade mfjax."
        )
    return manifest


def write_json(path: Path, content: Any) -> None:
    with replacing(path) as file:
        json.dump(content, file, indent=2)
        file.write("\n")


@contextlib.contextmanager
def replacing(path: Path, binary: bool = False) -> Iterator[IO[Any]]:
    """Opens a UTF-8 or binary file that takes the place of `path` only once it is whole."""
    if is_cloud(path):
        with tempfile.TemporaryDirectory() as folder:
            with replacing(local := Path(folder, path.name), binary) as file:
                yield file
            move_file(local, path)
        return
    path = path.resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        with (
            partial.open("wb")
            if binary
            else partial.open("w", encoding="utf-8", newline="") as file
        ):
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def locked(path: Path, refusal: str) -> contextlib.AbstractContextManager[None]:
    """Holds a lock on a folder, or on a file that it makes. The lock dies with its process."""
    if is_cloud(path):
        from input_pipeline.cloud.lease import leased

        return leased(path, refusal)
    return _flocked(path, refusal)


@contextlib.contextmanager
def _flocked(path: Path, refusal: str) -> Iterator[None]:
    descriptor = os.open(path, os.O_RDONLY if path.is_dir() else os.O_RDWR | os.O_CREAT, 0o666)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(refusal) from None
        except OSError as error:
            logger.warning("%s cannot be locked (%s): start no second job on it.", path, error)
        yield
    finally:
        os.close(descriptor)
