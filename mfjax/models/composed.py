"""An encoder, an interaction and a decoder, each chosen by config.

The models of Dsouza (2021) and Pathiraja et al., and their baselines, are presets of this one.
"""

import dataclasses
from typing import Literal, cast

import chex
import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from input_pipeline.benchmark import Window
from input_pipeline.errors import InputError, require_non_negative, require_positive, require_share
from input_pipeline.features.batch import History, Inputs
from input_pipeline.features.spec import FeatureSpec
from mfjax.data.forecast import Forecast
from mfjax.layers.base import Layer
from mfjax.layers.decoders import Features
from mfjax.layers.dynamics import bicycle_paths
from mfjax.layers.encoders import Encoded, SpatioTemporalEncoder
from mfjax.layers.interactions import (
    Context,
    GridInteraction,
    GridKind,
    PooledInteraction,
    PooledKind,
)
from mfjax.layers.lane_attention import LaneAttention
from mfjax.layers.latent import LatentSamples
from mfjax.layers.tracks import (
    property_features,
    rate_features,
    with_target_first,
)
from mfjax.models import imagenet
from mfjax.models.anchors import choose_set
from mfjax.models.base import ModelConfig, Start, Variables
from mfjax.models.mode_selection import ModeChoice
from mfjax.models.parts import DecoderConfig, EncoderConfig, InteractionConfig, ResNetConfig

_ACTIVATIONS = {"relu": nn.relu, "elu": nn.elu}


@dataclasses.dataclass(frozen=True, kw_only=True)
class ComposedConfig(ModelConfig):
    """A track encoder, a ResNet, an interaction and a decoder. The defaults are `stse`'s.

    Attributes:
        modes: How many futures are forecast. Of more anchors than this, the likeliest are kept.
        state_width: The width of the encoder's LSTMs.
        dropout: The dropout rate.
        activation: The activation of the dense layers.
        lane_width: The width of each mode's attention over `features.lanes`, or 0 for none.
        latent_width: The size of a Gaussian latent of which each mode is a sample, or 0 for none.
            Its divergence from the standard normal is the `auxiliary` loss.
    """

    name: str = "composed"
    modes: int = 10
    state_width: int = 64
    dropout: float = 0.0
    activation: Literal["relu", "elu"] = "relu"
    lane_width: int = 0
    latent_width: int = 0
    encoder: EncoderConfig = EncoderConfig()
    backbone: ResNetConfig = ResNetConfig()
    interaction: InteractionConfig = InteractionConfig()
    decoder: DecoderConfig = DecoderConfig()

    def __post_init__(self) -> None:
        require_positive(self, "modes", "state_width")
        require_share(self, "dropout")
        require_non_negative(self, "lane_width", "latent_width")
        if self.latent_width and self.decoder.anchors:
            raise InputError("a mode is a sample or an anchor, not both. Set latent_width=0.")
        if self.modes > self.candidates:
            raise InputError(
                f"{self.candidates} anchors cannot give {self.modes} modes. Lower modes, or raise "
                "decoder.anchors.count."
            )

    @property
    def choice(self) -> ModeChoice:
        return dataclasses.replace(super().choice, shortlist=self.modes)

    @property
    def candidates(self) -> int:
        return self.decoder.anchors.count if self.decoder.anchors else self.modes

    @property
    def moves_modes(self) -> bool:
        return self.decoder.kind != "classifier"

    @property
    def unread(self) -> tuple[str, ...]:
        return ("reach",) if self.lane_width else ("lanes", "reach")

    @property
    def adapted_paths(self) -> tuple[str, ...]:
        return ("decoder",)

    def build(self, features: FeatureSpec) -> "Composed":
        kind, has_tracks = self.interaction.kind, self.encoder.kind != "none"
        if self.interaction.is_on_grid and not (features.raster and features.neighbours):
            raise InputError(
                f"{self.name} needs features.raster and features.neighbours for its {kind} "
                "interaction. Set them both, or choose another model.interaction.kind."
            )
        if not self.interaction.is_on_grid and kind != "none":
            if not (features.neighbours and has_tracks):
                raise InputError(
                    f"The {kind} interaction weighs the neighbours' encodings. Set "
                    "features.neighbours.count, and a model.encoder.kind other than none."
                )
        elif not (features.raster or has_tracks):
            raise InputError("The model would see nothing. Set features.raster or an encoder.")
        if self.lane_width and not features.lanes:
            raise InputError("model.lane_width attends over lanes. Set features.lanes.count too.")
        return Composed(self, features)

    def starting_values(self, start: Start) -> Variables:
        values: Variables = {}
        if start.features.raster and "backbone" not in start.supplied:
            backbone = imagenet.backbone_variables(self.backbone)
            values = {collection: {"backbone": tree} for collection, tree in backbone.items()}
        if (anchors := self.decoder.anchors) and not anchors.sizes.keys() <= start.supplied:
            futures, window = start.sample_futures(), start.features.window
            values["constants"] = choose_set(futures, anchors, window, start.seed)
        return values

    def positions_at(self, forecast: Forecast, window: Window, times_s: np.ndarray) -> Array:
        return self.decoder.positions_at(forecast, window, times_s)


class Composed(Layer):
    config: ComposedConfig
    features: FeatureSpec

    @nn.compact
    def __call__(self, inputs: Inputs, training: bool = False) -> Forecast:
        config, divergence = self.config, None
        features, attention = self._interact(inputs, self._encode(inputs, training), training)
        if config.encoder.properties:
            properties = property_features(inputs.target)[:, None].repeat(features.shape[1], axis=1)
            features = jnp.concatenate([features, properties], axis=-1)
        if config.latent_width:
            latent = LatentSamples(config.modes, config.latent_width, name="latent", **self._dtypes)
            features, divergence = latent(features, training)
        if config.lane_width:
            assert inputs.lanes is not None
            lanes = LaneAttention(
                config.candidates, config.lane_width, name="lanes", **self._dtypes
            )
            features = lanes(features, inputs.lanes)
        forecast = self._decode(inputs, features)._replace(auxiliary=divergence)
        if attention is not None:
            each = jnp.broadcast_to(attention, (*forecast.logits.shape, *attention.shape[2:]))
            forecast = forecast._replace(attention=each)
        if config.decoder.anchors:
            anchors_m = self._anchors(config.decoder.anchors.sizes, inputs.target)
            forecast = forecast._replace(xy_m=anchors_m + forecast.xy_m, anchors_m=anchors_m)
        return forecast

    @nn.nowrap
    def _anchors(self, sizes: dict[str, int], target: History) -> Array:
        window, parts = self.features.window, []
        if count := sizes.get("controls_mps2"):
            controls = self.variable("constants", "controls_mps2", jnp.zeros, (count, 2)).value
            speed_mps = jnp.where(target.kinematics_valid, target.kinematics, 0.0)[:, -1, 0]
            parts.append(bicycle_paths(speed_mps, controls, window))
        if count := sizes.get("anchors_m"):
            shape = (count, window.future_steps, 2)
            fixed_m = self.variable("constants", "anchors_m", jnp.zeros, shape).value
            parts.append(jnp.broadcast_to(fixed_m, (len(target.valid), *shape)))
        return jnp.concatenate(parts, axis=1)

    @nn.nowrap
    def _encode(self, inputs: Inputs, training: bool) -> Encoded:
        config, own, backbone = self.config, self.config.encoder, None
        if config.interaction.kind == "none":
            inputs = inputs._replace(neighbours=None)
        if raster := self.features.raster:
            chex.assert_shape(inputs.raster, (None, *raster.shape, 3))
            backbone = config.backbone.build(name="backbone", **self._dtypes)
        if own.kind == "lstm":
            sizes = config.state_width, own.layers, own.input_width, own.input_steps
            activation = _ACTIVATIONS[config.activation]
            encoder = SpatioTemporalEncoder(
                *sizes, activation, config.dropout, backbone, own.initial_state, **self._dtypes
            )
            return self._at_top_level(encoder)(inputs, training)
        rates = rate_features(with_target_first(inputs.target, inputs.neighbours))[:, :, -1]
        tracks = rates if own.kind == "present" else rates[..., :0]
        grid = None if backbone is None else backbone(jnp.asarray(inputs.raster), training)
        return Encoded(tracks[:, 0], tracks[:, 1:], grid)

    @nn.nowrap
    def _interact(self, inputs: Inputs, encoded: Encoded, training: bool) -> Context:
        config, own, raster = self.config, self.config.interaction, self.features.raster
        interaction: nn.Module
        if own.is_on_grid and raster:
            interaction = GridInteraction(
                raster,
                config.backbone.build(parent=None).stride,
                kind=cast(GridKind, own.kind),
                modes=config.candidates,
                width=own.width,
                num_convs=own.convolutions,
                stride=own.stride,
                dilation=own.dilation,
                norm=own.norm,
                head_width=own.head_width,
                depth=own.depth,
                dropout=config.dropout,
                **self._dtypes,
            )
        else:
            kind, activation = cast(PooledKind, own.kind), _ACTIVATIONS[config.activation]
            interaction = PooledInteraction(
                kind, own.width, activation, config.dropout, **self._dtypes
            )
        return self._at_top_level(interaction)(inputs, encoded, training)

    @nn.nowrap
    def _decode(self, inputs: Inputs, features: Features) -> Forecast:
        config = self.config
        fields = {"activation": _ACTIVATIONS[config.activation], "name": "decoder", **self._dtypes}
        return config.decoder.build(self.features.window, config.candidates, **fields)(features)

    @nn.nowrap
    def _at_top_level(self, layer: nn.Module) -> nn.Module:
        nn.share_scope(self, layer)  # Stored runs have its weights there.
        return layer
