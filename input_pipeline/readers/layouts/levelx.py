"""The drone recordings of levelXdata: highD, and inD with rounD, exiD and uniD.

Classes and the rate come from the meta files. highD gives a box's corner, with y down, and its map
is made from its lane markings. The others have Lanelet2 maps. This reader has met no real file.
"""

import itertools
import logging
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa

from input_pipeline.errors import InputError
from input_pipeline.geometry import Polylines
from input_pipeline.maps.lanes import link_lanes, outline_between, polygons_of
from input_pipeline.readers.layouts.editing import adding, labelled, replacing
from input_pipeline.readers.layouts.layout import Layout, Placement, Site
from input_pipeline.readers.layouts.neighbourhood import folders_above, matching, stem_of, table_in
from input_pipeline.road_map import RoadMap
from input_pipeline.tables.headers import MissingColumns, NamedColumns, plain
from input_pipeline.tables.opening import read_file
from input_pipeline.tables.spreadsheets import spreadsheet_value
from input_pipeline.tables.table import Table

logger = logging.getLogger(__name__)

_CLEARLY_MOVING_MPS = 2.0
_HIGHWAY_ENDS_M = (-100.0, 600.0)  # The drone sees about 420 m, and forecasts run on past that.
_MARKINGS = ("upperLaneMarkings", "lowerLaneMarkings")
_MAP_FOLDERS = ("maps", "lanelet*")


def _meta(path: Path | str, kind: str, columns: NamedColumns) -> Table | None:
    """Reads `01_tracksMeta.csv` or `01_recordingMeta.csv`, given `01_tracks.csv`."""
    if not isinstance(path, Path):
        return None
    if not (file := table_in(path.parent, stem_of(path).removesuffix("tracks") + kind)):
        return None
    if not len(meta := read_file(file, columns)):
        raise InputError(f"{file}: it has no rows below its header. Copy it again.")
    return meta


def _find_rate(table: Table) -> dict[str, str]:
    if (meta := _meta(table.path, "recordingMeta", NamedColumns(["frameRate"]))) is None:
        return {}
    rate_hz = meta.numbers("frameRate")
    meta.require((rate_hz >= 1) & (rate_hz <= 1000), "frameRate", "frames a second, like 25")
    return {"time": f"{rate_hz[0]:f}Hz"}


def _from_tracks_meta(table: Table, id_name: str, names: Sequence[str]) -> dict[str, pa.Array]:
    """Returns those of the meta file's columns that it has, with a cell for each row."""
    meta = _meta(table.path, "tracksMeta", NamedColumns([id_name], names))
    if meta is None or not table.has("track_id"):
        if not table.has("type"):
            logger.warning(f"{table.path}: no tracksMeta file lies beside it to give the classes.")
        return {}
    (ids, agents), (meta_ids, meta_agents) = table.labels("track_id"), meta.labels(id_name)
    own_values, meta_values = ([*map(spreadsheet_value, own)] for own in (ids, meta_ids))
    columns = {}
    for name in filter(meta.has, names):
        labels, places = meta.labels(name)
        of_track = {meta_values[a]: labels[at] for a, at in zip(meta_agents, places, strict=True)}
        columns[name] = labelled([of_track.get(id, "") for id in own_values], agents)
    if lacking := sorted(map(str, set(own_values) - set(meta_values))):
        logger.warning(f"{meta.path}: it lacks {len(lacking)} tracks, such as {lacking[0][:40]!r}.")
    return columns


def _with_classes(table: Table) -> Table:
    meta = _from_tracks_meta(table, "trackId", ["class"])
    return adding(table, type=meta["class"]) if meta else table


def _with_centres_and_headings(table: Table) -> Table:
    meta = _from_tracks_meta(table, "id", ["class", "drivingDirection"])
    for axis in "xy":
        if plain(table.headers[axis]) == axis:
            corner, side = (table.numbers(name, blanks=True) for name in (axis, f"box_{axis}"))
            table = replacing(table, **{axis: corner + side / 2})
    along_mps, across_mps = (table.numbers(name, blanks=True) for name in ("vx", "vy"))
    is_leftward = along_mps < 0
    if "drivingDirection" in meta:
        is_leftward = meta["drivingDirection"].to_numpy(zero_copy_only=False) == "1"
    is_moving = abs(along_mps) > _CLEARLY_MOVING_MPS
    heading_rad = np.where(is_moving, np.arctan2(across_mps, along_mps), np.pi * is_leftward)
    return adding(table, heading=heading_rad, type=meta.get("class", ""))


def _find_site(path: Path) -> Site:
    columns = NamedColumns(["locationId"], ["xUtmOrigin", "yUtmOrigin", *_MARKINGS])
    try:
        meta = _meta(path, "recordingMeta", columns)
    except MissingColumns:
        meta = None
    if meta is None:
        return Site()
    number = meta.integers("locationId")[0]
    location = f"location{number}"
    if all(map(meta.has, _MARKINGS)):
        return Site(location, _highway(*(_markings_m(meta, name) for name in _MARKINGS)))
    if not (meta.has("xUtmOrigin") and meta.has("yUtmOrigin")):
        return Site(location)
    x_m, y_m = (float(meta.numbers(f"{axis}UtmOrigin")[0]) for axis in "xy")
    placement = Placement(projection="utm", offset_m=(-x_m, -y_m))
    return Site(location, _lanelets(path, number), placement)


def _lanelets(path: Path, location: int) -> Path | None:
    """Releases differ: `lanelets/location1.osm`, `maps/lanelet2/0_site.osm`, `01_site/…`."""
    for above in folders_above(path, 1):
        folders = matching(above, *_MAP_FOLDERS)
        below = [inner for folder in folders for inner in matching(folder, "*")]
        below += [inner for folder in below for inner in matching(folder, "*")]
        files = [file for folder in (above, *folders, *below) for file in matching(folder, "*.osm")]
        # inD has a second map of one place, with a building site, whose name is the longer.
        for file in sorted(files, key=lambda file: len(str(file))):
            numbered = (
                re.match(r"(?i)(?:location_?)?(\d+)", n) for n in (file.stem, file.parent.name)
            )
            if (match := next(filter(None, numbered), None)) and int(match[1]) == location:
                return file
    return None


def _markings_m(meta: Table, name: str) -> np.ndarray:
    labels, places = meta.labels(name)
    cells = labels[places[0]].replace(",", ".").split(";")
    is_right = len(cells) > 1 and all(re.fullmatch(r" *-?\d{1,4}(\.\d*)? *", y) for y in cells)
    meta.require(np.array([is_right]), name, "the markings' y, like 8.5;12.5;16.4")
    return -np.sort(np.array(cells, float))  # The map's y is up, as the scene's is.


def _highway(upper_m: np.ndarray, lower_m: np.ndarray) -> RoadMap:
    """Builds both carriageways from their markings. The upper one leads towards -x."""
    lanes, outlines, lane_dividers, road_dividers = {}, [], [], []
    for side, ys_m, ends_m in (
        ("upper", upper_m[::-1], _HIGHWAY_ENDS_M[::-1]),
        ("lower", lower_m, _HIGHWAY_ENDS_M),
    ):
        markings = [np.array([(x_m, y_m) for x_m in ends_m]) for y_m in ys_m]
        for number, (left, right) in enumerate(itertools.pairwise(markings), 1):
            lanes[f"{side}_{number}"] = (left + right) / 2
        outlines.append(outline_between(markings[0], markings[-1]))
        lane_dividers += markings[1:-1]
        road_dividers.append(markings[0])
    return RoadMap(
        drivable_area=polygons_of(outlines),
        lane_dividers=Polylines.of(lane_dividers),
        road_dividers=Polylines.of(road_dividers),
        lanes=link_lanes(lanes, ()),
    )


IND = Layout(
    marks="recordingId trackId frame xCenter yCenter heading",
    units={"heading": "deg"},
    find_units=_find_rate,
    complete=_with_classes,
    find_site=_find_site,
)
HIGHD = Layout(
    marks="frame id x y width height xVelocity yVelocity",
    columns={
        "length": "width",
        "width": "height",
        "box_x": "width",
        "box_y": "height",
        "vx": "xVelocity",
        "vy": "yVelocity",
    },
    required=("time", "x", "y", "box_x", "box_y", "vx", "vy"),
    find_units=_find_rate,
    complete=_with_centres_and_headings,
    is_y_down=True,
    find_site=_find_site,
)
