"""As much of zarr version 2 as Lyft's stores use: 1-D arrays of records, in chunks."""

import functools
from pathlib import Path

import numpy as np

from input_pipeline.files import read_json
from input_pipeline.readers.common.parsing import reading

_FULL_SIZE, _PACKED_SIZE = slice(4, 8), slice(12, 16)  # Places in the header of a Blosc chunk.


class ZarrArray:
    def __init__(self, folder: Path):
        self._folder = folder
        with reading(folder / ".zarray", "the header of one of Lyft's zarr arrays"):
            header = read_json(folder / ".zarray", "Download the store again.")
            (self._length,), (self._chunk_rows,) = header["shape"], header["chunks"]
            self._dtype = np.dtype([tuple(field) for field in header["dtype"]])
            self._is_compressed = header["compressor"] is not None
            # Other codecs are never looked up by name: one of them is pickle.
            if header["filters"] or (self._is_compressed and header["compressor"]["id"] != "blosc"):
                raise ValueError("it is encoded with something other than Blosc")
            if self._length < 0 or self._chunk_rows < 1:
                raise ValueError("its shape is impossible")

    def __len__(self) -> int:
        return self._length

    def rows(self, start: int, end: int) -> np.ndarray:
        """Returns rows `start` to `end`, decoding only the chunks that hold them."""
        if not 0 <= start <= end <= self._length:
            raise ValueError(f"{self._folder.name} has no rows {start} to {end}")
        size = self._chunk_rows
        parts = [
            self._chunk(index)[max(start - index * size, 0) : end - index * size]
            for index in range(start // size, -(-end // size))
        ]
        return np.concatenate([np.empty(0, self._dtype), *parts])

    def _chunk(self, index: int) -> np.ndarray:
        path = self._folder / str(index)
        with reading(path, "a chunk of a zarr array"):
            size_bytes = self._chunk_rows * self._dtype.itemsize
            if self._is_compressed:
                raw = _decompress(path, path.stat().st_mtime_ns, size_bytes)
            else:
                raw = path.read_bytes()
            return np.frombuffer(raw, self._dtype, self._chunk_rows)


@functools.lru_cache(maxsize=8)  # Neighbouring scenes share chunks. A changed file is read again.
def _decompress(path: Path, modified_ns: int, size_bytes: int) -> bytes:
    from numcodecs import blosc

    encoded = path.read_bytes()
    # Blosc trusts the header, and would read past the end of a chunk that is cut off.
    if len(encoded) < 16 or int.from_bytes(encoded[_PACKED_SIZE], "little") != len(encoded):
        raise ValueError("its size is not the one in its header")
    if int.from_bytes(encoded[_FULL_SIZE], "little") != size_bytes:
        raise ValueError("it holds another number of rows than the array's chunks do")
    try:
        return blosc.decompress(encoded)
    except RuntimeError as error:
        raise ValueError(error) from None
