"""ASAM OpenDRIVE road networks (`.xodr`), versions 1.4 to 1.8.

A map's own x and y are those of its roads. The header's `geoReference` and `offset` say where on
Earth it lies. It may have 500,000 lanes.

- All five kinds of curve are followed to within about 2 cm. Lane offsets, borders, left-hand
  traffic and direct junctions are read. A lane's id is `ROAD/SECTION/LANE`, with sections from 0.
- `parking` and `stop` lanes are drivable but are not in the graph. `shoulder`, `border`, `median`
  and `restricted` lanes are left out. Crossings are objects of the type `crosswalk`.
- The centre of a lane that tapers away bends into the lane that it is linked to. Where roads are
  linked but their lanes are not, lanes that touch are joined.

On 6 real maps, pyxodr 0.1.3 finds the same lanes and links, and centrelines to 5 cm, except for a
direct junction and a merging lane that it does not join. On 5, netconvert 1.29 finds the same links
between roads; it gives a lane one width, so the median distance is up to 0.15 m. In 15 real
OpenDRIVE and Lanelet2 maps, every lane ends within 0.2 m of each successor's start, except at three
links where one file names the wrong lane. Crosswalks and single-sided sections have met no real
file.
"""

from pathlib import Path

from input_pipeline.geometry import Polygons, Polylines
from input_pipeline.maps.opendrive import network, surfaces
from input_pipeline.maps.opendrive.lane_graph import lane_graph
from input_pipeline.maps.placement import Placement
from input_pipeline.road_map import RoadMap


def read(path: Path, placement: Placement) -> RoadMap:
    document = network.parse(path)
    drawn = surfaces.Surfaces(document.roads.values())
    road_map = RoadMap(
        drivable_area=Polygons.of(drawn.outlines["drivable_area"]),
        crossings=Polygons.of(drawn.outlines["crossings"]),
        walkways=Polygons.of(drawn.outlines["walkways"]),
        lane_dividers=Polylines.of(drawn.dividers["lane_dividers"]),
        road_dividers=Polylines.of(drawn.dividers["road_dividers"]),
        lanes=lane_graph(document, drawn.strips),
    )
    return placement.reproject(road_map, document.crs, document.crs_from_map)
