"""The floating-car data of the traffic simulator SUMO, as XML, CSV or Parquet.

Positions are at the front bumper. Classes and sizes come from the route files, and the map is the
run's network. Passengers are left out. It is checked against SUMO 1.29's own positions along its
lanes, on real runs in each form of output.
"""

import dataclasses
import logging
from pathlib import Path

import numpy as np
import pyarrow.compute as pc

from input_pipeline.readers.layouts import sumo_run
from input_pipeline.readers.layouts.editing import (
    adding,
    is_one_of,
    keeping,
    labelled,
    labels_or_blank,
    replacing,
)
from input_pipeline.readers.layouts.layout import Layout, Placement, Site
from input_pipeline.readers.layouts.sumo_run import VEHICLE_CLASSES, VehicleType
from input_pipeline.tables.headers import words_of
from input_pipeline.tables.table import Table

logger = logging.getLogger(__name__)

_ATTRIBUTES = {"track_id": "id", "x": "x", "y": "y", "heading": "angle", "vehicle_type": "type"}
_CLASS_OF_TAG = {"person": "pedestrian", "container": "container"}
_LEAST_UTM_EASTING_M = 100_000


def _complete(table: Table) -> Table:
    table = _in_one_set_of_columns(table)
    table = keeping(table, ~is_one_of(table, "track_id", ""))  # A step in which no one is there.
    if not len(table):
        return table
    types, places = _types(table)
    kinds, lengths_m, widths_m = zip(*types, strict=True)
    is_person = np.isin(kinds, ("pedestrian", "object"))[places]
    table = adding(
        table,
        type=labelled(kinds, places),
        length=np.array(lengths_m)[places],
        width=np.array(widths_m)[places],
    )
    is_lost = is_person & (_is_carried(table, is_person) | _is_left_unshifted(table, is_person))
    return keeping(_with_own_ids(table, is_person), ~is_lost)


def _in_one_set_of_columns(table: Table) -> Table:
    """SUMO's xml2csv.py gives persons columns of their own."""
    if not table.has("person_id") or table.headers["track_id"] == table.headers["person_id"]:
        return table
    is_person = ~is_one_of(table, "person_id", "")
    columns = {"tag": labelled(["vehicle", "person"], is_person.astype(np.int8))}
    for ours, own in _ATTRIBUTES.items():
        if {ours, f"person_{own}"} <= set(table.columns.column_names):
            pair = (table.columns[name].cast("string") for name in (f"person_{own}", ours))
            columns[ours] = pc.if_else(is_person, *pair).fill_null("")
    return replacing(table, **columns)


def _types(table: Table) -> tuple[list[VehicleType], np.ndarray]:
    """Returns the types that occur, and each row's place among them."""
    known = sumo_run.vehicle_types(table.path)
    (names, name), (tags, tag) = (labels_or_blank(table, own) for own in ("vehicle_type", "tag"))
    pairs, places = np.unique(name.astype(np.int64) * len(tags) + tag, return_inverse=True)
    types, unknown = [], []
    for pair in pairs.tolist():
        own = names[pair // len(tags)].partition("@")[0]  # One vehicle's own copy is TYPE@ID.
        of_tag = VEHICLE_CLASSES.get(_CLASS_OF_TAG.get(tags[pair % len(tags)], ""))
        if own in known:
            types.append(known[own]._replace(kind=(of_tag or known[own]).kind))
            continue
        hints = (VEHICLE_CLASSES[word] for word in words_of(own) if word in VEHICLE_CLASSES)
        types.append(of_tag or next(hints, VEHICLE_CLASSES["passenger"]))
        unknown += [repr(own[:40])] * bool(own and not of_tag)
    if unknown:
        logger.warning(
            f"{table.path}: no file beside it defines the vType {', '.join(unknown[:5])}, so its "
            "class and size are guessed from its name. Put the run's route files beside it."
        )
    return types, places


def _with_own_ids(table: Table, is_person: np.ndarray) -> Table:
    """SUMO lets a person have the id of a vehicle."""
    ids, places = table.labels("track_id")
    is_shared = np.isin(places, np.intersect1d(places[is_person], places[~is_person]))
    if not is_shared.any():
        return table
    both = [*ids, *(f"{id} (person)" for id in ids)]
    return replacing(table, track_id=labelled(both, places + len(ids) * (is_shared & is_person)))


def _is_carried(table: Table, is_person: np.ndarray) -> np.ndarray:
    """A passenger follows its vehicle's row at the very same place, or names the vehicle."""
    if not is_person.any():
        return is_person
    vehicle = np.maximum.accumulate(np.where(is_person, 0, np.arange(len(table))))
    is_with_it = ~is_person[vehicle]
    for values in (table.labels("time")[1], *(table.numbers(axis, blanks=True) for axis in "xy")):
        is_with_it &= values == values[vehicle]
    return is_with_it | ~is_one_of(table, "carrier", "")


def _is_left_unshifted(table: Table, is_person: np.ndarray) -> np.ndarray:
    """With --fcd-output.utm, SUMO 1.29 writes persons in the network's coordinates all the same."""
    if not (is_person.any() and _is_set(table.path, "fcd-output.utm")):
        return np.zeros_like(is_person)
    if (is_unshifted := table.numbers("x", blanks=True) < _LEAST_UTM_EASTING_M).any():
        logger.warning(
            f"{table.path}: its persons are not in UTM as its vehicles are, so they are left out. "
            "To keep them, run SUMO without --fcd-output.utm."
        )
    return is_unshifted


def _is_set(path: Path | str, option: str) -> bool:
    return isinstance(path, Path) and sumo_run.options_of(path).get(option) in ("true", "1")


def _find_units(table: Table) -> dict[str, str]:
    return {"x": "deg"} if _is_set(table.path, "fcd-output.geo") else {}


def _find_site(path: Path) -> Site:
    if len(networks := sumo_run.input_files(path, ["net-file"], ["*.net.xml"])) != 1:
        return Site()
    projection = "utm" if _is_set(path, "fcd-output.utm") else None
    return Site(networks[0].name.partition(".")[0], networks[0], Placement(projection=projection))


SUMO = Layout(
    marks="timestep_time vehicle_id vehicle_x vehicle_y",
    columns={
        "time": "timestep_time time",
        "tag": "tag vehicle_tag person_tag",
        "type": "",
        **{ours: f"vehicle_{own} person_{own} {own}" for ours, own in _ATTRIBUTES.items()},
        **{f"person_{own}": f"person_{own}" for own in _ATTRIBUTES.values()},
        "carrier": "person_vehicle vehicle_vehicle vehicle",
    },
    required=("time", "track_id", "x", "y"),
    units={
        **dict.fromkeys(("timestep_time", "time"), "s"),
        **dict.fromkeys(("vehicle_angle", "person_angle", "angle"), "compass"),
    },
    find_units=_find_units,
    complete=_complete,
    is_at_front=True,
    has_grid_headings=True,
    heading_chord_m=3.0,
    reuses_ids=True,  # A vehicle that is stuck is teleported.
    find_site=_find_site,
)
LAYOUTS = (
    SUMO,
    dataclasses.replace(SUMO, marks="timestep_time person_id person_x person_y"),
    dataclasses.replace(SUMO, marks="time id x y angle speed pos slope"),
)
