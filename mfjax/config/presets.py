"""Presets: YAML files of a paper's settings, with a `small` section that `size=small` applies."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import yaml

from input_pipeline.errors import InputError, unknown_name
from input_pipeline.files import StrPath, as_path, read_text
from mfjax.config import parsing

if TYPE_CHECKING:
    from mfjax.config.schema import Config

Overrides = Mapping[str, Any] | Iterable[str]

_PACKAGE = Path(__file__).parent.parent
# A wheel holds the presets inside the package; a checkout holds them beside it.
_FOLDER = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"


def preset_names() -> list[str]:
    return sorted(path.stem for path in _FOLDER.glob("*.yaml"))


def load_config(preset: "StrPath | Config", overrides: Overrides = ()) -> "Config":
    """Returns the settings of a preset, given by name or as a YAML file, or of another config.

    Args:
        overrides: `key=value` strings, or a mapping of dotted keys to values.
    """
    from mfjax.config.schema import Config  # It imports JAX, which listing presets does without.

    changes = _as_dotted(overrides)
    if isinstance(preset, Config):
        if changes.get("size", preset.size) != preset.size:
            raise InputError("size picks a section of a preset. Give it with the preset's name.")
        settings = preset.to_dict()
    else:
        path = _find(preset)
        tree = _read(path)
        try:
            settings = _at_size(tree, changes.get("size"))
            Config.from_dict(settings)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
    return Config.from_dict(parsing.merged(settings, changes))


def _at_size(tree: dict[str, Any], size: str | None) -> dict[str, Any]:
    small = tree.pop("small", None)
    if (size or tree.get("size")) != "small":
        return parsing.merged({}, tree)
    if not isinstance(small, Mapping) and tree.get("size") != "small":
        raise InputError("it has no `small` group of settings. Add one, or leave size out.")
    return parsing.merged(parsing.merged({}, tree), small or {})


def _find(preset: StrPath) -> Path:
    if Path(preset).suffix.lower() in (".yaml", ".yml"):
        return as_path(preset)
    if preset not in preset_names():
        raise unknown_name("preset", str(preset), preset_names())
    return _FOLDER / f"{preset}.yaml"


class _Loader(yaml.BaseLoader):
    """Leaves values as text, for their fields to read. Refuses aliases, and a key set twice."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        keys = [key.value for key, _ in node.value]
        for place, (key, _) in enumerate(node.value):
            if key.value in keys[:place]:
                raise yaml.MarkedYAMLError(None, None, f"{key.value} is set twice", key.start_mark)
        return super().construct_mapping(node, deep)

    def compose_node(self, parent: Any, index: Any) -> Any:
        if self.check_event(yaml.AliasEvent):
            raise yaml.MarkedYAMLError(None, None, "aliases are not supported", self.get_mark())
        return super().compose_node(parent, index)


def _read(path: Path) -> dict[str, Any]:
    lines = [line.rstrip() for line in read_text(path).split("\n")]
    try:
        tree = yaml.load("\n".join(lines), _Loader)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        place = f"{path}:{mark.line + 1}" if mark else path
        cause = getattr(error, "problem", error)
        raise InputError(f"{place}: {cause}. Mend the YAML, and indent it with spaces.") from None
    if not isinstance(tree, dict):
        raise InputError(f"{path}: a preset is a YAML mapping of settings. Start from {_FOLDER}.")
    return tree


def _as_dotted(overrides: Overrides) -> dict[str, Any]:
    if isinstance(overrides, Mapping):
        return parsing.flatten(overrides)
    dotted = {}
    for override in [overrides] if isinstance(overrides, str) else overrides:
        key, equals, value = override.partition("=")
        if not equals:
            raise InputError(f"{override!r} is not key=value. Write it like train.steps=1000.")
        dotted[key.strip()] = value.strip()
    return dotted
