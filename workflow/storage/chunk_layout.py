"""How an array lies in a store's files.

Numbers are stored without compression, which gains little on noise. So each chunk has a known size,
and one listing finds any that is missing or cut short. A CRC in each chunk catches the rest on reading.

zarr writes the metadata and the labels. Chunks of numbers are plain enough to encode here, which is
twenty times as fast, and lets every byte go through the store's own synced and guarded writes.
"""

import math
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Self, TypeAlias

import google_crc32c
import numpy as np
import zarr
from numpy.typing import DTypeLike
from zarr.codecs import Crc32cCodec
from zarr.core.buffer import Buffer, cpu

from radiowl.arrays import Real

Index: TypeAlias = tuple[int, ...]
_CHUNK_BYTES, _BLOCK_BYTES, _BLOCK_SIZE = 2**25, 2**23, 64
_CRC_BYTES = 4


def block_size(row_bytes: int) -> int:
    """How many realisations a chunk of band powers holds.

    It does not depend on their number, so an ensemble can grow.
    """
    return max(1, min(_BLOCK_SIZE, _BLOCK_BYTES // row_bytes))


def even_chunks(values: Real) -> Index:
    """Cut the leading axes into equal pieces, as far as it takes to keep a chunk's size in bounds."""
    chunks = list(values.shape)
    for axis in range(values.ndim):
        fits = _CHUNK_BYTES // (math.prod(chunks[axis + 1 :]) * values.itemsize)
        pieces = math.ceil(chunks[axis] / max(fits, 1))
        chunks[axis] = math.ceil(chunks[axis] / pieces)
    return tuple(chunks)


def _fill_value(dtype: DTypeLike) -> float | str:
    """What a missing chunk reads as: never a plausible 0."""
    return {"f": np.nan, "i": -1, "b": False}.get(np.dtype(dtype).kind, "")


def encode_array(
    sizes: Mapping[Hashable, int],
    dtype: DTypeLike,
    chunks: Index,
    attributes: Mapping[str, str],
    values: Real | None = None,
) -> dict[str, bytes]:
    """An array's files, by their names: its metadata, and its chunks if there are values."""
    encoded: dict[str, Buffer] = {}
    is_text = np.dtype(dtype).kind in "OUT"
    array = zarr.create_array(
        zarr.storage.MemoryStore(encoded),
        shape=tuple(sizes.values()),
        dtype=str if is_text else np.dtype(dtype),
        chunks=chunks,
        compressors=Crc32cCodec(),
        fill_value=_fill_value(dtype),
        dimension_names=list(map(str, sizes)),
        chunk_key_encoding={"name": "default", "separator": "."},  # no directory for each index
        attributes=dict(attributes),
        config={"write_empty_chunks": True},
    )
    if values is not None and is_text:
        array[...] = values
    files = {name: data.to_bytes() for name, data in encoded.items()}
    if values is not None and not is_text:
        layout = Layout(values.shape, chunks, np.dtype(dtype).name)
        files |= {layout.name(x): layout.encode(values[layout.region(x)]) for x in layout.indices()}
    return files


def decode_labels(files: Mapping[str, bytes]) -> Real | None:
    """An array of text from its files, or None if one fails its CRC."""
    in_memory = zarr.storage.MemoryStore({name: cpu.Buffer.from_bytes(data) for name, data in files.items()})
    try:
        return np.asarray(zarr.open_array(in_memory, zarr_format=3)[...])
    except ValueError:
        return None


@dataclass(frozen=True)
class Layout:
    """An array's grid of chunks."""

    shape: Index
    chunks: Index
    data_type: str

    @classmethod
    def of(cls, metadata: dict[str, Any]) -> Self:
        chunks = metadata["chunk_grid"]["configuration"]["chunk_shape"]
        return cls(tuple(metadata["shape"]), tuple(chunks), metadata["data_type"])

    @property
    def is_text(self) -> bool:
        return self.data_type == "string"

    @property
    def dtype(self) -> np.dtype[np.generic]:
        return np.dtype(self.data_type).newbyteorder("<")

    @property
    def chunk_bytes(self) -> int:
        return math.prod(self.chunks) * self.dtype.itemsize + _CRC_BYTES

    def indices(self) -> Iterator[Index]:
        return np.ndindex(
            *(math.ceil(size / chunk) for size, chunk in zip(self.shape, self.chunks, strict=True))
        )

    @staticmethod
    def name(index: Index) -> str:
        return ".".join(["c", *map(str, index)])

    def region(self, index: Index) -> tuple[slice, ...]:
        """The part of the array that a chunk holds."""
        bounds = zip(index, self.chunks, self.shape, strict=True)
        return tuple(slice(k * chunk, min((k + 1) * chunk, size)) for k, chunk, size in bounds)

    def blank(self, index: Index) -> Real:
        return np.full([x.stop - x.start for x in self.region(index)], _fill_value(self.dtype), self.dtype)

    def encode(self, values: Real) -> bytes:
        """A chunk's bytes. A chunk at the array's end is padded to the full size."""
        if values.shape != self.chunks:
            padded = np.full(self.chunks, _fill_value(self.dtype), self.dtype)
            padded[tuple(map(slice, values.shape))] = values
            values = padded
        data = values.astype(self.dtype, copy=False).tobytes()
        return data + _crc(data)

    def decode(self, index: Index, file: bytes | None) -> Real | None:
        """Read-only values, or None for a chunk that is missing or damaged."""
        if file is None or len(file) != self.chunk_bytes:
            return None
        data = file[:-_CRC_BYTES]
        if _crc(data) != file[-_CRC_BYTES:]:
            return None
        values = np.frombuffer(data, self.dtype).reshape(self.chunks)
        return values[tuple(slice(x.stop - x.start) for x in self.region(index))]


def _crc(data: bytes) -> bytes:
    return int(google_crc32c.value(data)).to_bytes(_CRC_BYTES, "little")
