"""The commands' results as text for people."""

from collections.abc import Mapping, Sequence
from typing import Any

_OVER_MODES = ("min", "avg", "top1", "weighted")
_COLUMNS = {
    "minADE 1 / 5 / 10": ("min_ade_1", "min_ade_5", "min_ade_10"),
    "minFDE 1 / 5 / 10": ("min_fde_1", "min_fde_5", "min_fde_10"),
    "miss rate 1 / 5 / 10": ("miss_rate_1", "miss_rate_5", "miss_rate_10"),
    "off-road": ("off_road_rate",),
    "NLL": ("nll",),
    "inside the 95% ellipse": ("coverage_95",),
    "Argoverse minADE 1 / 6": ("argoverse_min_ade_1", "argoverse_min_ade_6"),
    "Argoverse minFDE 1 / 6": ("argoverse_min_fde_1", "argoverse_min_fde_6"),
    "Argoverse miss rate 1 / 6": ("argoverse_miss_rate_1", "argoverse_miss_rate_6"),
    "Argoverse brier-minFDE 6": ("argoverse_brier_min_fde_6",),
    "Argoverse drivable-area compliance": ("argoverse_dac_6",),
    "CommonRoad ADE / FDE": ("commonroad_ade", "commonroad_fde"),
    "CommonRoad ADE / FDE, full futures": ("commonroad_full_ade", "commonroad_full_fde"),
    "Lyft NLL": ("lyft_nll",),
    "Lyft ADE oracle / mean": ("lyft_ade_oracle", "lyft_ade_mean"),
    "Lyft FDE oracle / mean": ("lyft_fde_oracle", "lyft_fde_mean"),
    "Shifts ADE min / avg / top1 / weighted": tuple(f"shifts_{kind}_ade" for kind in _OVER_MODES),
    "Shifts FDE min / avg / top1 / weighted": tuple(f"shifts_{kind}_fde" for kind in _OVER_MODES),
    "Shifts corrected NLL": ("shifts_corrected_nll",),
    "Shifts R-AUC of weighted ADE / NLL": (
        "shifts_r_auc_weighted_ade",
        "shifts_r_auc_corrected_nll",
    ),
    "Shifts F1-AUC / F1 at 95%": ("shifts_f1_auc", "shifts_f1_95"),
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
        case "predict" | "report" | "export":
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
    if skipped := data.get("skipped"):
        lines.append(f"\nbad files skipped: {len(skipped):,}")
        lines += [f"  {bad['file']}" for bad in skipped]
    return "\n".join(lines)


def _results(results: Mapping[str, Mapping[str, Any]], brief: bool = False) -> str:
    first = next(iter(results.values()))
    heading = (
        f"{first['benchmark']} {first['split']}: {first['examples']:,} targets in "
        f"{first['scenes']:,} scenes, {first['future_s']:g} s ahead, errors in metres"
    )
    if shortened := first.get("shortened"):
        heading += f"\n{shortened:,} have only part of their future recorded"
    if skipped := first.get("skipped"):
        heading += f"\n{skipped:,} more have no recorded future"
    if adaptation := first.get("adaptation"):
        online = ", online" if adaptation["online"] else ""
        heading += (
            f"\nadapted by {adaptation['steps']} step(s) to its {adaptation['support']}{online}"
        )
    if first.get("comparable") is False:
        heading += "\nnot comparable with the benchmark's leaderboard: its time windows differ"
    digits = 2 if brief else 3
    rows = [["", *results]] if any(results) else []
    for title, keys in _COLUMNS.items():
        if any(keys[0] in result for result in results.values()):
            rows.append([title, *(_cell(result, keys, digits) for result in results.values())])
    return f"{heading}\n{_table(rows)}"


def _cell(result: Mapping[str, Any], keys: Sequence[str], digits: int) -> str:
    values = (result.get(key) for key in keys)
    return " / ".join("-" if value is None else f"{value:.{digits}f}" for value in values)


def _table(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("   ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
