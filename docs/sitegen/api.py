"""The Python API, from its signatures and docstrings."""

import ast
import enum
import functools
import inspect
import textwrap
from collections.abc import Iterator
from types import ModuleType
from typing import Any

import mfjax
from input_pipeline.aliases import aliases_of
from sitegen.docstrings import as_markdown

# Members that are there for mfjax's other packages, and so may change.
_INTERNAL = {
    "Config": "training_spec",
    "FeatureSpec": "reads_lanes reads_map",
    "Forecaster": "for_data for_streaming is_online output_window past_s scene_rate_hz",
    "LossConfig": "labels point_error",
    "ModelConfig": "choice",
    "Polygons": "near ring_bounds_m ring_slices",
    "RasterSpec": "reach_m",
    "ReachSpec": "raster",
    "SceneSpec": "agent_slots piece_slots",
    "Selection": "examples_per_scene targets_digests",
    "Store": "decode is_shared load_decoder read_records read_scene read_scenes shard_reader",
}
_MADE_FOR_YOU = ("Forecaster", "Selection", "Stream")  # Their constructors are not public.
_PROPERTIES = (property, functools.cached_property)


def namespaces() -> list[ModuleType]:
    return [mfjax, *(getattr(mfjax, name) for name in dir(mfjax) if name not in mfjax.__all__)]


def members(cls: type) -> Iterator[tuple[str, Any]]:
    """Yields a class's public methods and properties, with those that it inherits from ours."""
    hidden = {*_INTERNAL.get(cls.__name__, "").split(), *aliases_of(cls)}
    hidden.update(getattr(cls, "__dataclass_fields__", ()))  # A default may be a function.
    found: dict[str, Any] = {}
    for base in _own_bases(cls):
        found |= vars(base)
    for name, member in sorted(found.items()):
        is_public = not name.startswith("_") or (name, cls.__name__) == ("__call__", "Forecaster")
        is_code = inspect.isfunction(member) or isinstance(member, (*_PROPERTIES, classmethod))
        if is_public and is_code and name not in hidden and not _is_flax_hook(cls, name):
            yield name, member


def contents() -> str:
    parts = []
    for module in namespaces():
        name = module.__name__
        parts += [f"## `{name}`", f"```{{py:module}} {name}\n```"]
        parts += [] if module is mfjax else [as_markdown(module)]
        for public in sorted(module.__all__, key=lambda each: (each[0].isupper(), each)):
            value = getattr(module, public)
            parts.append((_class if isinstance(value, type) else _function)(public, value))
    return "\n\n".join(parts)


def _own_bases(cls: type) -> list[type]:
    ours = ("mfjax", "input_pipeline")
    return [base for base in reversed(cls.__mro__) if base.__module__.startswith(ours)]


def _is_flax_hook(cls: type, name: str) -> bool:
    return name == "setup" and hasattr(cls, "apply")


def _definition(value: Any) -> Any:
    """The source has the annotations as they were written, with their shapes."""
    return ast.parse(textwrap.dedent(inspect.getsource(value))).body[0]


def _directive(kind: str, signature: str, body: str) -> str:
    fence = "`" * (5 if kind == "class" else 4)
    return f"{fence}{{py:{kind}}} {signature}\n\n{body}\n{fence}"


def _signature(function: Any) -> str:
    node = _definition(getattr(function, "__func__", function))
    node.args.args = [each for each in node.args.args if each.arg not in ("self", "cls")]
    returns = f" -> {ast.unparse(node.returns)}" if node.returns else ""
    return f"({ast.unparse(node.args)}){returns}"


def _function(name: str, function: Any, kind: str = "function") -> str:
    return _directive(kind, name + _signature(function), as_markdown(function))


def _class(name: str, cls: type) -> str:
    parts = [as_markdown(cls)]
    if issubclass(cls, enum.Enum):
        parts.append(", ".join(f"`{each.name}` = {each.value}" for each in cls))
    if hasattr(cls, "apply") and "__call__" in vars(cls):
        parts.append(_function("__call__", cls.__call__, "method"))
    for member_name, member in members(cls):
        if isinstance(member, _PROPERTIES):
            parts.append(_directive("property", member_name, as_markdown(member)))
        else:
            kind = "classmethod" if isinstance(member, classmethod) else "method"
            parts.append(_function(member_name, member, kind))
    return _directive("class", name + _constructor(cls), "\n\n".join(parts))


def _constructor(cls: type) -> str:
    if cls.__name__ in _MADE_FOR_YOU or issubclass(cls, enum.Enum | Exception):
        return ""
    fields = {
        node.target.id: ast.unparse(node)
        for base in _own_bases(cls)
        for node in _definition(base).body
        if isinstance(node, ast.AnnAssign)
    }
    if not fields:
        return _signature(cls.__init__)
    shown: list[str] = []
    for name, parameter in inspect.signature(cls).parameters.items():
        if name in fields:
            is_first_keyword = parameter.kind is parameter.KEYWORD_ONLY and "*" not in shown
            head, is_made, _ = fields[name].partition(" = dataclasses.field(")
            shown += ["*"] * is_first_keyword + [head + " = ..." * bool(is_made)]
    return f"({', '.join(shown)})"
