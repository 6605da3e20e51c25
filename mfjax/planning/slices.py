"""TPU slices by Google's names, and what their chips can do.

In `v5e-N`, `v5litepod-N` and `v6e-N`, N counts chips: 1, or 4 to 256. In `v4-N` and `v5p-N` it
counts cores, two to a chip: 8 to 1024. N is a power of two, and `2xv5e-256` is two slices. These
are each chip's memory, its peak arithmetic, its memory's bandwidth, and that of a link each way:

- v4: 32 GiB, 275 TFLOP/s, 1,230 GB/s and 45 GB/s.
- v5e: 16 GiB, 197 TFLOP/s, 820 GB/s and 45 GB/s.
- v5p: 96 GiB, 459 TFLOP/s, 2,460 GB/s and 90 GB/s.
- v6e: 32 GiB, 918 TFLOP/s, 1,640 GB/s and 90 GB/s.
"""

import dataclasses
import math
import re

from input_pipeline.errors import unknown_name

_CHIPS_PER_HOST = 4
_FLAT = ((1, 1), (2, 2), (2, 4), (4, 4), (4, 8), (8, 8), (8, 16), (16, 16))
_SOLID = ((2, 2, 1), (2, 2, 2), (2, 2, 4), (2, 4, 4), (4, 4, 4), (4, 4, 8), (4, 8, 8), (8, 8, 8))


@dataclasses.dataclass(frozen=True)
class Chip:
    """Peak figures, as in JAX's `tpu_info`, and for the networks in "How to Scale Your Model".

    Attributes:
        cores: Slices are named by their cores. JAX sees a chip's cores as one device.
        flops_per_s: Of bfloat16 products, which is how a TPU multiplies float32 too by default.
        link_bytes_per_s: One way, to one neighbour in the slice.
        outside_bytes_per_s: The chip's share of the network between slices.
    """

    name: str
    compiler_name: str
    cores: int
    shapes: tuple[tuple[int, ...], ...]
    memory_bytes: int
    flops_per_s: float
    bytes_per_s: float
    link_bytes_per_s: float
    outside_bytes_per_s: float


_CHIPS = (
    Chip("v4", "v4", 2, _SOLID, 32 * 2**30, 275e12, 1230e9, 45e9, 6.25e9),
    Chip("v5e", "v5e", 1, _FLAT, 16 * 2**30, 197e12, 820e9, 45e9, 3.125e9),
    Chip("v5p", "v5", 2, _SOLID, 96 * 2**30, 459e12, 2460e9, 90e9, 6.25e9),
    Chip("v6e", "v6e", 1, _FLAT, 32 * 2**30, 918e12, 1640e9, 90e9, 12.5e9),
)


@dataclasses.dataclass(frozen=True)
class Slice:
    """One slice, or `count` like ones that train together."""

    chip: Chip
    shape: tuple[int, ...]
    count: int = 1

    @property
    def name(self) -> str:
        several = f"{self.count}x" if self.count > 1 else ""
        return f"{several}{self.chip.name}-{math.prod(self.shape) * self.chip.cores}"

    @property
    def chips(self) -> int:
        return self.count * math.prod(self.shape)

    @property
    def hosts(self) -> int:
        return max(self.chips // _CHIPS_PER_HOST, self.count)

    @property
    def network_bytes_per_s(self) -> float:
        """What the chip with the fewest links can receive: one in a corner, if there are any."""
        links = (1 + wraps for n, wraps in zip(self.shape, self._wraps, strict=False) if n > 1)
        return max(sum(links), 1) * self.chip.link_bytes_per_s

    @property
    def description(self) -> dict[str, object]:
        """The arguments of JAX's `get_topology_desc`."""
        return {
            "platform": "tpu",
            "topology_name": f"{self.chip.compiler_name}:{'x'.join(map(str, self.shape))}",
            "chip_config_name": "megacore" if self.chip.cores == 2 else "default",
            "chips_per_host_bounds": (2, 2, 1) if self.chips > self.count else (1, 1, 1),
            "wrap": self._wraps,
            "num_slices": self.count,
        }

    @property
    def _wraps(self) -> tuple[bool, ...]:
        if len(self.shape) == 2:
            return (*(length == 16 for length in self.shape), False)
        return (min(self.shape) >= 4,) * 3


SLICES = {s.name: s for chip in _CHIPS for s in (Slice(chip, shape) for shape in chip.shapes)}


def find_slice(name: str) -> Slice:
    """Takes gcloud's `v5litepod-N` for `v5e-N`, and `2xv5e-256` for two slices."""
    usual, count = name.strip().lower().replace("v5litepod", "v5e"), 1
    if several := re.fullmatch(r"([1-9][0-9]?)x(.*)", usual):
        usual, count = several[2], int(several[1])
    if usual not in SLICES:
        family = [known for known in SLICES if known.split("-")[0] == usual.split("-")[0]]
        raise unknown_name("topology", name, family or SLICES)
    return dataclasses.replace(SLICES[usual], count=count)
