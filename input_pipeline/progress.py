"""Progress bars on standard error."""

import sys
from collections.abc import Iterable
from typing import Any

from tqdm import tqdm


def progress_bar(items: Iterable[Any] | None, label: str, total: int, **options: Any) -> tqdm:
    """Returns a bar that shows the time left. Into a log file it writes only now and then."""
    interval_s = 0.2 if sys.stderr.isatty() else 15.0
    return tqdm(
        items, label, total, mininterval=interval_s, maxinterval=30, smoothing=0.05, **options
    )
