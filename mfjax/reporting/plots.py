"""Forecasts drawn on their maps, in the world frame."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.patches import PathPatch
from matplotlib.path import Path as Outline
from matplotlib.transforms import Affine2D

from input_pipeline import files
from input_pipeline.geometry import Polygons, box_corners
from input_pipeline.road_map import POLYGON_LAYERS, RasterLayers, RoadMap
from input_pipeline.scene import Scene
from mfjax.forecast import SceneForecast

_GROUND, _TARGET, _OTHERS = "#f1f3ec", "#1b1b1b", "#7b8494"
_FORECAST, _BASELINE = "#0b6fd6", "#e2711d"
_LAYER_COLOURS = {
    "drivable_area": "#d3d6db",
    "crossings": "#eceef1",
    "walkways": "#e4e0d2",
    "lane_dividers": "#ffffff",
    "road_dividers": "#ffffff",
    "lanes": "#bfc3ca",
}
_HISTORY_STEPS = 5
_MARGIN_M, _SCALE_BAR_M = 10.0, 10
_GALLERY_COLUMNS = 4


def plot_forecast(axes: Axes, forecast: SceneForecast, target: int = 0) -> None:
    """Draws the forecast for row `target` of `scene.targets`, with its past and its true future."""
    scene, is_mode = forecast.scene, forecast.modes[target] >= 0
    agent, frame = scene.targets[target]
    _draw_map(axes, scene.road_map)
    _draw_agents(axes, scene, agent, frame)

    present_m, modes_m = scene.tracks.xy_m[agent, frame], forecast.xy_m[target, is_mode]
    known = forecast.probabilities
    weights = np.ones(len(modes_m)) if known is None else known[target, is_mode]
    for rank, (path_m, weight) in enumerate(zip(modes_m, weights / weights.max(), strict=True)):
        axes.plot(
            *np.vstack([present_m, path_m]).T,
            color=_FORECAST,
            alpha=0.2 + 0.7 * weight,
            linewidth=1 + 1.6 * weight,
            marker="o",
            markersize=3 + 2 * weight,
            markevery=[-1],
            label=None if rank else "forecast modes (bolder is likelier)",
        )
    future_m, valid = scene.future(scene.targets[target], modes_m.shape[1])
    axes.plot(*future_m[valid].T, ".", color=_TARGET, markersize=4, label="true future", zorder=4)
    _frame_view(axes, np.vstack([present_m, future_m[valid], *modes_m]))


def save_gallery(pairs: Sequence[tuple[SceneForecast, SceneForecast]], path: Path) -> None:
    """Saves a PNG with a panel for each pair of a model's and constant velocity's forecasts.

    Each panel shows the target on which constant velocity's final error is the median of its
    scene's worse half: a hard case, chosen without a look at the model.
    """
    rows = -(-len(pairs) // _GALLERY_COLUMNS)
    figure = Figure(figsize=(3.2 * _GALLERY_COLUMNS, 3.4 * rows + 0.4), layout="constrained")
    for number, (forecast, baseline) in enumerate(pairs, 1):
        scene, straight_m = baseline.scene, baseline.xy_m[:, 0]
        future_m, _ = scene.future(scene.targets, straight_m.shape[1])
        errors_m = np.linalg.norm(future_m[:, -1] - straight_m[:, -1], axis=-1)
        target = int(errors_m.argsort()[3 * len(errors_m) // 4])
        axes = figure.add_subplot(rows, _GALLERY_COLUMNS, number)
        plot_forecast(axes, forecast, target)
        axes.plot(*straight_m[target].T, "--", color=_BASELINE, label="constant velocity")
        title = ", ".join(f"{tag}: {value}" for tag, value in scene.tags.items())
        axes.set_title(title or scene.id, fontsize=10, parse_math=False)
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=len(labels), frameon=False)
    with files.replacing(path, binary=True) as file:
        figure.savefig(file, format="png", dpi=110)


def _draw_map(axes: Axes, road_map: RoadMap) -> None:
    if road_map.raster:
        _draw_raster(axes, road_map.raster)
    for layer in POLYGON_LAYERS:
        if polygons := getattr(road_map, layer):
            patch = PathPatch(
                _outline(polygons), color=_LAYER_COLOURS[layer], linewidth=0, zorder=1
            )
            axes.add_artist(patch)
    for layer, lines in road_map.lines.items():
        colour = _LAYER_COLOURS[layer]
        axes.add_collection(LineCollection(list(lines), colors=colour, linewidths=0.7, zorder=1.5))


def _outline(polygons: Polygons) -> Outline:
    """Matplotlib cuts a hole only where the ring winds against its outline."""
    rings = []
    for ring, is_hole in zip(polygons.rings, polygons.is_hole, strict=True):
        x, y = (ring - ring[0]).T
        is_clockwise = x @ np.roll(y, -1) < y @ np.roll(x, -1)
        wound = ring if is_clockwise == is_hole else ring[::-1]
        rings.append(Outline(np.vstack([wound, wound[:1]]), closed=True))
    return Outline.make_compound_path(*rings)


def _draw_raster(axes: Axes, raster: RasterLayers) -> None:
    rows, columns = raster.bits.shape
    image = np.zeros((rows, columns, 4), np.float32)
    for layer, colour in _LAYER_COLOURS.items():
        if layer in raster.layers:
            image[raster.bits >> raster.layers.index(layer) & 1 == 1] = to_rgba(colour)
    placement = Affine2D(np.linalg.inv(raster.pixels_from_world)) + axes.transData
    axes.imshow(image, origin="lower", extent=(0, columns, 0, rows), transform=placement)


def _draw_agents(axes: Axes, scene: Scene, target: int, frame: int) -> None:
    tracks = scene.tracks
    agents = np.flatnonzero(tracks.valid[:, frame])
    colours = [_TARGET if agent == target else _OTHERS for agent in agents]
    past = slice(max(frame + 1 - _HISTORY_STEPS, 0), frame + 1)
    trails = [tracks.xy_m[agent, past][tracks.valid[agent, past]] for agent in agents]
    axes.add_collection(LineCollection(trails, colors=colours, linewidths=1, zorder=3))
    boxes_m = box_corners(
        *(a[agents, frame] for a in (tracks.xy_m, tracks.heading_rad, tracks.size_m))
    )
    axes.add_collection(PolyCollection(list(boxes_m), facecolors=colours, zorder=3))


def _frame_view(axes: Axes, points_m: np.ndarray) -> None:
    low_m, high_m = points_m.min(axis=0), points_m.max(axis=0)
    side_m = (high_m - low_m).max() + 2 * _MARGIN_M
    left, bottom = (low_m + high_m - side_m) / 2
    axes.set(xlim=(left, left + side_m), ylim=(bottom, bottom + side_m), xticks=[], yticks=[])
    axes.set(aspect="equal", facecolor=_GROUND)
    axes.spines[:].set_visible(False)
    x, y = left + 0.05 * side_m, bottom + 0.04 * side_m
    axes.plot([x, x + _SCALE_BAR_M], [y, y], color=_OTHERS, linewidth=1.5)
    axes.text(x, y + 0.015 * side_m, f"{_SCALE_BAR_M} m", color=_OTHERS, fontsize=8)
