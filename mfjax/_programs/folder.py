"""The user's cache folder. Whatever goes wrong in it costs time only, and imports no JAX.

What it holds is run as code, so nothing is read that another user could have written.
"""

import contextlib
import hashlib
import os
import re
import secrets
import stat
from collections.abc import Iterator
from pathlib import Path

MAX_BYTES = 512 * 2**20  # For each of the two subfolders.
_OURS = re.compile(r"[0-9a-f]{64}(\.[0-9a-f]+\.partial)?|.+-[0-9a-f]{64}-cache")
_DIGEST_BYTES = 32


def is_off() -> bool:
    return os.environ.get("MFJAX_NO_CACHE", "") not in ("", "0") or not hasattr(os, "geteuid")


def location() -> Path:
    given = Path(os.environ.get("XDG_CACHE_HOME", ""))
    # `Path.expanduser` raises for a user who has no home.
    root = given if given.is_absolute() else Path(os.path.expanduser("~/.cache"))  # noqa: PTH111
    return root / "mfjax"


def for_jax() -> Path | None:
    """Returns a subfolder for JAX's own cache, trimmed, if it is the user's alone."""
    with contextlib.suppress(OSError), _opened("xla") as folder:
        with contextlib.suppress(OSError):
            _trim(folder)
        return location() / "xla"
    return None


def read(key: str) -> bytes | None:
    """Returns what was written under a SHA-256 in hex, unless it is missing or damaged."""
    with contextlib.suppress(OSError), _opened("programs") as folder:
        with os.fdopen(os.open(key, os.O_RDONLY | os.O_NOFOLLOW, dir_fd=folder), "rb") as file:
            _require_private(file.fileno())
            digest, content = file.read(_DIGEST_BYTES), file.read()
        if digest == _digest(key, content):
            with contextlib.suppress(OSError):
                os.utime(key, dir_fd=folder)
            return content
    return None


def write(key: str, content: bytes) -> None:
    """Readers see all of it or none. What was used longest ago makes room."""
    partial = f"{key}.{secrets.token_hex(8)}.partial"
    with contextlib.suppress(OSError), _opened("programs") as folder:
        descriptor = os.open(partial, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600, dir_fd=folder)
        try:
            with os.fdopen(descriptor, "wb") as file:
                file.write(_digest(key, content) + content)
            os.replace(partial, key, src_dir_fd=folder, dst_dir_fd=folder)
        except BaseException:
            os.unlink(partial, dir_fd=folder)
            raise
        _trim(folder)


def _trim(folder: int) -> None:
    found = {
        name: os.stat(name, dir_fd=folder) for name in os.listdir(folder) if _OURS.fullmatch(name)
    }
    total = 0
    for name in sorted(found, key=lambda name: found[name].st_mtime_ns, reverse=True):
        if (total := total + found[name].st_size) > MAX_BYTES:
            os.unlink(name, dir_fd=folder)
            total -= found[name].st_size


@contextlib.contextmanager
def _opened(name: str) -> Iterator[int]:
    """Yields a descriptor, so that the folder which is checked is the one which is used."""
    if not (path := location() / name).is_absolute():
        raise FileNotFoundError(path)
    path.mkdir(mode=0o700, parents=True, exist_ok=True)
    folder = os.open(path, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
    try:
        _require_private(folder)
        yield folder
    finally:
        os.close(folder)


def _require_private(descriptor: int) -> None:
    status = os.fstat(descriptor)
    if status.st_uid != os.geteuid() or status.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
        raise PermissionError("Other users can write to it.")


def _digest(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()
