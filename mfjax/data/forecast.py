"""What models return, in the target's frame, and what users get, in the world's."""

import dataclasses
import importlib
import math
import numbers
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from input_pipeline.aliases import with_aliases
from input_pipeline.benchmark import Window
from input_pipeline.errors import InputError, unknown_name
from input_pipeline.features.spec import Array
from input_pipeline.scene import Scene
from input_pipeline.source_frame import projection_of, y_sign
from mfjax.data.calibration import Calibration
from mfjax.data.collisions import Bodies
from mfjax.data.mixture import Mixture, first_weights
from mfjax.data.region import LEVEL, Region
from mfjax.data.worlds import choose_worlds

if TYPE_CHECKING:
    import pandas
    import polars
    from matplotlib.axes import Axes

WORLDS = 6  # As many as the benchmarks of joint forecasts take.
_IDS_LISTED = 20


class Curve(NamedTuple):
    """A trajectory for each mode, as weights of a basis. Only Taylor's has a `centre`."""

    coefficients_m: Float[Array, "batch modes terms 2"]
    centre: Float[Array, "batch modes"] | None = None


@with_aliases
class Forecast(NamedTuple):
    """A model's output for a batch, in each target's frame.

    Attributes:
        xy_m: Positions, of shape (batch, modes, steps, 2).
        logits: Their softmax is the modes' probabilities.
        order: The modes' numbers, most preferred first. Without it they go by probability.
        history_xy_m: Where each mode places the observed steps, if the decoder fits them too.
        attention: Each mode's weights over the cells of the map grid, if the model has them.
        covariance_m2: The covariance of each position, if the model has them.
        anchors_m: The fixed trajectory that each mode is an offset from, if there is one.
        curve: A basis decoder's coefficients, which give positions at any time.
        velocity_mps: The mean velocity since the step before, if the model forecasts it too.
        neighbours_xy_m: A joint model's forecast of the neighbours, in each of the target's modes.
        auxiliary: A loss of the model's own, which needs no future.
        members: An ensemble's own forecasts, of which this is the pool. The losses score each.
        intermediates: The forecasts of earlier refinement steps, for `loss.intermediate`.
        agents: A `Forecast` of all the agents that a scene graph names, each in its own frame. Its
            arrays have an axis of agents after that of the batch, and about a dozen steps.
    """

    xy_m: Float[Array, "batch modes steps 2"]
    logits: Float[Array, "batch modes"]
    order: Int[Array, "batch modes"] | None = None
    history_xy_m: Float[Array, "batch modes history 2"] | None = None
    attention: Float[Array, "batch modes rows columns"] | None = None
    covariance_m2: Float[Array, "batch modes steps 2 2"] | None = None
    anchors_m: Float[Array, "batch modes steps 2"] | None = None
    curve: Curve | None = None
    velocity_mps: Float[Array, "batch modes steps 2"] | None = None
    neighbours_xy_m: Float[Array, "batch modes neighbours steps 2"] | None = None
    auxiliary: Float[Array, "batch"] | None = None
    members: tuple[Any, ...] | None = None
    intermediates: tuple[Any, ...] | None = None
    agents: Any = None


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class SceneForecast:
    """World-frame forecasts for each of `scene.targets`, with the most preferred mode first.

    Attributes:
        scene: The tracks and the map that the forecasts were made from.
        xy_m: Positions, of shape (targets, modes, steps, 2).
        modes: The model's own number for each mode. It is -1 for padding, where a file gives some
            targets fewer modes than others.
        probabilities: The probability of each target's modes, which sum to 1. A file may have none.
        covariance_m2: The covariance of each position, on the world's axes, if the model has them.
        uncertainty: A Shifts submission's own measure for each target. Higher is less sure.
        calibration: The model's, from which `region` is made.
    """

    scene: Scene
    rate_hz: float
    xy_m: Float[np.ndarray, "targets modes steps 2"]
    modes: Int[np.ndarray, "targets modes"]
    probabilities: Float[np.ndarray, "targets modes"] | None
    covariance_m2: Float[np.ndarray, "targets modes steps 2 2"] | None = None
    uncertainty: Float[np.ndarray, "targets"] | None = None
    calibration: Calibration | None = dataclasses.field(default=None, repr=False)

    @property
    def track_ids(self) -> tuple[str, ...]:
        """Whose forecast each row is."""
        return tuple(self.scene.tracks.ids[agent] for agent in self.scene.targets[:, 0])

    @property
    def time_s(self) -> Float[np.ndarray, "targets steps"]:
        """When each position is for, on the scene's clock."""
        steps = np.arange(1, self.xy_m.shape[2] + 1)
        return self.scene.time_s[self.scene.targets[:, 1:]] + steps / self.rate_hz

    @property
    def _frame_numbers(self) -> Int[np.ndarray, "targets"]:
        return np.array([self.scene.frame_number(frame) for frame in self.scene.targets[:, 1]], int)

    @property
    def _mixture(self) -> Mixture:
        return Mixture.of(self.xy_m, self.modes >= 0, self.probabilities, self.covariance_m2)

    def region(self, level: float = LEVEL) -> Region:
        """Returns, for each target and step, a region that holds the truth with this probability.

        That holds on average over targets like those that the model was calibrated on.
        """
        if not (isinstance(level, numbers.Real) and 0 < level < 1):
            raise InputError(f"A region's level is between 0 and 1, such as 0.9, not {level!r}.")
        if self.calibration is None:
            raise InputError(
                "These forecasts have no regions, for their model is not calibrated. Run `mfjax "
                "calibrate MODEL DATA --out FOLDER` on data that it was not trained on, and load "
                "FOLDER. After a change of its weights, modes or adaptation, call "
                "`mfjax.calibrate(model, DATA)`. Joint forecasts have none."
            )
        ahead_s = np.arange(1, self.xy_m.shape[2] + 1) / self.rate_hz
        limits = self.calibration.limits_in(self.scene, level, ahead_s)
        return Region._within(self._mixture, limits, level)

    def joint(self, worlds: int = WORLDS) -> "SceneForecast":
        """Returns a few futures of the whole scene, likeliest first, in which few targets collide.

        Mode k of the result is one world for all the targets that share a present, and they share
        its probability. Each target follows one of its own modes in it. There are fewer than
        `worlds` if more would add nothing.

        The worlds are chosen to lie near 512 seeded draws from the modes' probabilities, and to
        avoid collisions. They know of no other way in which targets depend on each other, so with
        poor probabilities they can do worse than modes paired by rank. A collision stays if neither
        target has a free mode within 4 m of its expected final error.
        """
        if not (isinstance(worlds, numbers.Integral) and worlds > 0):
            raise InputError(f"worlds must be a whole number above 0, not {worlds!r}.")
        scene, weights = self.scene, first_weights(self.modes >= 0, self.probabilities)
        places, shares = np.zeros((len(weights), worlds), int), np.zeros((len(weights), worlds))
        for frame in np.unique(scene.targets[:, 1]):
            rows = np.flatnonzero(scene.targets[:, 1] == frame)
            own = np.arange(weights.shape[1]) * (self.modes[rows, : weights.shape[1]] >= 0)
            paths_m = self.xy_m[rows[:, None], own]  # Padding stands for the first mode.
            bodies = Bodies.of(scene, scene.targets[rows], paths_m, self.rate_hz)
            chosen, probabilities = choose_worlds(bodies, weights[rows], worlds)
            places[rows, : len(probabilities)] = np.take_along_axis(own, chosen, axis=1)
            shares[rows, : len(probabilities)] = probabilities
        count = np.count_nonzero(shares, axis=1).max(initial=1)
        taken, shares = (np.arange(len(places))[:, None], places[:, :count]), shares[:, :count]
        return dataclasses.replace(
            self,
            xy_m=self.xy_m[taken],
            modes=np.where(shares > 0, np.arange(count), -1),
            probabilities=shares,
            covariance_m2=None if self.covariance_m2 is None else self.covariance_m2[taken],
            calibration=None,
        )

    def fits(self, window: Window) -> bool:
        """Whether the forecasts have the window's rate and horizon."""
        steps = self.xy_m.shape[2]
        return steps == window.future_steps and math.isclose(self.rate_hz, window.rate_hz)

    def to_columns(self) -> dict[str, np.ndarray]:
        """Returns the columns of the forecast CSV, with a row for each target, mode and step.

        Tracks that came in degrees get `longitude` and `latitude` too. Covariances, where there
        are any, follow as `var_x`, `var_y` and `cov_xy`.
        """
        is_real = np.broadcast_to(self.modes[..., None] >= 0, self.xy_m.shape[:3])
        target, rank, step = cell = is_real.nonzero()
        known, sign = self.probabilities, y_sign(self.scene.tags)
        columns = {
            "scene": np.full(len(target), self.scene.id),
            "frame": self._frame_numbers[target],
            "track_id": np.array(self.track_ids, str)[target],
            "mode": self.modes[target, rank].astype(np.int64),
            "rank": rank,
            "step": step + 1,
            "time": self.time_s[target, step].round(6),
            "x": self.xy_m[*cell, 0],
            "y": sign * self.xy_m[*cell, 1],
            "probability": np.full(len(target), np.nan) if known is None else known[target, rank],
        }
        if projection := projection_of(self.scene.tags):
            columns["longitude"], columns["latitude"] = projection.to_degrees(self.xy_m[cell]).T
        if self.covariance_m2 is not None:
            m2 = self.covariance_m2[cell]
            columns |= {"var_x": m2[:, 0, 0], "var_y": m2[:, 1, 1], "cov_xy": sign * m2[:, 0, 1]}
        return columns

    def to_pandas(self) -> "pandas.DataFrame":
        """Returns `to_columns` as a data frame."""
        return _optional("pandas").DataFrame(self.to_columns())

    def to_polars(self) -> "polars.DataFrame":
        """Returns `to_columns` as a data frame."""
        return _optional("polars").DataFrame(self.to_columns())

    def plot(
        self,
        track_id: str | int | None = None,
        *,
        frame: int | None = None,
        axes: "Axes | None" = None,
        level: float | None = None,
    ) -> "Axes":
        """Draws every target's forecast on the map, or one track's. Returns the axes.

        Args:
            frame: The present, if the targets have several. By default the latest.
            axes: The Matplotlib axes to draw into. By default a new figure is made.
            level: The probability of the regions. By default 0.9, if the model is calibrated.
        """
        from mfjax._plotting import plots  # Matplotlib is slow to import.

        frames, is_wanted = self._frame_numbers, np.ones(len(self.xy_m), bool)
        if track_id is not None:
            is_wanted = np.array(self.track_ids, str) == str(track_id)
            if not is_wanted.any():
                known = list(dict.fromkeys(self.track_ids))
                raise unknown_name("target", str(track_id), known, listed=known[:_IDS_LISTED])
        presents = np.unique(frames[is_wanted]).tolist()
        if not presents:
            raise InputError(f"Scene {self.scene.id} has no targets, so there is nothing to plot.")
        frame = presents[-1] if frame is None else frame
        if frame not in presents:
            raise InputError(f"Nothing is forecast from frame {frame}. Choose from {presents}.")
        region = None if level is None else self.region(level)
        if axes is None:
            import matplotlib.pyplot as plt

            _, axes = plt.subplots(layout="constrained")
        target = int((is_wanted & (frames == frame)).argmax())
        if track_id is None:
            plots.plot_scene(axes, self, int(self.scene.targets[target, 1]), region)
        else:
            plots.plot_target(axes, self, target, region)
        return axes

    def to_commonroad(self, frame: int) -> dict[int | str, dict[str, np.ndarray]]:
        """Returns the first modes of the targets at a frame, as CommonRoad's planners take them.

        Each obstacle's id, an integer where it is one, leads to its `pos_list` of shape (steps, 2)
        and its `cov_list` of shape (steps, 2, 2). A frame without targets gives an empty dict.
        """
        if self.covariance_m2 is None:
            raise InputError(
                "CommonRoad's planners need covariances, and these forecasts have none. "
                "Use a model that gives them, such as autoencoder-mlp or kalman-cv."
            )
        obstacles: dict[int | str, dict[str, np.ndarray]] = {}
        for row in np.flatnonzero(self._frame_numbers == frame):
            name = self.scene.tracks.ids[self.scene.targets[row, 0]]
            is_integer = name.isdecimal() and str(int(name)) == name  # So 007 stays apart from 7.
            obstacles[int(name) if is_integer else name] = {
                "pos_list": self.xy_m[row, 0].copy(),
                "cov_list": self.covariance_m2[row, 0].copy(),
            }
        return obstacles


def _optional(library: str) -> Any:
    try:
        return importlib.import_module(library)
    except ModuleNotFoundError as error:
        error.add_note(f"Run `pip install {library}`, or use `to_columns`.")
        raise
