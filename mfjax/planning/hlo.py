"""Reads what a compiled program sends between chips, and to its host, from its HLO text."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

_COLLECTIVES = (
    "all-gather",
    "all-reduce",
    "all-to-all",
    "collective-broadcast",
    "collective-permute",
    "ragged-all-to-all",
    "reduce-scatter",
)
_HEADING = re.compile(r"(ENTRY )?%(\S+) \(.*\{$")
_INSTRUCTION = re.compile(r"\s+(?:ROOT )?%\S+ = (.*?) ([a-z][a-z-]*)\((.*)")
_ARRAY = re.compile(r"\b(?:pred|[a-z]+(\d+)\w*)\[([\d,]*)\]")
_CALLED = re.compile(r"(?:calls|body|to_apply|(?:true|false|branch)_computations?)=(\{.*?\}|\S+)")


class Collective(NamedTuple):
    """One instruction: its results on one chip, and how many times a step runs it."""

    kind: str
    shapes: tuple[tuple[int, ...], ...]
    size_bytes: int
    runs: int


class _Instruction(NamedTuple):
    result: str
    opcode: str
    rest: str


def collectives(text: str) -> list[Collective]:
    found, chains = [], set()
    for instruction, runs in _executed(text):
        # An asynchronous pair counts at its end, whose result is the data alone.
        kind = instruction.opcode.removesuffix("-done")
        if kind not in _COLLECTIVES:
            continue
        # A collective that overlaps other work is repeated in each fusion that it spans.
        if chain := re.search(r'chain_id="(\d+)"', instruction.rest):
            if chain[1] in chains:
                continue
            chains.add(chain[1])
        arrays = _ARRAY.findall(instruction.result)
        shapes = tuple(tuple(map(int, re.findall(r"\d+", lengths))) for _, lengths in arrays)
        bits = (int(a[0] or 8) * math.prod(shape) for a, shape in zip(arrays, shapes, strict=True))
        found.append(Collective(kind, shapes, sum(bits) // 8, runs))
    return found


def totals(found: Iterable[Collective]) -> list[dict[str, Any]]:
    """Returns the `count` and `bytes` of each `kind` in one step."""
    kinds: dict[str, dict[str, Any]] = {}
    for collective in sorted(found):
        total = kinds.setdefault(collective.kind, {"kind": collective.kind, "count": 0, "bytes": 0})
        total["count"] += collective.runs
        total["bytes"] += collective.runs * collective.size_bytes
    return list(kinds.values())


def host_transfers(text: str) -> int:
    """Counts the callbacks, infeeds and outfeeds of one step, each of which waits for the host."""
    return sum(
        runs
        for (_, opcode, rest), runs in _executed(text)
        if opcode in ("infeed", "outfeed")
        or (opcode in ("send", "recv") and "is_host_transfer=true" in rest)
        or (opcode == "custom-call" and re.search(r'custom_call_target="[^"]*callback', rest))
    )


def _executed(text: str) -> Iterator[tuple[_Instruction, int]]:
    computations: dict[str, list[_Instruction]] = {}
    for line in text.splitlines():
        if heading := _HEADING.match(line):
            name = "ENTRY" if heading[1] else heading[2]
            computations[name] = []
        elif computations and (instruction := _INSTRUCTION.match(line)):
            result, opcode, rest = instruction.groups()
            # The TPU compiler writes a reduce-scatter as an all-reduce fused with a slice.
            if opcode == "all-reduce" and name.startswith("all-reduce-scatter"):
                opcode = "reduce-scatter"
            computations[name].append(_Instruction(result, opcode, rest))
    return _walk(computations, "ENTRY", 1)


def _walk(
    computations: Mapping[str, list[_Instruction]], name: str, runs: int
) -> Iterator[tuple[_Instruction, int]]:
    for instruction in computations[name]:
        yield instruction, runs
        turns = _turns(computations, instruction) if instruction.opcode == "while" else 1
        for called in re.findall(r"%([\w.-]+)", " ".join(_CALLED.findall(instruction.rest))):
            yield from _walk(computations, called, runs * turns)


def _turns(computations: Mapping[str, list[_Instruction]], loop: _Instruction) -> int:
    """A scan's condition compares its counter with a constant. Any other loop counts once."""
    if known := re.search(r'"known_trip_count":\{"n":"(\d+)"', loop.rest):
        return int(known[1])
    condition = computations[re.findall(r"condition=%([\w.-]+)", loop.rest)[0]]
    limits = [
        int(limit[0])
        for _, opcode, rest in condition
        if opcode == "constant" and (limit := re.match(r"\d+(?=\))", rest))
    ]
    return limits[0] if len(limits) == 1 else 1
