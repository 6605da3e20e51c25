"""ResNet (He et al., 2016) without its head: an image in, a grid of features out."""

from typing import Any, Literal, get_args

import chex
import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt8

from mfjax.layers.base import Layer, require_choices

Norm = Literal["batch", "layer"]

_IMAGENET_MEAN = 255 * np.array([0.485, 0.456, 0.406], np.float32)
_IMAGENET_STD = 255 * np.array([0.229, 0.224, 0.225], np.float32)
_STEM_STRIDE = 4
_BOTTLENECK_EXPANSION = 4


class ConvNorm(Layer):
    """A convolution and its normalisation, padded as PyTorch pads."""

    width: int
    kernel: int = 3
    stride: int = 1
    norm: Norm = "batch"
    scale_init: nn.initializers.Initializer = nn.initializers.ones
    dilation: int = 1

    @nn.compact
    def __call__(
        self, grid: Float[Array, "batch rows columns channels"], training: bool
    ) -> Float[Array, "batch new_rows new_columns width"]:
        require_choices(self, norm=get_args(Norm))
        is_tiled = self.kernel == self.stride == _STEM_STRIDE and not any(
            side % self.stride for side in grid.shape[1:3]
        )
        conv = nn.Conv(
            self.width,
            (self.kernel, self.kernel),
            self.stride,
            padding=self.kernel // 2 * self.dilation if self.kernel % 2 else "SAME",
            kernel_dilation=self.dilation,
            use_bias=False,
            conv_general_dilated=_patch_product if is_tiled else None,
            name="conv",
            **self._dtypes,
        )
        grid = conv(grid)
        if self.norm == "layer":
            return nn.LayerNorm(
                reduction_axes=(1, 2, 3), scale_init=self.scale_init, name="norm", **self._dtypes
            )(grid)
        norm = nn.BatchNorm(
            not training, momentum=0.9, scale_init=self.scale_init, name="norm", **self._dtypes
        )
        return norm(grid)


def _patch_product(grid: Array, kernel: Array, *_: Any, **__: Any) -> Array:
    """A convolution whose windows tile the image, as one product: far faster on a CPU."""
    (batch, rows, columns, channels), side = grid.shape, len(kernel)
    strips = grid.reshape(batch, rows // side, side, columns // side, side * channels)
    patches = strips.swapaxes(2, 3).reshape(batch, rows // side, columns // side, -1)
    return patches @ kernel.reshape(-1, kernel.shape[-1])


class ResidualBlock(Layer):
    width: int
    stride: int
    bottleneck: bool
    norm: Norm

    @nn.compact
    def __call__(self, grid: Array, training: bool) -> Array:
        width, stride = self.width, self.stride
        if self.bottleneck:
            layers = [(width, 1, 1), (width, 3, stride), (_BOTTLENECK_EXPANSION * width, 1, 1)]
        else:
            layers = [(width, 3, stride), (width, 3, 1)]
        branch = grid
        for number, layer in enumerate(layers[:-1], 1):
            branch = nn.relu(
                ConvNorm(*layer, self.norm, name=f"layer{number}", **self._dtypes)(branch, training)
            )
        # A zero scale makes each block start as the identity (Goyal et al., 2017).
        last = ConvNorm(
            *layers[-1],
            self.norm,
            nn.initializers.zeros,
            name=f"layer{len(layers)}",
            **self._dtypes,
        )
        branch = last(branch, training)
        if stride > 1 or grid.shape != branch.shape:
            grid = ConvNorm(
                branch.shape[-1], 1, stride, self.norm, name="shortcut", **self._dtypes
            )(grid, training)
        return nn.relu(grid + branch)


class ResNet(Layer):
    """A residual network (He et al., 2016) without its head: an RGB image in, a grid out.

    The defaults are the first three stages of ResNet-50. A bottleneck block gives four times its
    width in channels.

    Attributes:
        depths: The number of blocks in each stage. Each stage but the first halves the grid.
        widths: The width of each stage.
        stem: `imagenet` is a 7 x 7 convolution and a max pool. `patch` is one convolution over 4 x
            4 patches: it shrinks the image as much, at a fraction of the cost on a CPU.
        norm: `batch` keeps `batch_stats`. `layer` normalises each example by itself.
        remat: Whether the backward pass works each block out again, to need less memory.

    Examples:
        >>> resnet = mfjax.layers.ResNet(depths=(1, 1), widths=(8, 16), block="basic")
        >>> image = jnp.zeros((4, 32, 32, 3), jnp.uint8)
        >>> resnet.stride, resnet.init_with_output(key, image)[0].shape
        (8, (4, 4, 4, 16))
    """

    depths: tuple[int, ...] = (3, 4, 6)
    widths: tuple[int, ...] = (64, 128, 256)
    block: Literal["basic", "bottleneck"] = "bottleneck"
    stem: Literal["imagenet", "patch"] = "imagenet"
    norm: Norm = "batch"
    remat: bool = False

    @property
    def stride(self) -> int:
        """The side, in pixels, of one cell of the output grid."""
        return _STEM_STRIDE * 2 ** (len(self.depths) - 1)

    @nn.compact
    def __call__(
        self, image: UInt8[Array, "batch height width 3"], training: bool = False
    ) -> Float[Array, "batch rows columns channels"]:
        chex.assert_shape(image, (None, None, None, 3))
        require_choices(self, block=("basic", "bottleneck"), stem=("imagenet", "patch"))
        grid = (image.astype(jnp.float32) - _IMAGENET_MEAN) / _IMAGENET_STD
        if self.stem == "patch":
            stem = ConvNorm(
                self.widths[0], _STEM_STRIDE, _STEM_STRIDE, self.norm, name="stem", **self._dtypes
            )
            grid = nn.relu(stem(grid, training))
        else:
            grid = nn.relu(
                ConvNorm(self.widths[0], 7, 2, self.norm, name="stem", **self._dtypes)(
                    grid, training
                )
            )
            grid = nn.max_pool(grid, (3, 3), (2, 2), ((1, 1), (1, 1)))
        block_type = nn.remat(ResidualBlock, static_argnums=(2,)) if self.remat else ResidualBlock
        for stage, (depth, width) in enumerate(zip(self.depths, self.widths, strict=True)):
            for block in range(depth):
                stride = 2 if stage and not block else 1
                name = f"stage{stage + 1}_block{block + 1}"
                layer = block_type(
                    width, stride, self.block == "bottleneck", self.norm, name=name, **self._dtypes
                )
                grid = layer(grid, training)
        return grid
