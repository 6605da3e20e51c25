"""INTERACTION (Zhan et al., 2019), and TAF-BW and SinD, whose tables follow it.

Vehicle and pedestrian files of one number are one recording. In the challenge's files, each case is
a scene with its own targets. The map is Lanelet2: for TAF-BW it is placed about the origin in
`meta_data.csv`, and for SinD it is the city's. SinD's heading is that of the body.

In two TAF-BW recordings, 84% and 73% of cars' positions are on lanes. In two of SinD's, pedestrians
use the crossings. INTERACTION's own files and SinD's vehicles have met no real file.
"""

import dataclasses
import re
from pathlib import Path

import numpy as np

from input_pipeline.benchmark import INTERACTION as BENCHMARK
from input_pipeline.errors import InputError
from input_pipeline.readers.layouts.editing import is_one_of, replacing
from input_pipeline.readers.layouts.layout import Layout, Placement, Site
from input_pipeline.readers.layouts.lights import read_sind_lights, read_taf_lights
from input_pipeline.readers.layouts.neighbourhood import folders_above, matching, stem_of, table_in
from input_pipeline.tables.headers import NamedColumns
from input_pipeline.tables.opening import SUFFIXES, read_file
from input_pipeline.tables.table import Table
from input_pipeline.traffic_lights import LightLog

_MARKS = "track_id frame_id timestamp_ms agent_type x y"
_OTHER_KIND = {"vehicle": "pedestrian", "pedestrian": "vehicle", "veh": "ped", "ped": "veh"}
_CASE_FRAMES = BENCHMARK.window.history_steps + BENCHMARK.window.future_steps


def _other_kind_of_file(path: Path) -> list[Path]:
    kind, _, rest = stem_of(path).partition("_")
    other = kind in _OTHER_KIND and table_in(path.parent, f"{_OTHER_KIND[kind]}_{rest}")
    return [other] if other else []


def _with_targets(table: Table) -> Table:
    """Where a challenge's file lists no targets, they are the cars seen throughout a case."""
    if not (table.has("case") and table.has("track_id")):
        return table
    cases, tracks = (table.labels(name)[1].astype(np.int64) for name in ("case", "track_id"))
    _, places, rows = np.unique(cases << 32 | tracks, return_inverse=True, return_counts=True)
    is_whole = rows[places] >= _CASE_FRAMES
    is_target = is_whole & is_one_of(table, "type", "car")
    if table.has("is_target"):
        is_target = table.numbers("is_target", blanks=True) > 0
    if table.has("is_ego"):  # A submission lists the ego, and the score leaves it out.
        is_target &= ~(is_whole & (table.numbers("is_ego", blanks=True) > 0))
    return replacing(table, is_target=is_target.astype(np.int8))


def _find_site(path: Path) -> Site:
    folders = list(folders_above(path, 3))
    of_challenge = re.sub(r"_(train|val|test|obs)$", "", stem_of(path))
    found = [
        file
        for folder in folders
        for file in matching(folder / "maps", "*.osm") + matching(folder, "*.osm")
        if file.stem.lower() in (of_challenge, folders[0].name.lower())
    ]
    origin = _taf_origin(path)
    placement = Placement(origin, "mercator") if origin else Placement()
    if found or len(found := matching(folders[0], "*.osm")) == 1:
        return Site(found[0].stem, found[0], placement)
    is_of_download = folders[0].parent.name == "recorded_trackfiles"
    return Site(folders[0].name if is_of_download else "", None, placement)


def _number(path: Path) -> str:
    return stem_of(path).rpartition("_")[2]


def _taf_origin(path: Path) -> tuple[float, float] | None:
    if not (file := table_in(path.parent, "meta_data")):
        return None
    meta = read_file(file, NamedColumns(["id", "originLat", "originLon"]))
    ids, places = meta.labels("id")
    rows = [
        row for row, at in enumerate(places) if ids[at].lstrip("0") == _number(path).lstrip("0")
    ]
    if not rows and len(meta) != 1:
        raise InputError(f"{file}: no row has the id of {path.name}. Add one with its origin.")
    row = rows[0] if rows else 0
    return float(meta.numbers("originLat")[row]), float(meta.numbers("originLon")[row])


def _find_taf_lights(path: Path) -> LightLog | None:
    file = table_in(path.parent, f"signal_phases_{_number(path)}")
    return read_taf_lights(file) if file else None


def _find_sind_site(path: Path) -> Site:
    for folder in folders_above(path, 1):
        if len(maps := matching(folder, "*.osm")) == 1:
            return Site(folder.name, maps[0])
    return Site()


def _find_sind_lights(path: Path) -> LightLog | None:
    files = matching(path.parent, *(f"traffic*light*{suffix}" for suffix in SUFFIXES))
    return read_sind_lights(files[0]) if files else None


INTERACTION = Layout(
    marks=_MARKS,
    columns={"case": "case_id", "is_target": "track_to_predict", "is_ego": "interesting_agent"},
    complete=_with_targets,
    repeats_times=True,
    companions=_other_kind_of_file,
    find_site=_find_site,
    find_lights=_find_taf_lights,
)
SIND = Layout(
    marks=f"{_MARKS} ax ay",
    columns={"heading": "yaw_rad"},  # That of the body. Its heading_rad is that of the motion.
    companions=_other_kind_of_file,
    find_site=_find_sind_site,
    find_lights=_find_sind_lights,
)
SIND_VEHICLES = dataclasses.replace(SIND, marks=f"{_MARKS} yaw_rad heading_rad")
