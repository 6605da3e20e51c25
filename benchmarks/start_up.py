"""From a new process to the forecasts of five tracks, here and in an earlier checkout.

    git worktree add ../earlier cb8adcd
    python -m benchmarks.start_up ../earlier

Each command runs once to fill the cache. Then they take turns, and each one's median counts.
"""

import argparse
import statistics
import tempfile
from pathlib import Path

from benchmarks.checkouts import THIS_CHECKOUT, timed

TABLE = "time,track_id,x,y\n" + "".join(
    f"{step / 10},{track},{step * (5 + track) / 10},{4 * track}\n"
    for track in range(5)
    for step in range(31)
)
# Each of our models, and the earlier checkout's that it is compared with.
PEERS = {
    "nuscenes-small": "nuscenes-small",
    "general-small": "nuscenes-small",
    "constant-velocity": "constant-velocity",
}


def main(earlier: Path, folder: Path, rounds: int) -> None:
    (table := folder / "tracks.csv").write_text(TABLE)

    def predict(model: str) -> tuple[str, ...]:
        return "-m", "mfjax", "predict", model, str(table), "--out", "forecasts.csv"

    commands = {f"earlier {m}": (earlier, folder / "earlier", *predict(m)) for m in PEERS.values()}
    commands |= {model: (THIS_CHECKOUT, folder / "this", *predict(model)) for model in PEERS}
    program = f"import mfjax; mfjax.load('general-small')({str(table)!r})"
    commands["mfjax.load"] = (THIS_CHECKOUT, folder / "this", "-c", program)
    commands["importing Flax"] = (THIS_CHECKOUT, folder / "this", "-c", "import flax.linen")

    turns = [{name: timed(*each) for name, each in commands.items()} for _ in range(1 + rounds)]
    medians_s = {name: statistics.median(turn[name] for turn in turns[1:]) for name in commands}
    for name, median_s in medians_s.items():
        line = f"{name}: {turns[0][name]:.1f} s at first, then {median_s:.2f} s"
        if name in PEERS:
            peer = f"earlier {PEERS[name]}"
            line += f", {median_s / medians_s[peer]:.2f} of {peer}"
        print(line)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("earlier", type=Path)
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        main(options.earlier, Path(scratch), options.rounds)
