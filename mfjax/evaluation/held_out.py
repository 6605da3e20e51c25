"""A model's scores on the data that it is calibrated on."""

import dataclasses
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from input_pipeline.benchmark import Window
from input_pipeline.errors import InputError
from input_pipeline.progress import progress_bar
from input_pipeline.scene import Scene
from input_pipeline.store.reader import Selection
from input_pipeline.target_groups import stands_still
from mfjax.data.calibration import NEW_S, HeldOut, kinds_of
from mfjax.inference.forecaster import Forecaster

_MOST_NEWCOMERS = 1000


class Source(NamedTuple):
    """Scenes of one store that have one say between them."""

    name: str
    parts: Sequence[Selection]

    @property
    def window(self) -> Window:
        return self.parts[0].store.benchmark.window


def held_out(
    model: Forecaster, source: Source, max_targets: int, numbers: dict[tuple[str, str], int]
) -> tuple[HeldOut, set[str]]:
    """Returns the scores at the model's own steps, and the digests of the scenes that gave them.

    Args:
        numbers: Those of the tracks so far, by recording and id. It adds this source's.
    """
    rate_hz, times_s = source.window.rate_hz, model.output_window.future_times_s
    model = dataclasses.replace(model, input_rate_hz=rate_hz)
    total, digests, found = sum(part.num_examples for part in source.parts), set[str](), []
    most_new = min(max_targets, _MOST_NEWCOMERS)
    scenes = itertools.chain(
        _sample(source, max_targets, digests), _as_newcomers(_sample(source, most_new, digests))
    )
    count = min(total, max_targets) + min(total, most_new)
    with progress_bar(None, "Calibrating", count, unit="target", delay=3) as bar:
        for forecast in model.forecast_scenes(scenes):
            scene = forecast.scene
            true_m, valid = _true_positions(scene, times_s * rate_hz)
            scores = np.where(valid, forecast._mixture.scores(true_m), np.nan)
            recording = scene.tags.get("recording", scene.id)  # A track spans a recording's parts.
            tracks = [numbers.setdefault((recording, i), len(numbers)) for i in forecast.track_ids]
            found.append((scores, kinds_of(scene), tracks))
            bar.update(len(scores))
    if all(np.isnan(scores).all() for scores, *_ in found):
        remedy = "Raise --max-targets" if total > max_targets and not found else "Give other data"
        raise InputError(f"{source.name}: no target drawn from it has a recorded future. {remedy}.")
    return HeldOut(*(np.concatenate(part) for part in zip(*found, strict=True))), digests


def _as_newcomers(scenes: Iterable[Scene]) -> Iterator[Scene]:
    """Yields each present as if its targets had just come into view, half without a heading.

    Those who stand still are left out, since whoever comes into view is mostly moving.
    """
    rng = np.random.default_rng(0)
    for scene in scenes:
        moving = scene.targets[~stands_still(scene)]
        for frame in np.unique(moving[:, 1]):
            targets, valid = moving[moving[:, 1] == frame], scene.tracks.valid.copy()
            earliest = scene.time_s.searchsorted(scene.time_s[frame] - NEW_S, "right")
            first = rng.integers(earliest, frame + 1, (len(targets), 1))
            valid[targets[:, 0]] &= np.arange(len(scene.time_s)) >= first
            heading_rad = scene.tracks.heading_rad.copy()
            is_known = (valid if (own := scene.tracks.heading_known) is None else own).copy()
            faceless = targets[(rng.random(len(targets)) < 0.5) | ~is_known[*targets.T], 0]
            heading_rad[faceless], is_known[faceless] = 0, False
            tracks = dataclasses.replace(
                scene.tracks,
                valid=valid,
                heading_rad=heading_rad,
                heading_known=is_known,
                speed_mps=None,  # These may have been worked out from the past that is now hidden.
                standing=None,
            )
            yield dataclasses.replace(scene, tracks=tracks, targets=targets)


def _sample(source: Source, max_targets: int, digests: set[str]) -> Iterator[Scene]:
    """Every target is as likely to be drawn. Those of one present stay together.

    No more scenes are read than targets are wanted. Adds those that it yields to `digests`.
    """
    rng, scenes = np.random.default_rng(0), sum(map(len, source.parts))
    parts = [
        part.at(np.flatnonzero(rng.random(len(part)) < max_targets / scenes).tolist())
        for part in source.parts
    ]
    share = max_targets / max(sum(part.num_examples for part in parts), 1)
    for part in parts:
        for digest, scene in zip(part.targets_digests, part, strict=True):
            is_drawn = (rng.random(len(scene.time_s)) < share)[scene.targets[:, 1]]
            if is_drawn.any():
                digests.add(digest)
                yield dataclasses.replace(scene, targets=scene.targets[is_drawn])


def _true_positions(
    scene: Scene, frames_ahead: Float[np.ndarray, "steps"]
) -> tuple[Float[np.ndarray, "targets steps 2"], Bool[np.ndarray, "targets steps"]]:
    """A step between two frames is interpolated, if both are recorded."""
    frames_ahead = frames_ahead.round(6)
    before, after = np.floor(frames_ahead).astype(int), np.ceil(frames_ahead).astype(int)
    xy_m, valid = scene.future(scene.targets - [0, 1], after[-1] + 1)  # From the present on.
    share = (frames_ahead - before)[:, None]
    between_m = xy_m[:, before] + share * (xy_m[:, after] - xy_m[:, before])
    return between_m, valid[:, before] & valid[:, after]
