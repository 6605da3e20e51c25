"""Time and peak memory of reading a table of tracks, as it grows to 5 million rows.

    python -m benchmarks.tables [--rows N]

The table is generated, with INTERACTION's twelve columns, UTM coordinates and shuffled rows. It
needs 1 GB of temporary disk. Each command's figures include starting Python, and those of
`predict` include JAX. Memory is the sum over a command's processes.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from benchmarks.memory import measure

AGENTS = 50  # At any one time.
RATE_HZ = 10
TRACK_FRAMES = 300


def generated_table(rows: int) -> pa.Table:
    """Returns cars that each cross a junction in a straight line, at their own speed."""
    rng = np.random.default_rng(0)
    frame, slot = np.divmod(rng.permutation(rows), AGENTS)
    turn, age = np.divmod(frame + slot * TRACK_FRAMES // AGENTS, TRACK_FRAMES)
    track = turn * AGENTS + slot
    speed_mps, heading_rad = rng.uniform([2, -np.pi], [15, np.pi], (track.max() + 1, 2))[track].T
    velocity_mps = speed_mps * np.exp(1j * heading_rad)
    point_m = 690_000 + 5_330_000j + velocity_mps * (age - TRACK_FRAMES / 2) / RATE_HZ
    return pa.table(
        {
            "case_id": np.ones(rows, int),
            "track_id": track,
            "frame_id": frame,
            "timestamp_ms": 1_700_000_000_000 + frame * 1000 // RATE_HZ,
            "agent_type": pa.repeat("car", rows),
            "x": point_m.real,
            "y": point_m.imag,
            "vx": velocity_mps.real.round(3),
            "vy": velocity_mps.imag.round(3),
            "psi_rad": heading_rad,
            "length": np.full(rows, 4.53),
            "width": np.full(rows, 1.82),
        }
    )


def main(folder: Path, most_rows: int) -> None:
    def predict(path: Path) -> str:
        return measure("predict", "constant-velocity", path, "--out", folder / "forecasts.csv")

    text, parquet = folder / "tracks.csv", folder / "tracks.parquet"
    for rows in (most_rows // 1000, most_rows // 4, most_rows // 2, most_rows):
        table = generated_table(rows)
        pyarrow.csv.write_csv(table, text)
        print(
            f"predict, CSV of {rows:,} rows ({text.stat().st_size / 1e6:.0f} MB): {predict(text)}"
        )
    pyarrow.parquet.write_table(table, parquet)
    print(f"predict, Parquet of {most_rows:,} rows: {predict(parquet)}")
    prepared = measure("prepare", "csv", text, "--out", folder / "data")
    print(f"prepare, CSV of {most_rows:,} rows: {prepared}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--rows", type=int, default=5_000_000)
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch), parser.parse_args().rows)
