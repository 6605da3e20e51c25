"""TPU slices by Google's names, and what their chips can do."""

import dataclasses
import math

from input_pipeline.errors import unknown_name

_CHIPS_PER_HOST = 4
_FLAT = ((1, 1), (2, 2), (2, 4), (4, 4), (4, 8), (8, 8), (8, 16), (16, 16))
_SOLID = ((2, 2, 1), (2, 2, 2), (2, 2, 4), (2, 4, 4), (4, 4, 4), (4, 4, 8), (4, 8, 8), (8, 8, 8))


@dataclasses.dataclass(frozen=True)
class Chip:
    """Peak figures, as in JAX's `tpu_info`.

    Attributes:
        cores: Slices are named by their cores. JAX sees a chip's cores as one device.
        flops_per_s: Of bfloat16 products, which is how a TPU multiplies float32 too by default.
    """

    name: str
    compiler_name: str
    cores: int
    shapes: tuple[tuple[int, ...], ...]
    memory_bytes: int
    flops_per_s: float
    bytes_per_s: float


_CHIPS = (
    Chip("v4", "v4", 2, _SOLID, 32 * 2**30, 275e12, 1230e9),
    Chip("v5e", "v5e", 1, _FLAT, 16 * 2**30, 197e12, 820e9),
    Chip("v5p", "v5", 2, _SOLID, 96 * 2**30, 459e12, 2460e9),
    Chip("v6e", "v6e", 1, _FLAT, 32 * 2**30, 918e12, 1640e9),
)


@dataclasses.dataclass(frozen=True)
class Slice:
    chip: Chip
    shape: tuple[int, ...]

    @property
    def name(self) -> str:
        return f"{self.chip.name}-{self.chips * self.chip.cores}"

    @property
    def chips(self) -> int:
        return math.prod(self.shape)

    @property
    def hosts(self) -> int:
        return max(self.chips // _CHIPS_PER_HOST, 1)

    @property
    def description(self) -> dict[str, object]:
        """The arguments of JAX's `get_topology_desc`."""
        if len(self.shape) == 2:
            wrap = (*(length == 16 for length in self.shape), False)
        else:
            wrap = (min(self.shape) >= 4,) * 3
        return {
            "platform": "tpu",
            "topology_name": f"{self.chip.compiler_name}:{'x'.join(map(str, self.shape))}",
            "chip_config_name": "megacore" if self.chip.cores == 2 else "default",
            "chips_per_host_bounds": (2, 2, 1) if self.chips > 1 else (1, 1, 1),
            "wrap": wrap,
        }


SLICES = {s.name: s for chip in _CHIPS for s in (Slice(chip, shape) for shape in chip.shapes)}


def find_slice(name: str) -> Slice:
    """Takes gcloud's `v5litepod-N` for `v5e-N`."""
    usual = name.strip().lower().replace("v5litepod", "v5e")
    if usual not in SLICES:
        family = [known for known in SLICES if known.split("-")[0] == usual.split("-")[0]]
        raise unknown_name("topology", name, family or SLICES)
    return SLICES[usual]
