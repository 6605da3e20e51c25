"""The commands' results as text for people."""

from collections.abc import Mapping, Sequence
from typing import Any

_COLUMNS = {
    "minADE 1 / 5 / 10": ("min_ade_1", "min_ade_5", "min_ade_10"),
    "minFDE 1 / 5 / 10": ("min_fde_1", "min_fde_5", "min_fde_10"),
    "miss rate 1 / 5 / 10": ("miss_rate_1", "miss_rate_5", "miss_rate_10"),
    "off-road": ("off_road_rate",),
    "NLL": ("nll",),
}
_TAG_VALUES_SHOWN = 8


def describe(command: str, result: Any) -> str:
    match command:
        case "list":
            return _table([[f"{kind}:", ", ".join(names)] for kind, names in result.items()])
        case "prepare":
            return f"Prepared {result.path}\n{_data(result.describe())}"
        case "inspect":
            return _data(result)
        case "train":
            return f"The run is in {result}. Score it with `mfjax evaluate`."
        case "predict":
            return f"Wrote {result}"
        case "plan":
            from mfjax.planning import text

            return text.describe(result)
        case "demo":
            return _results(result, brief=True)
        case _:
            return _results({result.get("model", ""): result})


def _data(data: Mapping[str, Any]) -> str:
    benchmark = data["benchmark"]
    about = [
        ["format:", data["format"]],
        [
            "benchmark:",
            f"{benchmark['name']}, {benchmark['history_s']:g} s of past and "
            f"{benchmark['future_s']:g} s of future at {benchmark['rate_hz']:g} Hz",
        ],
        ["map layers:", ", ".join(data["map_layers"]) or "none"],
    ]
    lines = [_table(about)]
    for name, split in data["splits"].items():
        lines.append(f"\n{name}: {split['examples']:,} examples in {split['scenes']:,} scenes")
        for tag, counts in split["examples_by_tag"].items():
            values = [f"{value} {count:,}" for value, count in counts.items()]
            more = ", ..." if len(values) > _TAG_VALUES_SHOWN else ""
            lines.append(f"  {tag}: {', '.join(values[:_TAG_VALUES_SHOWN])}{more}")
    return "\n".join(lines)


def _results(results: Mapping[str, Mapping[str, Any]], brief: bool = False) -> str:
    first = next(iter(results.values()))
    heading = (
        f"{first['benchmark']} {first['split']}: {first['examples']:,} targets in "
        f"{first['scenes']:,} scenes, {first['future_s']:g} s ahead, errors in metres"
    )
    if first.get("skipped") or first.get("shortened"):
        heading += (
            f"\n{first['skipped']:,} more have no recorded future; "
            f"{first['shortened']:,} are scored on part of theirs"
        )
    digits = 2 if brief else 3
    rows = [["", *results]] if any(results) else []
    for title, keys in _COLUMNS.items():
        cells = (
            " / ".join("-" if result[key] is None else f"{result[key]:.{digits}f}" for key in keys)
            for result in results.values()
        )
        rows.append([title, *cells])
    return f"{heading}\n{_table(rows)}"


def _table(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("   ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
