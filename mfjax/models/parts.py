"""The settings of the parts that several models combine. Each builds its layer."""

import dataclasses
from typing import Any, Literal

import numpy as np
from jaxtyping import Array

from input_pipeline.benchmark import Window
from input_pipeline.errors import InputError, require_non_negative, require_positive
from mfjax.data.forecast import Forecast
from mfjax.layers import decoders
from mfjax.layers.bases import Basis, BasisName
from mfjax.layers.encoders import InitialState
from mfjax.layers.interactions import GridKind, PooledKind
from mfjax.layers.resnet import Norm, ResNet
from mfjax.layers.retiming import positions_between_steps
from mfjax.models.anchors import AnchorConfig

_ON_GRID = ("average", "additive", "multi_head", "vit")


@dataclasses.dataclass(frozen=True, kw_only=True)
class EncoderConfig:
    """How a track becomes a vector.

    Attributes:
        kind: `present` passes on just the present speed, acceleration and yaw rate.
        layers: How many LSTMs are stacked.
        input_width: The width of a convolution over time before the LSTMs, or 0 for none.
        input_steps: How many steps that convolution spans. At 1 it is a dense layer.
        properties: Whether the decoder also gets the target's class, length and width.
        initial_state: That of the LSTMs. `xavier` is drawn by Xavier's rule, and then learnt.
    """

    kind: Literal["lstm", "present", "none"] = "lstm"
    layers: int = 1
    input_width: int = 0
    input_steps: int = 3
    properties: bool = False
    initial_state: InitialState = "zeros"

    def __post_init__(self) -> None:
        require_positive(self, "layers", "input_steps")
        require_non_negative(self, "input_width")


@dataclasses.dataclass(frozen=True, kw_only=True)
class ResNetConfig:
    """The `ResNet` over the raster. `features.raster=null` leaves it out.

    Attributes:
        block: A `bottleneck` block gives four times its width in channels.
        stem: `imagenet` is a 7 x 7 convolution and a max pool. `patch` is one convolution over 4 x
            4 patches, which costs far less on a CPU.
        depths, widths: The number of blocks in each stage, and their width.
        norm: `batch` pools statistics over the batch. `layer` normalises each example by itself.
        remat: Whether the backward pass recomputes each block, to save memory.
        weights: What to start from. `resnet18` and `resnet50` are `timm/resnet18.a1_in1k` and
            `timm/resnet50.a1_in1k` on Hugging Face. `imagenet` is whichever of those this is a part
            of, or else random, with a warning. It may also be another repository or a safetensors
            file with torchvision's layer names, or `null` for random weights. They are read once,
            at step 0, without PyTorch.
    """

    block: Literal["basic", "bottleneck"] = "bottleneck"
    stem: Literal["imagenet", "patch"] = "imagenet"
    depths: tuple[int, ...] = (3, 4, 6)
    widths: tuple[int, ...] = (64, 128, 256)
    norm: Norm = "batch"
    remat: bool = False
    weights: str | None = None

    def __post_init__(self) -> None:
        if len(self.depths) != len(self.widths) or min(self.depths + self.widths, default=0) < 1:
            raise InputError("depths and widths must each give one number above 0 for each stage.")

    def build(self, **fields: Any) -> ResNet:
        return ResNet(
            self.depths, self.widths, self.block, self.stem, self.norm, self.remat, **fields
        )


@dataclasses.dataclass(frozen=True, kw_only=True)
class InteractionConfig:
    """How the target, its neighbours and the map come together.

    Attributes:
        kind: Four kinds read a grid of map features and neighbours: its `average`, one sum by
            `additive` attention, a sum for each mode by `multi_head` attention, or the target's
            cell after the transformer blocks of `vit`. The others pool the map: `none` adds no
            neighbours, and `distance`, `learnt_distance` and `distance_and_area` attend to them as
            `PooledInteraction` does.
        width: The width of the grid's convolutions, or of the dense layer on a pooled map, which 0
            leaves out.
        convolutions: How many convolutions the grid passes first.
        stride: The stride of the first of them.
        dilation, norm: Their dilation and normalisation.
        head_width: The width of an attention head.
        depth: The number of blocks of `vit`.
    """

    kind: Literal[GridKind, PooledKind] = "multi_head"
    width: int = 256
    convolutions: int = 2
    stride: int = 2
    dilation: int = 1
    norm: Norm = "batch"
    head_width: int = 64
    depth: int = 2

    def __post_init__(self) -> None:
        require_positive(self, "stride", "dilation", "head_width", "depth")
        require_non_negative(self, "width", "convolutions")
        if self.is_on_grid and self.convolutions:
            require_positive(self, "width")
        elif self.dilation > 1:
            raise InputError(f"{self.kind} has no convolutions here to dilate. Set dilation to 1.")

    @property
    def is_on_grid(self) -> bool:
        return self.kind in _ON_GRID


@dataclasses.dataclass(frozen=True, kw_only=True)
class DecoderConfig:
    """The network that gives the modes, and what its outputs stand for.

    Attributes:
        kind: `mlp`, `heads` and `lstm` are `MlpDecoder`, `HeadsDecoder` and `LstmDecoder`.
            `classifier` only chooses among anchors.
        basis: `direct` outputs each future position. The others output the coefficients of one
            curve through history and future, which can be read at any rate.
        degree: The degree of that curve.
        width: The width of the hidden layer.
        gaussian: Whether each position also gets a covariance.
        anchors: Fixed trajectories from the training data. Each is a mode, and outputs are offsets
            from it.
    """

    kind: Literal["mlp", "heads", "lstm", "classifier"] = "mlp"
    basis: Literal["direct", BasisName] = "legendre"
    degree: int = 5
    width: int = 512
    gaussian: bool = False
    anchors: AnchorConfig | None = None

    def __post_init__(self) -> None:
        require_positive(self, "degree", "width")
        if self.kind == "classifier" and (self.gaussian or not self.anchors):
            raise InputError(
                "a classifier only chooses among anchors. Set anchors.count, and gaussian=false."
            )
        if self.basis != "direct" and (self.anchors or self.kind == "lstm"):
            cause = "anchors have no past" if self.anchors else "an LSTM outputs a step at a time"
            raise InputError(f"{cause}, so there is no curve to fit. Set basis=direct.")

    def build(self, window: Window, modes: int, **fields: Any) -> decoders.Decoder:
        if self.kind == "classifier":
            return decoders.ClassifierDecoder(window, modes, self.width, **fields)
        if self.kind == "lstm":
            return decoders.LstmDecoder(window, modes, self.width, gaussian=self.gaussian, **fields)
        decoder = decoders.MlpDecoder if self.kind == "mlp" else decoders.HeadsDecoder
        fields |= {"basis": self.basis, "degree": self.degree, "gaussian": self.gaussian}
        return decoder(window, modes, self.width, **fields)

    def basis_over(self, window: Window) -> Basis | None:
        return None if self.basis == "direct" else Basis(self.basis, self.degree, window)

    def positions_at(self, forecast: Forecast, window: Window, times_s: np.ndarray) -> Array:
        if (basis := self.basis_over(window)) and forecast.curve:
            return basis.positions(forecast.curve, times_s)
        return positions_between_steps(forecast, window, times_s)
