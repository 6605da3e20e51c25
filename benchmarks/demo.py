"""`mfjax demo` with an empty folder and an empty cache. It prints its model's scores itself.

    git worktree add ../earlier cb8adcd
    pip install grain  # Which that commit trains with.
    python -m benchmarks.demo ../earlier .

Every checkout uses this environment, so the installing that `make demo` does first is not timed.
"""

import sys
import tempfile
from pathlib import Path

from benchmarks.checkouts import timed

if __name__ == "__main__":
    times_s = []
    for checkout in map(Path, sys.argv[1:]):
        with tempfile.TemporaryDirectory() as scratch:
            times_s.append(timed(checkout, Path(scratch), "-m", "mfjax", "demo", quiet=False))
        print(f"{checkout}: {times_s[-1]:.0f} s, {times_s[-1] / times_s[0]:.2f} of the first")
