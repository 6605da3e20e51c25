"""Markdown tables of scores."""

from collections.abc import Sequence

from mfjax.metrics.intervals import SceneTotals

COLUMNS = {
    "minADE 1 / 5 / 10": ("min_ade_1", "min_ade_5", "min_ade_10"),
    "minFDE 1 / 5 / 10": ("min_fde_1", "min_fde_5", "min_fde_10"),
    "Miss rate 5 / 10": ("miss_rate_5", "miss_rate_10"),
    "Off-road": ("off_road_rate",),
}


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])


def figures(totals: SceneTotals, part: str = "value") -> list[str]:
    """Returns a cell for each of `COLUMNS`: the means, or their intervals' `low` or `high` ends."""

    def figure(key: str) -> str:
        digits = 3 if key == "off_road_rate" else 2
        return f"{getattr(totals.mean(key), part):.{digits}f}" if key in totals.totals else ""

    return [" / ".join(map(figure, keys)) for keys in COLUMNS.values()]


def change(totals: SceneTotals, other: SceneTotals, key: str) -> str:
    return "{:+.1%} ({:+.1%}, {:+.1%})".format(*totals.change_from(other, key))
