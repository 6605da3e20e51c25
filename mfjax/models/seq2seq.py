"""The LSTM encoder-decoders of Zamora-Anaya and Yang, which forecast position and velocity."""

import dataclasses
from typing import Literal

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from input_pipeline.errors import InputError, require_non_negative, require_positive
from input_pipeline.features.batch import Inputs
from input_pipeline.features.spec import FeatureSpec
from mfjax.data.forecast import Forecast
from mfjax.layers.base import Layer
from mfjax.layers.dense import Mlp
from mfjax.layers.recurrent import Carry, run_lstm
from mfjax.layers.tracks import displacements
from mfjax.models.base import ModelConfig

_TWINS = ("position", "velocity")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Seq2SeqConfig(ModelConfig):
    """LSTM encoders and decoders. The defaults are the paper's naive model.

    Attributes:
        feed: What the decoders read at each step. `repeat`: the encoder's last output. `zero_fill`:
            the encoder's inputs, then zeros. `recursive`: their own last outputs. With the last
            two, the decoders start from the encoder's state.
        embedding: The width of the layer that embeds each step.
        encoder: The widths of its LSTMs.
        bridge: The width of a linear layer on what the decoders read, or 0 for none.
        decoder: The widths of each decoder's LSTMs.
        head: The widths of the hidden layers of each decoder's head.
        position_scale_m, velocity_scale_mps: What positions and velocities are divided by.
    """

    name: str = "seq2seq"
    feed: Literal["repeat", "zero_fill", "recursive"] = "repeat"
    embedding: int = 32
    encoder: tuple[int, ...] = (64,)
    bridge: int = 0
    decoder: tuple[int, ...] = (128,)
    head: tuple[int, ...] = ()
    position_scale_m: float = 200.0
    velocity_scale_mps: float = 85.0

    def __post_init__(self) -> None:
        require_positive(self, "embedding", "position_scale_m", "velocity_scale_mps")
        require_non_negative(self, "bridge")
        if not (self.encoder and self.decoder) or min(self.encoder + self.decoder + self.head) < 1:
            raise InputError("encoder and decoder each need a width, and widths must be above 0.")
        if self.feed != "repeat" and self.encoder[-1] != self.decoder[0]:
            raise InputError(
                f"with feed={self.feed} the decoders start from the encoder's state. Make the "
                "first width of decoder the last of encoder."
            )
        if self.feed == "recursive" and (len(self.decoder) > 1 or self.bridge):
            raise InputError("feed=recursive has one LSTM and no bridge. Remove the others.")

    @property
    def unread(self) -> tuple[str, ...]:
        return ("neighbours", "raster", "lanes", "reach")

    def build(self, features: FeatureSpec) -> "Seq2Seq":
        if features.window.history_steps < 2:
            raise InputError("seq2seq reads velocities. Set features.history_s above 0.")
        return Seq2Seq(self, features)


class Embedding(Layer):
    """Embeds position and velocity apart, and joins them."""

    width: int

    @nn.compact
    def __call__(self, states: Float[Array, "*steps twins 2"]) -> Float[Array, "*steps width"]:
        parts = zip(_TWINS, jnp.unstack(states, axis=-2), strict=True)
        return jnp.concatenate(
            [nn.Dense(self.width, name=name, **self._dtypes)(x) for name, x in parts], axis=-1
        )


class RecursiveStep(Layer):
    config: Seq2SeqConfig

    @nn.compact
    def __call__(self, carry: tuple[Array, list[Carry]]) -> tuple[tuple[Array, list[Carry]], Array]:
        config, (state, memories) = self.config, carry
        embedded = Embedding(config.embedding, name="embedding", **self._dtypes)(state)
        updated, outputs = [], []
        for twin, memory in zip(_TWINS, memories, strict=True):
            memory, hidden = nn.OptimizedLSTMCell(config.decoder[0], name=twin, **self._dtypes)(
                memory, embedded
            )
            updated.append(memory)
            outputs.append(Mlp(config.head, 2, name=f"{twin}_head", **self._dtypes)(hidden))
        state = jnp.stack(outputs, axis=-2)
        return (state, updated), state


class Seq2Seq(Layer):
    config: Seq2SeqConfig
    features: FeatureSpec

    @nn.compact
    def __call__(self, inputs: Inputs, training: bool = False) -> Forecast:
        config, target = self.config, inputs.target
        # The first step serves only to give the second its velocity.
        valid, velocity_mps = (
            target.valid[:, 1:],
            self.features.window.rate_hz * displacements(target)[:, 1:],
        )
        is_start = (valid & (valid.cumsum(axis=1) == 1))[..., None]
        start_m = jnp.where(is_start, target.xy_m[:, 1:], 0.0).sum(axis=1, keepdims=True)
        scales = jnp.array([[config.position_scale_m], [config.velocity_scale_mps]])
        states = jnp.stack([target.xy_m[:, 1:] - start_m, velocity_mps], axis=-2) / scales
        states = jnp.where(valid[..., None, None], states, 0.0)

        embedded = Embedding(config.embedding, name="embedding", **self._dtypes)(states)
        memory, _ = self._stack("encoder", config.encoder, embedded, valid)
        if config.feed == "recursive":
            unroll = nn.scan(
                RecursiveStep,
                variable_broadcast="params",
                split_rngs={"params": False},
                out_axes=1,
                length=self.features.window.future_steps,
            )
            _, future = unroll(config, name="decoder", **self._dtypes)(
                (states[:, -1], [memory, memory])
            )
        else:
            future = self._decode(jnp.where(valid[..., None], embedded, 0.0), memory)
        xy_m, velocity_mps = jnp.unstack(future * scales, axis=-2)
        logits = jnp.zeros((len(xy_m), 1))
        return Forecast((start_m + xy_m)[:, None], logits, velocity_mps=velocity_mps[:, None])

    @nn.nowrap
    def _decode(self, embedded: Array, memory: Carry) -> Float[Array, "batch steps twins 2"]:
        config, steps = self.config, self.features.window.future_steps
        is_repeated = config.feed == "repeat"
        fed = memory[1][:, None] if is_repeated else embedded[:, -steps:]
        if config.bridge:
            fed = nn.Dense(config.bridge, name="bridge", **self._dtypes)(fed)
        if is_repeated:
            fed = fed.repeat(steps, axis=1)
        else:
            fed = jnp.pad(fed, ((0, 0), (0, steps - fed.shape[1]), (0, 0)))
        outputs = []
        for twin in _TWINS:
            _, hidden = self._stack(
                twin, config.decoder, fed, memory=None if is_repeated else memory
            )
            outputs.append(Mlp(config.head, 2, name=f"{twin}_head", **self._dtypes)(hidden))
        return jnp.stack(outputs, axis=-2)

    @nn.nowrap
    def _stack(
        self,
        name: str,
        widths: tuple[int, ...],
        steps: Array,
        valid: Bool[Array, "batch steps"] | None = None,
        memory: Carry | None = None,
    ) -> tuple[Carry, Array]:
        """Runs LSTMs one after another. The first starts from `memory`."""
        for number, width in enumerate(widths, 1):
            cell = nn.OptimizedLSTMCell(width, name=f"{name}{number}", **self._dtypes)
            last, steps = run_lstm(cell, steps, valid, memory if number == 1 else None)
        return last, steps
