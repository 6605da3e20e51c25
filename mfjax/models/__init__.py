"""The presets' models, as Flax modules. A preset picks one by `model.name`."""

from input_pipeline.errors import unknown_name
from mfjax.models.autoencoder_mlp import AutoencoderMlpConfig
from mfjax.models.base import ModelConfig
from mfjax.models.building import build, init
from mfjax.models.composed import ComposedConfig
from mfjax.models.general import GeneralConfig
from mfjax.models.imported import imported_config_type
from mfjax.models.maml import MamlConfig
from mfjax.models.pathfinder import PathfinderConfig
from mfjax.models.seq2seq import Seq2SeqConfig
from mfjax.models.st_transformer import StTransformerConfig
from mfjax.models.trajectron import TrajectronConfig
from mfjax.models.vectornet import VectorNetConfig
from mfjax.models.walenet import WaleNetConfig

__all__ = ["ModelConfig", "build", "init", "model_config_type"]

_CONFIG_TYPES: dict[str, type[ModelConfig]] = {
    "composed": ComposedConfig,
    "stse": ComposedConfig,
    "general": GeneralConfig,
    "maml": MamlConfig,
    "pathfinder": PathfinderConfig,
    "seq2seq": Seq2SeqConfig,
    "autoencoder-mlp": AutoencoderMlpConfig,
    "st-transformer": StTransformerConfig,
    "trajectron++": TrajectronConfig,
    "vectornet": VectorNetConfig,
    "walenet": WaleNetConfig,
}


def model_config_type(name: object) -> type[ModelConfig]:
    """Returns the class of the settings of the model that has this `model.name`.

    Examples:
        >>> mfjax.models.model_config_type("vectornet")().width
        64
    """
    if ":" in str(name):
        return imported_config_type(str(name).strip())
    if str(name) not in _CONFIG_TYPES:
        choices = [*_CONFIG_TYPES, "MODULE:CLASS for a Flax module of your own"]
        raise unknown_name("model.name", name, _CONFIG_TYPES, listed=choices)
    return _CONFIG_TYPES[str(name)]
