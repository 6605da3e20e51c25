"""From a model's rows, each in its target's frame, to a scene's forecast in the world's."""

from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Float

from input_pipeline.errors import InputError
from input_pipeline.features.batch import Example
from input_pipeline.features.spec import FeatureSpec
from input_pipeline.scene import Scene
from mfjax.data.forecast import Forecast, SceneForecast


def in_world(
    scene: Scene, rows: Sequence[Forecast], features: FeatureSpec, rate_hz: float, name: str
) -> SceneForecast:
    """Takes a row for each target, with its `order` set. `name` is the model's."""
    frames = [Example(scene, *pair).target_frame(features) for pair in scene.targets.tolist()]
    origins_m = np.array([frame.origin_m for frame in frames])
    local = jax.tree.map(lambda *parts: np.array(parts), *rows)
    return from_frames(scene, local, origins_m, np.array([f.axes for f in frames]), rate_hz, name)


def from_frames(
    scene: Scene,
    local: Forecast,
    origins_m: Float[np.ndarray, "targets 2"],
    axes: Float[np.ndarray, "targets 2 2"],
    rate_hz: float,
    name: str,
) -> SceneForecast:
    """Takes a batch of the scene's targets. The columns of `axes` are their frames' x and y."""
    if not all(np.isfinite(part).all() for part in jax.tree.leaves(local)):
        raise InputError(
            f"{name}: a forecast for scene {scene.id} is not finite. Check the scene for "
            "impossible positions, and the model's training for a loss that diverged."
        )
    preferred = (np.arange(len(axes))[:, None], np.asarray(local.order))
    xy_m, spread = local.xy_m[preferred], None
    turned_m = (xy_m.reshape(len(axes), -1, 2) @ axes.swapaxes(-1, -2)).reshape(xy_m.shape)
    if local.covariance_m2 is not None:
        # As one product of flattened matrices for each target, and not two for each position.
        both = np.einsum("tik,tjl->tklij", axes, axes).reshape(-1, 4, 4)
        spread = local.covariance_m2[preferred].reshape(len(axes), -1, 4) @ both
        spread = spread.reshape(*xy_m.shape, 2)
    logits = local.logits.astype(np.float64)
    odds = np.exp(logits - logits.max(axis=1, keepdims=True))
    return SceneForecast(
        scene=scene,
        rate_hz=rate_hz,
        xy_m=turned_m + origins_m[:, None, None],
        modes=preferred[1],
        probabilities=(odds / odds.sum(axis=1, keepdims=True))[preferred],
        covariance_m2=spread,
    )
