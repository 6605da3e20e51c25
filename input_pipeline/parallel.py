"""Running jobs on all cores, in order and in bounded memory."""

import collections
import os
import signal
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

# Unlike multiprocessing, loky neither forks a process that has started JAX nor needs the
# caller's script to guard its main code.
import loky

from input_pipeline.errors import InputError

Result = TypeVar("Result")


def run_in_order(jobs: Iterable[Callable[[], Result]], workers: int | None) -> Iterator[Result]:
    """Yields each job's result. `workers=None` uses every core, and 1 uses this process."""
    workers = workers or loky.cpu_count()
    if workers == 1:
        yield from (job() for job in jobs)
        return
    pool = loky.ProcessPoolExecutor(workers, initializer=follow_parent, initargs=(os.getpid(),))
    try:
        pending: collections.deque[loky.Future] = collections.deque()
        for job in jobs:
            pending.append(pool.submit(job))
            if len(pending) > 4 * workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    except loky.BrokenProcessPool:
        raise InputError(
            "A worker process was killed, most likely for lack of memory. Use fewer --workers."
        ) from None
    finally:
        pool.shutdown(kill_workers=bool(pending))


def follow_parent(parent: int) -> None:
    """Leaves Ctrl-C to the parent, and exits if the parent is killed outright."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
