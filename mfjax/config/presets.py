"""Presets: YAML files of a paper's settings.

Beside settings, one may have `extends`, a preset to start from; `small`, which `size=small`
applies; and `variants`, one of which `variant=NAME` applies after that.
"""

import functools
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import yaml

from input_pipeline.aliases import VARIANT_ALIASES
from input_pipeline.errors import InputError, unknown_name
from input_pipeline.files import StrPath, as_path, read_text
from mfjax.config import parsing

if TYPE_CHECKING:
    from mfjax.config.schema import Config

Overrides = Mapping[str, Any] | Iterable[str]

_MAX_BASES = 16
_PACKAGE = Path(__file__).parent.parent
# A wheel holds the presets inside the package; a checkout holds them beside it.
_FOLDER = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"


def preset_names() -> list[str]:
    return sorted(path.stem for path in _FOLDER.glob("*.yaml"))


def load_config(preset: "StrPath | Config", overrides: Overrides = ()) -> "Config":
    """Returns the settings of a preset, given by name or as a YAML file, or of another config.

    A preset's YAML file holds settings, and may have three more keys. `extends` names a preset to
    start from, whose `small` section is inherited and whose variants are not. `small` holds the
    settings that `size=small` applies. `variants` holds named sets of settings, which may have a
    `small` section too. The size is applied first, then the variant, and then the overrides.

    The file may be in any usual encoding, be indented with tabs, and have capitals in its keys. The
    fields of a model of your own keep their case.

    Args:
        overrides: `key=value` strings, or a mapping of dotted keys to values.
    """
    from mfjax.config.schema import Config  # It imports JAX, which listing presets does without.

    changes = as_dotted(overrides)
    if isinstance(preset, Config):
        for key in ("size", "variant"):
            if changes.get(key, getattr(preset, key)) != getattr(preset, key):
                raise InputError(
                    f"{key} picks a section of a preset. Give it with the preset's name."
                )
        settings = preset.to_dict()
    else:
        path = _find(preset)
        tree = _with_base(path)
        try:
            settings = _select(tree, changes.get("size"), changes.get("variant"))
            Config.from_dict(settings)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
    return Config.from_dict(parsing.merged(settings, changes))


def variant_names(preset: StrPath) -> list[str]:
    return list(_with_base(_find(preset)).get("variants") or ())


def _select(tree: dict[str, Any], size: str | None, variant: str | None) -> dict[str, Any]:
    small, variants = tree.pop("small", None), tree.pop("variants", None) or {}
    is_small = (size or tree.get("size")) == "small"
    if is_small and not isinstance(small, Mapping) and tree.get("size") != "small":
        raise InputError("it has no `small` group of settings. Add one, or leave size out.")
    sections = [tree, small] if is_small else [tree]
    if (variant := variant or tree.get("variant")) not in (None, "", "null"):
        if not (variants and isinstance(variants, Mapping)):
            raise InputError("it has no `variants`. Leave variant out.")
        variant = variant if variant in variants else VARIANT_ALIASES.get(variant, variant)
        if variant not in variants:
            raise unknown_name("variant", variant, variants)
        if not isinstance(changes := variants[variant] or {}, dict):
            raise InputError(f"variants.{variant} must be a group of settings.")
        own_small = changes.pop("small", None)
        sections += [changes, own_small] if is_small else [changes]
    return functools.reduce(parsing.merged, (section or {} for section in sections), {})


def _with_base(path: Path) -> dict[str, Any]:
    """Returns a preset on top of the one that it extends, whose variants it does not inherit."""
    lineage = _lineage(path)
    if not any(_names_own_model(tree) for _, tree in lineage):
        lineage = [
            (file, _in_lower_case(tree, file, spares_fields=False)) for file, tree in lineage
        ]
    (_, base), *heirs = reversed(lineage)
    for file, tree in heirs:
        base.pop("variants", None)
        variants = tree.pop("variants", None)
        try:
            base = {**parsing.merged(parsing.merged({}, base), tree), "variants": variants}
        except InputError as error:
            raise InputError(f"{file}: {error}") from None
    return base


def _lineage(path: Path) -> list[tuple[Path, dict[str, Any]]]:
    """Returns a preset's file and settings, then those of its base, and so on."""
    lineage = [(path, tree := _read(path))]
    while name := str(tree.pop("extends", "")):
        if len(lineage) > _MAX_BASES + 1:
            raise InputError(f"{lineage[0][0]}: its `extends` go round in a circle. Remove one.")
        try:
            path = _find(path.parent / name if _is_file_name(name) else name)
        except InputError as error:
            raise InputError(f"{path}: extends: {error}") from None
        lineage.append((path, tree := _read(path)))
    return lineage


def _names_own_model(tree: Mapping[str, Any]) -> bool:
    """Whether any section has a `MODULE:CLASS`, whose fields may have capitals."""
    return any(
        _names_own_model(value)
        if isinstance(value, dict)
        else key.rpartition(".")[2] == "name" and ":" in str(value)
        for key, value in tree.items()
    )


def _is_file_name(preset: StrPath) -> bool:
    return Path(preset).suffix.lower() in (".yaml", ".yml")


def _find(preset: StrPath) -> Path:
    if _is_file_name(preset):
        return as_path(preset)
    if (name := str(preset).lower()) not in preset_names():
        raise unknown_name("preset", str(preset), preset_names())
    return _FOLDER / f"{name}.yaml"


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
    # YAML forbids the tabs that editors indent with, and the no-break spaces of pasted text.
    text = read_text(path).replace("\N{NO-BREAK SPACE}", " ")
    lines = [line.rstrip().expandtabs(4) for line in text.split("\n")]
    try:
        tree = yaml.load("\n".join(lines), _Loader)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        place = f"{path}:{mark.line + 1}" if mark else path
        cause = getattr(error, "problem", error)
        raise InputError(f"{place}: {cause}. Mend the YAML, and check its indents.") from None
    if not isinstance(tree, dict):
        raise InputError(f"{path}: a preset is a YAML mapping of settings. Start from {_FOLDER}.")
    return _in_lower_case(tree, path, spares_fields=True)


def _in_lower_case(
    tree: dict[str, Any], path: Path, spares_fields: bool, group: str = ""
) -> dict[str, Any]:
    """Spares what users name themselves: their variants, and perhaps their model's fields."""
    lowered = {}
    for key, value in tree.items():
        names = [group]
        for name in key.split("."):
            is_own = names[-1] == "variants" or (
                spares_fields and names[-1] == "model" and not isinstance(value, dict)
            )
            names.append(name if is_own and name.lower() != "name" else name.lower())
        if (key := ".".join(names[1:])) in lowered:
            raise InputError(f"{path}: {key} is set twice. Keep one.")
        if isinstance(value, dict):
            value = _in_lower_case(value, path, spares_fields, names[-1])
        lowered[key] = value
    return lowered


def as_dotted(overrides: Overrides) -> dict[str, Any]:
    """Returns overrides of either form by their dotted keys, which is itself one of the forms."""
    if isinstance(overrides, Mapping):
        return parsing.flatten(overrides)
    dotted = {}
    for override in [overrides] if isinstance(overrides, str) else overrides:
        key, equals, value = override.partition("=")
        if not equals:
            raise InputError(f"{override!r} is not key=value. Write it like train.steps=1000.")
        dotted[key.strip()] = value.strip()
    return dotted
