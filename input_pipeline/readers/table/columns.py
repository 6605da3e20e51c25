"""Which column of a table is which."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Self

from input_pipeline.errors import unknown_name
from input_pipeline.readers.table.units import SPELLINGS, Units
from input_pipeline.tables.headers import plain, words_of

REQUIRED = ("time", "track_id", "x", "y")
# Where a header has several names for one column, the earliest here wins.
NAMES = {
    "time": "time timestamp t datetime stamp",
    "track_id": "track_id agent_id object_id vehicle_id obj_id track agent id",
    "x": "x position_x pos_x x_position x_pos center_x x_center easting utm_x",
    "y": "y position_y pos_y y_position y_pos center_y y_center northing utm_y",
    "heading": "heading psi yaw theta orientation",
    "type": "type agent_type object_type class category label",
    "length": "length",
    "width": "width",
    "scene": "scene scene_id scenario_id scenario case_id sequence_id recording_id",
    "frame": "frame frame_id frame_number timestep",
    "location": "location city city_name",
}
_RANKS = {
    column: {
        plain(name) + unit: rank
        for rank, name in enumerate(names.split())
        for unit in ("", *SPELLINGS.get(column, ()))
    }
    for column, names in NAMES.items()
}
_GEOGRAPHIC = {"lat", "latitude", "lon", "lng", "long", "longitude"}
# Argoverse 2 counts steps, and says nowhere in its files that they are 0.1 s apart.
_ARGOVERSE_2 = {"time": "timestep", "x": "position_x", "scene": "scenario_id"}
PROJECT_ADVICE = "Project them to metres first, for example to UTM with pyproj."


@dataclasses.dataclass(frozen=True)
class TrackColumns:
    """Finds columns by the names that the user gave, and the others by their usual names."""

    given: Mapping[str, str]
    units: Units
    required: tuple[str, ...] = REQUIRED

    @classmethod
    def parse(cls, columns: Mapping[str, str] | None, units: Mapping[str, str] | None) -> Self:
        known = {plain(column): column for column in NAMES}
        for column in columns or {}:
            if plain(column) not in known:
                raise unknown_name("column", column, NAMES, "--column")
        given = {known[plain(column)]: str(name) for column, name in (columns or {}).items()}
        return cls(given, Units.parse(units))

    def find(self, header: Sequence[str]) -> dict[str, int]:
        names = [plain(name) for name in header]
        found = {
            column: names.index(plain(name))
            for column, name in self.given.items()
            if plain(name) and plain(name) in names
        }
        free = [place for place in range(len(names)) if place not in found.values()]
        for column, ranks in _RANKS.items():
            matches = [(ranks[names[place]], place) for place in free if names[place] in ranks]
            if matches and column not in self.given:
                found[column] = min(matches)[1]
        counts_frames = self.units.counts_frames or set(_ARGOVERSE_2.values()) <= set(header)
        if counts_frames and "frame" in found and "time" not in {*found, *self.given}:
            found["time"] = found["frame"]
        return found

    def missing(self, found: Mapping[str, int]) -> list[str]:
        needed = dict.fromkeys([*self.required, *(name for name in self.given if self.given[name])])
        return [self.given.get(column) or column for column in needed if column not in found]

    def advice(self, missing: Sequence[str], header: Sequence[str]) -> str:
        if not any(header):
            return f"It is empty. Start it with the header {','.join(REQUIRED)}."
        words = {word for name in header for word in words_of(name)}
        if {"x", "y"} & set(missing) and len(words & _GEOGRAPHIC) > 1:
            return f"Latitude and longitude cannot serve as x and y. {PROJECT_ADVICE}"
        if list(missing) == ["time"] and "frame" in self.find(header):
            return "To take it from the frame numbers, give their rate, like --unit time=25Hz."
        column = next((name for name in missing if name in NAMES), "x")
        return (
            f"Its header reads {', '.join(header)[:200]}. Name the columns {','.join(REQUIRED)}, "
            f"or say which is which, like --column {column}=NAME."
        )

    def units_in(self, headers: Mapping[str, str]) -> Units:
        """Adds the units that the header states, as in `timestamp_ms` or `x (ft)`."""
        stated = {}
        for column in SPELLINGS.keys() & headers.keys():
            name, words = plain(headers[column]), words_of(headers[column])
            usual = [plain(own) for own in NAMES[column].split()]
            endings = [name.removeprefix(own) for own in usual if name.startswith(own)]
            for ending in (*endings, *words[1:][-1:]):
                if ending in SPELLINGS[column]:
                    stated[column] = SPELLINGS[column][ending]
        if _ARGOVERSE_2.items() <= headers.items():
            stated |= {"time": "10Hz", "heading": "rad"}
        return Units({**stated, **self.units.stated})
