"""CommonRoad scenarios (Althoff et al., 2017), in the 2018b and 2020a XML or as protobuf.

The source holds `.xml` or `.pb` files, and its subfolders are the splits. Both generations of
single-file protobuf are read. The 2024 format, with separate map and dynamic files, is refused.

- The scene id is the file's stem. The tag `location` is the country and place, such as
  `DEU_Flensburg`. The tag `map` is a digest of the lanelets' shapes to the centimetre, so it is
  equal for scenarios on the very same network, but not for two cuts around one junction.
- CommonRoad defines no targets. As in Gollreiter's thesis, each state of a moving obstacle but its
  last is one, so many futures are under 3 s.
- A file with another time step is interpolated to 10 Hz, and `frame` then counts tenths of a
  second. Its targets are only at frames that fall on one of its own states, since any other frame
  is made partly from a later state.
- An uncertain state is read as its middle. A missing orientation or speed comes from past
  positions.
- Static rectangles and circles are standing neighbours. Other static shapes, occupancy sets and
  planning problems are left out.
- Lanelets give the drivable area, linked lanes, dividers, crossings and walkways.

States, centrelines and links are checked against commonroad-io 2024.3 on seven scenarios. Static
obstacles, pavements and crossings are tested on written files.
"""

import re
from pathlib import Path

from input_pipeline.benchmark import COMMONROAD
from input_pipeline.readers.common.folders import file_jobs, find_splits
from input_pipeline.readers.common.parsing import reading
from input_pipeline.readers.commonroad import protobuf_files, xml_files
from input_pipeline.readers.commonroad.roads import network_digest, road_map
from input_pipeline.readers.commonroad.traffic import tracks_and_targets
from input_pipeline.scene import Scene
from input_pipeline.source import Source
from input_pipeline.xml_stream import root_tag


def read(path: Path) -> Source:
    files = find_splits(path, ["*.xml", "*.pb"], official={})
    splits = {split: file_jobs(paths, read_scenario) for split, paths in files.items()}
    return Source(benchmark=COMMONROAD, splits=splits)


def is_commonroad(path: Path) -> bool:
    """Whether a file of tracks is to be read as a scenario, and not as a table."""
    if path.suffix.lower() == ".xml":
        return root_tag(path) in (None, "commonRoad")
    return path.suffix.lower() == ".pb"


def read_scenario(path: Path) -> Scene:
    with reading(path, "a CommonRoad scenario"):
        scenario = (protobuf_files if path.suffix.lower() == ".pb" else xml_files).parse(path)
        time_s, tracks, targets = tracks_and_targets(scenario)
        tags = {"map": network_digest(scenario.lanelets)}
        if place := re.search(r"[A-Z]{3}_[^-_]+", scenario.benchmark_id):
            tags["location"] = place[0]
        return Scene(
            id=path.stem,
            time_s=time_s,
            tracks=tracks,
            targets=targets,
            road_map=road_map(scenario.lanelets),
            tags=tags,
        )
