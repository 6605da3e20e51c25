"""DLR's urban and highway traffic recordings, DLR-UT and DLR-HT.

Positions are in UTM zone 32N, each agent has its likeliest class, and the map is OpenDRIVE. In 15
minutes of DLR-UT, 98% of cars' positions are on lanes. DLR-HT's own layout has met no real file.
"""

from pathlib import Path

import numpy as np

from input_pipeline.projection import Projection
from input_pipeline.readers.layouts.editing import adding, labelled
from input_pipeline.readers.layouts.layout import Layout, Site
from input_pipeline.readers.layouts.lights import read_dlr_lights
from input_pipeline.readers.layouts.neighbourhood import folders_above, matching, stem_of, table_in
from input_pipeline.tables.table import Table
from input_pipeline.traffic_lights import LightLog

_UTM_32N = Projection("EPSG:32632")
_CLASSES = ("pedestrian", "bicycle", "motorbike", "car", "van", "truck")


def _with_likeliest_class(table: Table) -> Table:
    names = ["", *filter(table.has, _CLASSES)]
    chances = [np.nan_to_num(table.numbers(name, blanks=True)) for name in names[1:]]
    likeliest = np.argmax([np.zeros(len(table)), *chances], axis=0)
    table.release(*_CLASSES)
    return adding(table, type=labelled(names, likeliest))


def _find_site(path: Path) -> Site:
    for above in folders_above(path, 2):
        folders = [above, *matching(above, "map", "maps", "opendrive")]
        if len(maps := [file for folder in folders for file in matching(folder, "*.xodr")]) == 1:
            return Site(maps[0].stem, maps[0])
    return Site()


def _find_lights(path: Path) -> LightLog | None:
    period = stem_of(path).removeprefix("trajectories")
    own, *above = folders_above(path, 1)
    for folder in (own, *(lights for top in above for lights in matching(top, "traffic?lights"))):
        if file := table_in(folder, f"traffic-lights{period}", f"traffic_lights{period}"):
            return read_dlr_lights(file)
    return None


DLR = Layout(
    marks="timestamp id center_easting center_northing",
    columns={
        "x": "center_easting",
        "y": "center_northing",
        "length": "dimension_length",
        "width": "dimension_width",
        **{name: f"classifications_{name}" for name in _CLASSES},
    },
    units={"yaw": "deg"},
    complete=_with_likeliest_class,
    projection=_UTM_32N,
    find_site=_find_site,
    find_lights=_find_lights,
)
