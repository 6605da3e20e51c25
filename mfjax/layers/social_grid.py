"""Agents' encodings placed on the cells of the map's feature grid."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from input_pipeline.features.spec import RasterSpec


@dataclasses.dataclass(frozen=True)
class Grid:
    """The cells of a raster after a network has shrunk it by `stride`."""

    raster: RasterSpec
    stride: int

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = self.raster.shape
        return -(-rows // self.stride), -(-columns // self.stride)

    @property
    def cell_m(self) -> float:
        return self.stride * self.raster.resolution_m

    @property
    def target_cell(self) -> tuple[int, int]:
        row, column = self.raster.ahead_m // self.cell_m, self.raster.left_m // self.cell_m
        return min(int(row), self.shape[0] - 1), min(int(column), self.shape[1] - 1)

    def scatter(
        self,
        encodings: Float[Array, "batch agents width"],
        xy_m: Float[Array, "batch agents 2"],
        valid: Bool[Array, "batch agents"],
    ) -> Float[Array, "batch rows columns width"]:
        """Sums the encodings of the agents in each cell. Agents off the grid count nowhere."""
        corner_m = jnp.array([self.raster.ahead_m, self.raster.left_m])
        cells = jnp.where(valid[..., None], (corner_m - xy_m) // self.cell_m, -1).astype(int)
        # One-hot products instead of a scatter, which TPUs run an element at a time.
        in_row = jax.nn.one_hot(cells[..., 0], self.shape[0], dtype=encodings.dtype)
        in_column = jax.nn.one_hot(cells[..., 1], self.shape[1], dtype=encodings.dtype)
        in_cell = in_row[..., :, None] * in_column[..., None, :]
        return jnp.einsum("barc,baw->brcw", in_cell, jnp.where(valid[..., None], encodings, 0.0))
