"""Users' own Flax modules, named `MODULE:CLASS`. Their fields become `model.*` settings."""

import dataclasses
import functools
import importlib
import inspect
import re
import sys
import types
import typing
from pathlib import Path
from typing import Any

import flax.linen as nn

from input_pipeline.errors import InputError, unknown_name
from input_pipeline.features.spec import FeatureSpec
from mfjax.config.parsing import is_setting
from mfjax.models.base import ModelConfig

_NAME = re.compile(r"(\w+(?:\.\w+)*)(?<!\.py):(\w+)")
_FLAX_FIELDS = ("parent", "name")


@functools.cache
def imported_config_type(name: str) -> type[ModelConfig]:
    module_type = _import_class(name)
    try:
        inspect.signature(module_type.__call__).bind("self", "inputs", training=False)
    except TypeError:
        raise InputError(f"{name}: give it `__call__(self, inputs, training)`.") from None
    hints = typing.get_type_hints(module_type, localns={"Module": nn.Module, "Scope": Any})
    own = [field for field in dataclasses.fields(module_type) if field.name not in _FLAX_FIELDS]
    given_spec = [field.name for field in own if hints[field.name] is FeatureSpec]
    settings = [field for field in own if is_setting(hints[field.name])]
    for field in own:
        _check_field(name, field, field in settings, field.name in given_spec)

    def build(config: ModelConfig, features: FeatureSpec) -> nn.Module:
        values = {field.name: getattr(config, field.name) for field in settings}
        module = module_type(**values | dict.fromkeys(given_spec, features))
        try:
            hash(module)
        except TypeError:
            raise InputError(f"{name}: a field is a list or a dict. Make it a tuple.") from None
        return module

    return dataclasses.make_dataclass(
        f"{module_type.__name__}Config",
        [(field.name, hints[field.name], field.default) for field in settings],
        bases=(ModelConfig,),
        namespace={"build": build},
        frozen=True,
        kw_only=True,
    )


def _check_field(name: str, field: dataclasses.Field, is_setting: bool, is_spec: bool) -> None:
    if hasattr(ModelConfig, field.name):
        raise InputError(f"{name}: mfjax keeps the name {field.name} for itself. Rename the field.")
    has_factory = field.default_factory is not dataclasses.MISSING and not is_setting
    if field.default is dataclasses.MISSING and not (is_spec or has_factory):
        raise InputError(f"{name}: its field {field.name} has no default. Give it one.")


def _import_class(name: str) -> type[nn.Module]:
    if not (match := _NAME.fullmatch(name)):
        raise InputError(
            f"model.name {name!r} is not MODULE:CLASS. For the class Net in my_models/net.py, "
            "write my_models.net:Net."
        )
    module = _import_module(match[1])
    found = getattr(module, match[2], None)
    if isinstance(found, type) and issubclass(found, nn.Module):
        return found
    known = [
        key
        for key, value in vars(module).items()
        if isinstance(value, type) and issubclass(value, nn.Module)
    ]
    if not known:
        raise InputError(f"{name}: {match[1]} has no Flax module. Subclass flax.linen.Module.")
    raise unknown_name("Flax module", match[2], known, match[1])


def _import_module(name: str) -> types.ModuleType:
    # Unlike `python -m`, an installed command does not look in the current folder by itself.
    sys.path.append(here := str(Path.cwd()))
    importlib.invalidate_caches()
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        if not f"{name}.".startswith(f"{error.name}."):
            raise  # One of the module's own imports: its traceback says where.
        raise InputError(
            f"the model's module {name} was not found. Run from the folder that holds it, "
            "install it, or add that folder to PYTHONPATH."
        ) from None
    finally:
        del sys.path[len(sys.path) - 1 - sys.path[::-1].index(here)]
