"""A lock where there is no `flock`: an object that its holder keeps rewriting.

Every write is conditional on the generation last seen, so only one of two rivals succeeds. A rival
times the holder's silence for itself, so no clocks have to agree.

A job renews `.lock` in its folder every 4 s, and deletes it on exit. A second job is refused within
about 5 s, unless the lock stays unchanged for 20 s, as after a kill: it then takes over. A job
whose own lock was taken over or deleted exits at once with status 1, without saving. One that was
frozen or cut off learns of that only at its next renewal, and may write for those few seconds.
"""

import contextlib
import logging
import os
import threading
import time
import uuid
from collections.abc import Iterator
from pathlib import PurePath

from google.api_core.exceptions import PreconditionFailed

from input_pipeline.cloud import objects
from input_pipeline.errors import InputError

logger = logging.getLogger(__name__)

RENEW_EVERY_S, STALE_AFTER_S = 4.0, 20.0
_ABSENT = 0  # The generation by which Cloud Storage means that there is no object.


@contextlib.contextmanager
def leased(path: PurePath, refusal: str) -> Iterator[None]:
    """Holds the lease at `path`. If it is taken over meanwhile, this process ends at once."""
    lease, done = _Lease(path), threading.Event()
    with objects.explaining_failure(path):
        if not lease.acquire():
            raise InputError(refusal)
    renewer = threading.Thread(target=lease.keep, args=(done,), daemon=True)
    renewer.start()
    try:
        yield
    finally:
        done.set()
        renewer.join()
        with contextlib.suppress(Exception):  # A lease that is left behind goes stale.
            lease.release()


class _Lease:
    def __init__(self, path: PurePath):
        self._path, self._holder = path, uuid.uuid4().hex

    def acquire(self) -> bool:
        seen, _ = self._read()
        if seen != _ABSENT:
            logger.info(f"{self._path} is held. Waiting up to {STALE_AFTER_S:g} s for it to lapse.")
        deadline = time.monotonic() + STALE_AFTER_S
        while seen != _ABSENT and time.monotonic() < deadline:
            time.sleep(RENEW_EVERY_S / 4)
            before, (seen, _) = seen, self._read()
            if seen not in (before, _ABSENT):
                return False
        self._write(seen)
        _, is_ours = self._read()
        return is_ours

    def keep(self, done: threading.Event) -> None:
        while not done.wait(RENEW_EVERY_S):
            try:
                generation, is_ours = self._read()
                if not is_ours:
                    logger.error(f"{self._path} was deleted, or taken by another job. Stopping.")
                    os._exit(1)  # An orderly exit would write into what is now the other's.
                self._write(generation)
            except Exception as error:  # Whatever the network did, the next try may succeed.
                logger.warning(f"{self._path} could not be renewed ({error}).")

    def release(self) -> None:
        generation, is_ours = self._read()
        if is_ours:
            objects.blob(self._path).delete(if_generation_match=generation)

    def _read(self) -> tuple[int, bool]:
        """Returns the lease's generation, and whether we wrote it."""
        blob = objects.blob(self._path)
        if found := blob.bucket.get_blob(blob.name, timeout=RENEW_EVERY_S):
            return found.generation, found.metadata == {"holder": self._holder}
        return _ABSENT, False

    def _write(self, generation: int) -> None:
        blob = objects.blob(self._path)
        blob.metadata = {"holder": self._holder}
        # The retry of a write that succeeded is refused too, so only a read can tell who won.
        with contextlib.suppress(PreconditionFailed):
            blob.upload_from_string(b"", if_generation_match=generation, timeout=RENEW_EVERY_S)
