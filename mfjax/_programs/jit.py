"""`stored_jit`: `jax.jit` whose programs outlive the process."""

import contextlib
import functools
import logging
import pickle
import secrets
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar, cast

import jax
from jax.experimental import serialize_executable

from mfjax._programs import folder, keys

logger = logging.getLogger(__name__)

_Result = TypeVar("_Result")
_PROGRAMS_IN_MEMORY = 256  # For each function.
_NEEDS_JIT = ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs")


class stored_jit:
    """Compiles a function as `jax.jit` does, and keeps each program in the user's cache folder.

    A later process then neither traces nor compiles it. If the function or its static arguments
    hold a user's code or a closure, which may have changed since, it is traced but not compiled.
    Arguments go by position, and `options` are those of `jax.jit`.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        *,
        static_argnums: int | Sequence[int] = (),
        **options: Any,
    ):
        self._static = (static_argnums,) if isinstance(static_argnums, int) else static_argnums
        self.__wrapped__, self._options = function, options
        self._jitted = jax.jit(function, static_argnums=static_argnums, **options)
        self._slot: Callable[[Hashable], list[Any]] = functools.lru_cache(_PROGRAMS_IN_MEMORY)(
            lambda signature: []
        )
        self._traced_last = self._jitted
        self.lower = self._jitted.lower

    def trace(self, *arguments: Any) -> Any:
        return self._traced_last.trace(*arguments)

    def __call__(self, *arguments: Any) -> Any:
        static = tuple(arguments[index] for index in self._static)
        dynamic = [value for index, value in enumerate(arguments) if index not in self._static]
        leaves, tree = jax.tree.flatten(dynamic)
        settings = jax.config.values
        if _needs_jit(leaves, settings):
            return self._jitted(*arguments)
        type_of = _type_of if "in_shardings" in self._options else _type_and_place_of
        call = (static, tree, tuple(map(type_of, leaves)))
        if not (slot := self._slot((call, tuple(settings.values())))):
            slot.append(self._program(call, arguments))
        return slot[0](*dynamic)

    def _program(self, call: Any, arguments: Sequence[Any]) -> jax.stages.Compiled:
        """A program lies under the key of its trace, which the key of a call only points to.

        So calls that differ in what the program does not read, and later source, share it.
        """
        try:
            shortcut = keys.of_call(self.__wrapped__, self._options, call)
        except keys.UnknownCodeError as error:
            logger.debug("This is traced in every process, because of %r.", error)
            shortcut = None
        if shortcut and (known := folder.read(shortcut)) and (program := _load(known.hex())):
            return program
        # On CPU, a program that JAX took from its own cache is serialised without its machine
        # code. Under a name that is new, it is never found there.
        lowered = self._renamed(suffix := secrets.token_hex(8)).lower(*arguments)
        key = keys.of_traced(lowered, suffix, self._options, call[-1])
        if not (program := _load(key)):
            _save(key, program := lowered.compile())
        if shortcut:
            folder.write(shortcut, bytes.fromhex(key))
        return program

    def _renamed(self, suffix: str) -> Any:
        def function(*arguments: Any) -> Any:
            return self.__wrapped__(*arguments)

        function.__name__ = f"{getattr(self.__wrapped__, '__name__', 'stored')}_{suffix}"
        self._traced_last = jax.jit(function, static_argnums=self._static, **self._options)
        return self._traced_last


def stored_result(work: Callable[[], _Result], *depends_on: Any) -> _Result:
    """Keeps what tracing finds out, such as shapes, under all that it depends on but the source."""
    if folder.is_off():
        return work()
    try:
        key = keys.of_call(stored_result, *depends_on)
    except keys.UnknownCodeError:
        return work()
    if (content := folder.read(key)) is not None:
        with contextlib.suppress(Exception):
            return cast(_Result, pickle.loads(content))
    result = work()
    with contextlib.suppress(pickle.PicklingError, AttributeError, TypeError):
        folder.write(key, pickle.dumps(result))
    return result


def _needs_jit(leaves: Sequence[Any], settings: dict[str, Any]) -> bool:
    """Whether the call is part of another transformation, is debugged, or may not be stored."""
    return (
        folder.is_off()
        or any(issubclass(kind, jax.core.Tracer) for kind in set(map(type, leaves)))
        or any(settings[name] for name in _NEEDS_JIT)
        or not jax.sharding.get_abstract_mesh().empty
        or jax.process_count() > 1
    )


def _type_of(leaf: Any) -> Any:
    if not hasattr(leaf, "dtype"):
        return type(leaf)
    return leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False)


def _type_and_place_of(leaf: Any) -> Hashable:
    is_placed = getattr(leaf, "committed", False)
    return _type_of(leaf), leaf.sharding if is_placed else None


def _load(key: str) -> jax.stages.Compiled | None:
    if (content := folder.read(key)) is None:
        return None
    try:
        if b"lapack_" in content:
            _link_lapack()
        (code, in_tree, out_tree), platform, ids = pickle.loads(content)
        by_id = {device.id: device for device in jax.local_devices(backend=platform)}
        return serialize_executable.deserialize_and_load(
            code, in_tree, out_tree, platform, [by_id[each] for each in ids]
        )
    except Exception:
        logger.debug("A stored program does not load, so it is compiled again.", exc_info=True)
        return None


@functools.cache
def _link_lapack() -> None:
    """JAX does so only when it lowers a call to LAPACK. Until then such a call would crash."""
    jax.jit(jax.numpy.linalg.qr).lower(jax.ShapeDtypeStruct((2, 2), "float32"))


def _save(key: str, program: jax.stages.Compiled) -> None:
    try:
        devices = program.runtime_executable().local_devices()  # type: ignore[union-attr]
        parts = serialize_executable.serialize(program)
        content = pickle.dumps((parts, devices[0].platform, [device.id for device in devices]))
    except Exception:
        logger.debug("This program cannot be stored.", exc_info=True)
        return
    folder.write(key, content)
