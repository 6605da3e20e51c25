"""Rewrites the table in docs/how-to/plan.md: `general variant=1b` on v5e slices of 4 to 256 chips.

python -m benchmarks.tpu_plans
"""

import os
import re
from pathlib import Path
from typing import Any

from mfjax.planning import plan
from mfjax.planning.text import format_bytes

ROOT = Path(__file__).parents[1]
PAGE = ROOT / "docs" / "how-to" / "plan.md"
COMPILER = ROOT / ".venv-tpu"
TOPOLOGIES = ("v5e-4", "v5e-16", "v5e-64", "v5e-256")


def cells(result: dict[str, Any]) -> dict[str, str]:
    floors_s = result["min_step_s_by"]
    return {
        "Slice": result["topology"],
        "Batch": f"{result['batch_size']:,}",
        "Memory per chip": format_bytes(result["bytes_per_device"]),
        **{f"{name.title()}, ms": f"{1e3 * floors_s[name]:.0f}" for name in ("compute", "network")},
        "Examples/s that the step allows": f"{result['max_examples_per_s']:,.0f}",
        "That input allows": f"{result['max_input_examples_per_s']:,.0f}",
        "Limit": result["limited_by"],
    }


def main() -> None:
    if COMPILER.is_dir():  # Only child processes see it, and only they may load libtpu.
        os.environ["PYTHONPATH"] = str(COMPILER)
    rows = [
        cells(plan("general", topology=topology, overrides=["variant=1b"]))
        for topology in TOPOLOGIES
    ]
    lines = [list(rows[0]), ["---"] * len(rows[0]), *(row.values() for row in rows)]
    table = "".join(f"| {' | '.join(line)} |\n" for line in lines)
    print(table, end="")
    PAGE.write_text(re.sub(r"\| Slice \| Batch \|.*\n(\|.*\n)*", table, PAGE.read_text()))


if __name__ == "__main__":
    main()
