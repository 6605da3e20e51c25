"""The names that commands take. Listing them imports no JAX."""

from input_pipeline.readers import FORMATS
from mfjax.config.presets import preset_names

PHYSICS_MODELS = (
    "constant-velocity",
    "physics-oracle",
    "lane-following",
    "kalman-cv",
    "kalman-ca",
    "kalman-adaptive",
    "kalman-ctrv",
    "kalman-ctra",
)


def list_available() -> dict[str, list[str]]:
    """Returns the `presets` to train, the `models` that need no training, and data `formats`."""
    return {"presets": preset_names(), "models": list(PHYSICS_MODELS), "formats": list(FORMATS)}
