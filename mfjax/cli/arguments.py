"""The commands' arguments. Each is named as the keyword that the command's function takes."""

import argparse
import importlib.metadata
from collections.abc import Sequence
from typing import Any

from input_pipeline.errors import InputError
from input_pipeline.readers import FORMATS
from mfjax.cli.beam_flags import parse_with_beam_flags

_MODEL_HELP = "a run folder, an export, or a model that `mfjax list` names"
_PRESET_HELP = "a preset's name, or a YAML file"
_DATA_HELP = "a folder written by `mfjax prepare`"
_PLACING = {"map_origin": "origin", "map_projection": "projection", "map_offset": "offset_m"}


def parse(argv: Sequence[str]) -> tuple[str, dict[str, Any]]:
    """Returns the command and the options that were given."""
    parser, commands = parsers()
    if not argv or argv[0] not in commands:
        parser.parse_args(argv or ["--help"])
    # Only a command's own parser can take positional arguments that come after its flags.
    return argv[0], parse_with_beam_flags(commands[argv[0]], _with_signs_attached(argv[1:]))


def parsers() -> tuple[argparse.ArgumentParser, dict[str, argparse.ArgumentParser]]:
    """Returns the parser of `mfjax`, and that of each command."""
    parser = argparse.ArgumentParser(
        prog="mfjax",
        description="Motion forecasting for autonomous driving. Start with `mfjax demo`.",
    )
    parser.add_argument("--version", action="version", version=importlib.metadata.version("mfjax"))
    group = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def add(name: str, summary: str) -> argparse.ArgumentParser:
        return group.add_parser(
            name,
            help=summary,
            description=f"{summary[0].upper()}{summary[1:]}.",
            argument_default=argparse.SUPPRESS,
            allow_abbrev=False,  # An abbreviation would stop working when a flag is added.
        )

    _demo(add("demo", "simulate traffic, train a small model, score it and draw its forecasts"))
    _json(add("list", "name the presets, the ready models and the data formats"))
    _prepare(add("prepare", "convert a data set to the folder that the other commands read"))
    _inspect(add("inspect", "describe prepared data"))
    _train(add("train", "train a model on all visible devices, or resume a run"))
    _evaluate(add("evaluate", "score a model on a split"))
    _calibrate(add("calibrate", "give a model regions that hold the truth as often as stated"))
    _predict(add("predict", "write a model's forecasts to a file"))
    _score(add("score", "score a file of forecasts"))
    _report(add("report", "compare models in one self-contained web page"))
    _export(add("export", "write a trained model as safetensors and StableHLO"))
    _plan(add("plan", "compile the train step for a TPU slice, with no TPU, and report its needs"))
    return parser, group.choices


def _demo(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", metavar="DIR", help="where to work (default: mfjax-demo)")
    parser.add_argument("--scenes", type=int, metavar="N", help="how many scenes to simulate")
    _overrides(parser)


def _prepare(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("format", metavar="FORMAT", help=", ".join(FORMATS))
    parser.add_argument(
        "source", metavar="SOURCE", nargs="?", default=None, help="its folder or file, if any"
    )
    parser.add_argument("--out", metavar="DATA", required=True, help="the folder to write")
    parser.add_argument("--scenes", type=int, metavar="N", help="how many scenes to simulate")
    parser.add_argument("--seed", type=int, metavar="S", help="the simulator's seed")
    parser.add_argument("--workers", type=int, metavar="N", help="processes (default: all cores)")
    parser.add_argument(
        "--runner",
        metavar="NAME",
        help="convert on this Apache Beam runner; Beam's flags may follow",
    )
    parser.add_argument("--overwrite", action="store_true", help="replace other prepared data")
    parser.add_argument(
        "--targets", metavar="WHICH", help="argoverse2's tracks: focal (default) or scored"
    )
    parser.add_argument(
        "--skip-bad", action="store_true", help="list and skip bad files, instead of stopping"
    )
    table = _table(parser, "csv, and the other formats that are tables")
    for flag, meaning in (
        ("--rate-hz", "the rate of the prepared frames (default: the table's own)"),
        ("--history-s", "the seconds of past that a model may see (default: 2)"),
        ("--future-s", "the seconds that it forecasts (default: 3)"),
        ("--val-share", "the share that goes to val (default: 0.2)"),
    ):
        table.add_argument(flag, type=float, metavar="X", help=meaning)
    table.add_argument("--split-by", metavar="WHAT", help="hold out by scene, or by time")


def _inspect(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("data", metavar="DATA", help=_DATA_HELP)
    _json(parser)


def _train(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("preset", metavar="PRESET", help=_PRESET_HELP)
    parser.add_argument("--data", metavar="DATA", required=True, help=_DATA_HELP)
    parser.add_argument("--out", metavar="RUN", required=True, help="the run folder")
    _distributed(parser)
    _overrides(parser)


def _evaluate(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help=_MODEL_HELP)
    parser.add_argument("--data", metavar="DATA", required=True, help=_DATA_HELP)
    _scenes(parser)
    _moving_only(parser)
    parser.add_argument(
        "--joint", action="store_true", help="also score six futures of each whole scene"
    )
    _modes(parser)
    _adaptation(parser)
    _distributed(parser)
    _json(parser)


def _calibrate(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help=_MODEL_HELP)
    parser.add_argument(
        "data",
        metavar="DATA",
        nargs="+",
        help=f"{_DATA_HELP} (its val, by default), or tracks, that the model was not trained on",
    )
    parser.add_argument(
        "--out", metavar="FOLDER", required=True, help="a new folder, or the model's own"
    )
    _scenes(parser, required=False)
    parser.add_argument(
        "--max-targets",
        type=int,
        metavar="N",
        help="about how many targets to draw from each DATA (default: 20000)",
    )
    parser.add_argument(
        "--overwrite", action="store_true", help="replace another calibration or export"
    )
    _table(parser, "a table of tracks")


def _predict(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help=_MODEL_HELP)
    parser.add_argument("data", metavar="INPUT", help=f"{_DATA_HELP}, or a file of tracks")
    parser.add_argument("--out", metavar="FILE", required=True, help="the file to write")
    _scenes(parser, required=False)
    parser.add_argument(
        "--format",
        help="csv, nuscenes (.json), argoverse1 (.h5), argoverse2 (.parquet), shifts (.pb), lyft, "
        "waymo (.tar.gz), kaggle or commonroad (default: that of the suffix, else csv)",
    )
    parser.add_argument(
        "--joint", action="store_true", help="write six futures of each whole scene as the modes"
    )
    parser.add_argument(
        "--metadata",
        metavar="KEY=VALUE",
        action=_Pairs,
        help="for a Waymo submission, such as account_name=EMAIL; may be repeated",
    )
    parser.add_argument(
        "--rate-hz", type=float, metavar="HZ", help="positions a second (default: the data's rate)"
    )
    _table(parser, "a table of tracks").add_argument(
        "--at", metavar="TIME", help="the present, in the table's own times (default: its last)"
    )
    _modes(parser)
    _adaptation(parser)


def _report(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("models", metavar="MODEL", nargs="+", help=_MODEL_HELP)
    parser.add_argument("--data", metavar="DATA", required=True, help=_DATA_HELP)
    _scenes(parser)
    _moving_only(parser)
    parser.add_argument("--out", metavar="DIR", required=True, help="where to write index.html")
    _adapt_steps(parser)


def _export(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "model", metavar="MODEL", help="a run folder, an export, or a shipped model"
    )
    parser.add_argument("--out", metavar="DIR", required=True, help="the folder to write")
    parser.add_argument("--overwrite", action="store_true", help="replace another export")


def _score(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="a forecast CSV or a benchmark's submission")
    parser.add_argument("--data", metavar="DATA", required=True, help=_DATA_HELP)
    _scenes(parser)
    _moving_only(parser)
    parser.add_argument(
        "--official",
        action="store_true",
        help="have the nuScenes devkit score it; DATA may then be the native folder",
    )
    _json(parser)


def _plan(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("preset", metavar="PRESET", help=_PRESET_HELP)
    parser.add_argument(
        "--topology", metavar="SLICE", required=True, help="the TPU slice, like v5e-256"
    )
    parser.add_argument("--data", metavar="DATA", help="prepared data to take the sizes from")
    _json(parser)
    _overrides(parser)


def _scenes(parser: argparse.ArgumentParser, required: bool = True) -> None:
    parser.add_argument("--split", metavar="NAME", required=required, help="the split, like val")
    parser.add_argument(
        "--where",
        metavar="TAG=PATTERN",
        action="append",
        help="only the scenes that match, as in 'location=singapore*'; may be repeated",
    )


def _moving_only(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--moving-only", action="store_true", help="leave out the targets that stand still"
    )


def _table(parser: argparse.ArgumentParser, title: str) -> Any:
    group = parser.add_argument_group(title)
    group.add_argument("--map", metavar="FILE", help="a GeoJSON, Lanelet2, OpenDRIVE or SUMO map")
    group.add_argument(
        "--map-origin", metavar="LAT,LON", type=_two_numbers, help="where the tracks' (0, 0) lies"
    )
    group.add_argument(
        "--map-projection",
        metavar="NAME",
        help="the tracks' projection: utm, mercator, or a name like EPSG:25832",
    )
    group.add_argument(
        "--map-offset", metavar="X,Y", type=_two_numbers, help="metres to add to the map"
    )
    for flag, metavar, meaning in (
        ("column", "OURS=YOURS", "your name for a column, like x=easting"),
        ("unit", "COLUMN=UNIT", "a column's unit, like time=ms"),
    ):
        group.add_argument(
            f"--{flag}",
            dest=f"{flag}s",
            metavar=metavar,
            action=_Pairs,
            help=f"{meaning}; may be repeated",
        )
    return group


def _two_numbers(text: str) -> tuple[float, float]:
    try:
        first, second = map(float, text.split(","))
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"write two numbers, like 49.01,8.44, not {text!r}"
        ) from None
    return first, second


def with_placed_map(options: dict[str, Any]) -> dict[str, Any]:
    """Reads the map, if flags place it. The library's functions take it ready placed."""
    placement = {_PLACING[flag]: value for flag, value in options.items() if flag in _PLACING}
    if not placement:
        return options
    if "map" not in options:
        raise InputError("--map-origin, --map-projection and --map-offset need a --map. Add it.")
    from input_pipeline.maps import read_map
    from input_pipeline.readers.table.units import Units

    metres_per_unit = Units.parse(options.get("units")).metres("x")
    road_map = read_map(options["map"], metres_per_unit=metres_per_unit, **placement)
    return {flag: value for flag, value in options.items() if flag not in _PLACING} | {
        "map": road_map
    }


def _with_signs_attached(argv: Sequence[str]) -> list[str]:
    """argparse would take the -5,3 of `--map-offset -5,3` for a flag."""
    words: list[str] = []
    for word in argv:
        if words and words[-1] in ("--map-origin", "--map-offset"):
            words[-1] += f"={word}"
        else:
            words.append(word)
    return words


class _Pairs(argparse.Action):
    """Gathers repeated KEY=VALUE flags into a dict."""

    def __call__(self, parser: Any, namespace: Any, text: Any, flag: str | None = None) -> None:
        pairs = vars(namespace).setdefault(self.dest, {})
        key, equals, value = text.partition("=")
        if not equals or key.strip() in pairs:
            parser.error(f"write {flag} {self.metavar}, once for each name, not {text!r}")
        pairs[key.strip()] = value


def _modes(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("modes (default: as in the model's config)")
    group.add_argument(
        "--order",
        choices=("probability", "expected_error", "coverage", "balanced"),
        help="which modes come first",
    )
    group.add_argument("--kept-modes", type=int, metavar="N", help="how many modes to keep")
    group.add_argument(
        "--blend-modes",
        action=argparse.BooleanOptionalAction,
        help="move each mode to a weighted mean of the model's modes near it",
    )


def _adapt_steps(parser: argparse.ArgumentParser) -> Any:
    group = parser.add_argument_group("adaptation")
    group.add_argument(
        "--adapt-steps",
        type=int,
        metavar="N",
        help="gradient steps on a support set; above 0, general watches its site (default: 0)",
    )
    group.add_argument(
        "--support",
        choices=("history", "agent", "scene", "domain"),
        help="what to adapt on (default: as meta-trained; else scene, history or agent)",
    )
    group.add_argument(
        "--online", action="store_true", help="replay in time order, and keep what was learnt"
    )
    return group


def _adaptation(parser: argparse.ArgumentParser) -> None:
    group = _adapt_steps(parser)
    group.add_argument("--step-size", type=float, metavar="X", help="(default: as meta-trained)")
    group.add_argument("--support-split", metavar="NAME", help="that of a domain's labelled scenes")
    group.add_argument("--support-scenes", type=int, metavar="N", help="how many of them")


def _distributed(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--distributed",
        action="store_true",
        help="find the job's other hosts through Slurm, Cloud TPU or GKE",
    )


def _overrides(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "overrides",
        metavar="key=value",
        nargs="*",
        default=(),
        help="a setting, like train.steps=1000",
    )


def _json(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object")
