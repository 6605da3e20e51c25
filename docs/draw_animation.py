"""Draws the README's moving picture: the shipped model, live, on a simulated roundabout.

python docs/draw_animation.py
"""

import dataclasses
from pathlib import Path

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

import mfjax
from input_pipeline.simulator import simulate
from mfjax._plotting.scenery import View, show_view

RATE_HZ, FIRST_S, LAST_S, HORIZON_S = 8, 3, 13, 4
HALF_VIEW_M = np.array([64.0, 26.0])


def frames(scene: mfjax.Scene):
    """Yields the time and a table of who is there, between the simulator's own steps too."""
    tracks = scene.tracks
    for time_s in np.arange(LAST_S * RATE_HZ) / RATE_HZ:
        step, share = divmod(np.interp(time_s, scene.time_s, range(len(scene.time_s))), 1)
        pair = slice(int(step), int(step) + 2)
        seen = tracks.valid[:, pair].all(axis=1)
        x, y = np.einsum("atd,t->da", tracks.xy_m[seen, pair], [1 - share, share])
        heading = np.angle(np.exp(1j * tracks.heading_rad[seen, pair]) @ [1 - share, share])
        types = [mfjax.AgentClass(kind).name.lower() for kind in tracks.classes[seen]]
        ids = np.flatnonzero(seen)
        yield time_s, {"track_id": ids, "x": x, "y": y, "heading": heading, "type": types}


def picture(forecast: mfjax.SceneForecast, view: View) -> Image.Image:
    canvas = FigureCanvasAgg(Figure(figsize=HALF_VIEW_M / 8, dpi=100))
    axes = canvas.figure.add_axes((0, 0, 1, 1))
    dataclasses.replace(forecast, calibration=None, covariance_m2=None).plot(axes=axes)
    axes.texts[0].remove()  # The scale bar moves with the forecasts' extent.
    axes.lines[-1].remove()
    show_view(axes, view)
    canvas.draw()
    return Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")


def main() -> None:
    scene = simulate(seed=7, layout="roundabout", side="right")
    centre_m = np.median(scene.road_map.lanes.centrelines.xy_m, axis=0)
    view = View(centre_m - HALF_VIEW_M, centre_m + HALF_VIEW_M)
    stream = mfjax.load().at_rate(5, HORIZON_S).stream(scene.road_map)
    forecasts = ((time_s, stream.update(table, time=time_s)) for time_s, table in frames(scene))
    pictures = [picture(forecast, view) for time_s, forecast in forecasts if time_s >= FIRST_S]
    palette = pictures[0].quantize(128)
    first, *rest = (each.quantize(palette=palette, dither=Image.Dither.NONE) for each in pictures)
    out = Path(__file__).with_name("forecasts.gif")
    first.save(out, save_all=True, append_images=rest, duration=1000 / RATE_HZ, loop=0)


if __name__ == "__main__":
    main()
