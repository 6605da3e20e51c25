"""Runs SUMO on one random world, and cuts what happens into clips."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow.csv

from input_pipeline.worlds import demand, kerbside, motion, networks, programs
from input_pipeline.worlds.motion import STEP_S, Log
from input_pipeline.worlds.plans import PLANS
from input_pipeline.worlds.scenes import FRAMES, RATE_HZ, Agent, Clip

_WARM_UP_S = 55  # Lets the roads fill and queues form.
_MARGIN_S = 4  # Logged at each end and not shown, since smoothing needs both sides.
_BETWEEN_CLIPS_S = 15
_FEWEST_AGENTS, _MOST_AGENTS = 6, 60
_JUMP_M = 3.0


def clips(rng: np.random.Generator, kind: str, count: int) -> list[Clip]:
    plan = PLANS[kind](rng)
    starts = (_WARM_UP_S + _BETWEEN_CLIPS_S * np.arange(count)) * RATE_HZ
    frames = starts[-1] + FRAMES
    duration_s = float(frames // RATE_HZ + _MARGIN_S)
    with tempfile.TemporaryDirectory(prefix="mfjax-world-") as name:
        network = networks.build(rng, plan, Path(name))
        trips = {trip.id: trip for trip in demand.trips(rng, network, duration_s)}
        signs = list(demand.bottlenecks(rng, network, duration_s))
        logs = list(_read_logs(_run(rng, Path(name), list(trips.values()), signs, duration_s)))
    refined = (motion.refine(rng, trips[id], log) for id, log in logs)
    active = [one for agent in refined if agent for one in kerbside.with_company(rng, agent)]
    active += kerbside.bystanders(rng, network, frames)
    bays_m = [trip.halt.place_m for trip in trips.values() if trip.halt and trip.halt.right_m > 1]
    parked = list(kerbside.parked(rng, network, bays_m, frames))

    def clip(start: int) -> Clip:
        sight_m = plan.sights_m[rng.integers(len(plan.sights_m))] + complex(*rng.normal(0, 20, 2))
        reach_m = rng.uniform(75, 150) * (2 if plan.is_motorway else 1)
        still = _nearest(parked, start, sight_m, reach_m, int(rng.integers(3, 20)))
        others = _nearest(active, start, sight_m, reach_m, _MOST_AGENTS - len(still))
        return Clip(others + still, network.road_map, (start - starts[0]) / RATE_HZ)

    return [clip(start) for start in starts.tolist()]


def _run(
    rng: np.random.Generator,
    folder: Path,
    trips: list[demand.Trip],
    signs: list[str],
    duration_s: float,
) -> Path:
    options = {
        "net-file": networks.FILE,
        "route-files": programs.write(folder / "world.rou.xml", "routes", (t.xml for t in trips)),
        "additional-files": programs.write(folder / "world.add.xml", "additional", signs),
        "xml-validation.net": "never",
        "xml-validation.routes": "never",
        "seed": rng.integers(2**31),
        "end": duration_s,
        "step-length": STEP_S,
        "step-method.ballistic": True,
        "lanechange.duration": rng.uniform(3, 5),
        "time-to-teleport": -1,
        "collision.action": "none",
        "ignore-junction-blocker": 12,
        "ignore-route-errors": True,
        "max-depart-delay": 6,
        "pedestrian.striping.dawdling": 0.05,
        "pedestrian.striping.jamtime": 60,
        "no-step-log": True,
        "fcd-output": "log.csv",
        "fcd-output.attributes": "id,x,y,speed",
        "fcd-output.skip-empty": True,
        "output.column-header": "plain",
        "precision": 3,
        "device.fcd.begin": _WARM_UP_S - _MARGIN_S,
    }
    programs.run("sumo", folder, options)
    return folder / "log.csv"


def _read_logs(path: Path) -> Iterator[tuple[str, Log]]:
    """Yields each agent's longest stretch without a gap or a jump."""
    if path.stat().st_size < 100:  # No one came.
        return
    table = pyarrow.csv.read_csv(
        path,
        pyarrow.csv.ReadOptions(use_threads=False),
        pyarrow.csv.ParseOptions(delimiter=";"),
    )
    ids = table["id"].combine_chunks().dictionary_encode()
    order = np.argsort(agents := ids.indices.to_numpy(), kind="stable")
    time_s, x_m, y_m, speed_mps = (table[c].to_numpy()[order] for c in ("time", "x", "y", "speed"))
    front_m = x_m + 1j * y_m
    is_break = abs(np.diff(front_m)) > _JUMP_M + 1.5 * STEP_S * speed_mps[1:]
    # The jump into a parking place or out of it is no break.
    is_break &= np.minimum(speed_mps[1:], speed_mps[:-1]) > 0.5
    is_break |= np.diff(time_s) > 1.5 * STEP_S
    of_agents = np.split(np.arange(len(order)), np.flatnonzero(np.diff(agents[order])) + 1)
    for id, rows in zip(ids.dictionary.to_pylist(), of_agents, strict=True):
        rows = max(np.split(rows, np.flatnonzero(is_break[rows[:-1]]) + 1), key=len)
        if len(rows) * STEP_S >= 2:
            yield id, Log(time_s[rows], front_m[rows], speed_mps[rows])


def _nearest(
    agents: list[Agent], start: int, sight_m: complex, reach_m: float, most: int
) -> list[Agent]:
    """Tracks stay whole: cutting them at a boundary would leave only slow agents as targets."""
    parts = [part for agent in agents if len((part := agent.during(start)).centre_m) >= RATE_HZ]
    halfway = [min(max(FRAMES // 2 - part.first, 0), len(part.centre_m) - 1) for part in parts]
    apart_m = [abs(part.centre_m[at] - sight_m) for part, at in zip(parts, halfway, strict=True)]
    count = min(max(sum(own_m < reach_m for own_m in apart_m), _FEWEST_AGENTS), most)
    return [parts[place] for place in np.argsort(apart_m, kind="stable")[:count]]
