"""NGSIM, of the US Department of Transportation: the original text files, and the public CSV.

Positions are in feet, at the front bumper. Each place and period is a scene, and the earlier tracks
of a reused id become `ID#1` and so on. There is no map. This reader has met no real file.
"""

import dataclasses
from pathlib import Path

import numpy as np

from input_pipeline.readers.layouts.editing import adding, labelled, labels_or_blank
from input_pipeline.readers.layouts.layout import Layout
from input_pipeline.tables.headers import Head
from input_pipeline.tables.table import Table

_START = (
    "Vehicle_ID Frame_ID Total_Frames Global_Time Local_X Local_Y Global_X Global_Y v_Length "
    "v_Width v_Class v_Vel v_Acc Lane_ID"
)
_END = "Preceding Following Space_Headway Time_Headway"
_ARTERIAL = f"{_START} O_Zone D_Zone Int_ID Section_ID Direction Movement {_END}"
_HEADERS = {18: f"{_START} {_END}", 24: _ARTERIAL, 25: f"{_ARTERIAL} Location"}
_CLASSES = {"1": "motorcycle", "2": "car", "3": "truck"}
_DIRECTIONS_RAD = {"1": 0.0, "2": np.pi / 2, "3": np.pi, "4": -np.pi / 2}  # East, north and so on.
_FRAME_MS = 100
_BETWEEN_PERIODS_MS = 60_000  # They start a quarter of an hour or more apart.
_SHORTEST_EPOCH_DIGITS = 9


def _name_columns(head: Head, path: Path) -> str | None:
    if head.has_names or not head.rows or len(head.names) not in _HEADERS:
        return None
    row = head.rows[0]
    is_own = all(cell.replace(",", "").isdecimal() for cell in row[:4])
    has_epoch = len(row) > 3 and len(row[3]) >= _SHORTEST_EPOCH_DIGITS
    return _HEADERS[len(head.names)] if is_own and has_epoch else None


def _complete(table: Table) -> Table:
    codes, places = labels_or_blank(table, "class_code")
    classes = labelled([_CLASSES.get(code.removesuffix(".0"), code) for code in codes], places)
    codes, places = labels_or_blank(table, "direction")
    along_road_rad = [_DIRECTIONS_RAD.get(code.removesuffix(".0"), np.pi / 2) for code in codes]
    table = adding(table, type=classes, first_heading=np.array(along_road_rad)[places])
    return _with_periods(table) if table.has("epoch") and table.has("frame") else table


def _with_periods(table: Table) -> Table:
    """Makes a scene of each place and period, since ids and frames start again in each."""
    starts_ms = table.numbers("epoch") - _FRAME_MS * table.numbers("frame")
    locations, location = labels_or_blank(table, "location")
    names: list[str] = []
    scene = np.zeros(len(table), np.int32)
    for place, name in enumerate(locations):
        own_ms = starts_ms[is_here := location == place]
        distinct_ms = np.unique(own_ms)
        firsts_ms = distinct_ms[np.diff(distinct_ms, prepend=-np.inf) > _BETWEEN_PERIODS_MS]
        scene[is_here] = len(names) + np.searchsorted(firsts_ms, own_ms, side="right") - 1
        names += [f"{name}_period{n + 1}".lstrip("_") for n in range(len(firsts_ms))]
    return adding(table, scene=labelled(names, scene)) if len(names) > 1 else table


NGSIM = Layout(
    marks="Vehicle_ID Frame_ID Global_Time Local_X Local_Y",
    name_columns=_name_columns,
    columns={
        "time": "Global_Time",
        "x": "Local_X",
        "y": "Local_Y",
        "length": "v_Length",
        "width": "v_Width",
        "epoch": "Global_Time",
        "class_code": "v_Class",
        "direction": "Direction",
    },
    units={"Global_Time": "ms", "Frame_ID": "10Hz", "Local_X": "ft", "Global_X": "ft"},
    complete=_complete,
    is_at_front=True,
    heading_chord_m=3.0,
    reuses_ids=True,
    repeats_times=True,
)
EXCERPT = dataclasses.replace(
    NGSIM,
    marks="Vehicle_ID Frame_ID Local_X Local_Y",
    assumption="it is read as an excerpt of NGSIM, with the front bumper in feet and frames at 10 "
    "Hz, unless --unit says otherwise. For metres, give --unit x=m.",
)
