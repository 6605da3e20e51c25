"""One file for each paper's model. A preset picks one by `model.name`."""

from input_pipeline.errors import unknown_name
from mfjax.models.base import ModelConfig
from mfjax.models.stse import StseConfig

__all__ = ["ModelConfig", "model_config_type"]

_CONFIG_TYPES: dict[str, type[ModelConfig]] = {"stse": StseConfig}


def model_config_type(name: object) -> type[ModelConfig]:
    if str(name) not in _CONFIG_TYPES:
        raise unknown_name("model.name", name, _CONFIG_TYPES)
    return _CONFIG_TYPES[str(name)]
