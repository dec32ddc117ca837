"""The zarr store's files: where they are, how arrays are written, and how damage is found.

Numbers are stored without compression, which gains little on noise. So each chunk has a known size,
and one listing finds any that is missing or cut short. A CRC in each chunk catches the rest on reading.
"""

import json
import math
import os
import shutil
import warnings
from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

import fsspec
import numpy as np
import xarray as xr
import zarr
from zarr.codecs import Crc32cCodec

from radiowl.errors import InputError

FORMAT_VERSION = 1
_CHUNK_BYTES, _BLOCK_BYTES, _BLOCK_SIZE = 2**25, 2**23, 64


class Store:
    """A local directory, or any address that fsspec knows."""

    def __init__(self, address: str | os.PathLike[str]) -> None:
        self.label = os.fspath(address)
        self.local = "://" not in self.label or self.label.startswith("file://")
        path = os.path.expanduser(self.label.removeprefix("file://"))
        self.url = os.path.realpath(path) if self.local else self.label.rstrip("/")

    def __str__(self) -> str:
        return self.label

    def __reduce__(self) -> tuple[Any, ...]:
        return Store, (self.url,)

    @cached_property
    def fs(self) -> Any:
        if self.local:
            return fsspec.filesystem("file")
        try:
            remote = fsspec.core.url_to_fs(self.url, use_listings_cache=False)[0]
            remote.exists(f"{self.url}/zarr.json")
        except Exception as error:  # Each object store's library has errors of its own.
            missing = isinstance(error, ImportError) and self.url.startswith("s3:")
            cure = "Install radiowl's s3 extra" if missing else "Check the address and the credentials"
            raise InputError(f"{self} cannot be reached: {error}. {cure}.") from None
        return remote

    @cached_property
    def backend(self) -> Any:
        if self.local:
            return zarr.storage.LocalStore(self.url)
        return zarr.storage.FsspecStore.from_url(self.url, {"use_listings_cache": False})

    def sizes(self, prefix: str = "") -> dict[str, int]:
        """The size of each file under a group, by its path in the store."""
        root = self.url.partition("://")[2] or self.url
        found = self.fs.find(f"{self.url}/{prefix}".rstrip("/"), detail=True)
        return {name.removeprefix(root).lstrip("/"): info["size"] for name, info in found.items()}

    def remove(self, prefix: str = "") -> None:
        path = f"{self.url}/{prefix}".rstrip("/")
        if not self.local:
            if self.fs.exists(path):
                self.fs.rm(path, recursive=True)
        elif os.path.isdir(path):
            shutil.rmtree(path)
        else:
            Path(path).unlink(missing_ok=True)

    def metadata(self, path: str = "") -> dict[str, Any] | None:
        """A node's zarr.json, or None if it is missing or damaged."""
        try:
            document = json.loads(self.fs.cat_file("/".join(filter(None, (self.url, path, "zarr.json")))))
        except (FileNotFoundError, NotADirectoryError, ValueError):
            return None
        return document if isinstance(document, dict) else None

    def attributes(self, path: str = "") -> dict[str, Any]:
        return dict((self.metadata(path) or {}).get("attributes", {}))

    def root(self) -> dict[str, Any]:
        """The root's attributes, if this is a store that this version can read."""
        attributes = self.attributes()
        if "format_version" not in attributes or "config" not in attributes:
            if not self.fs.exists(self.url):
                raise InputError(f"{self} does not exist. Check the path, or make it with radiowl run.")
            raise InputError(
                f"{self} is not a radiowl store, or its zarr.json is damaged. Choose another path."
            )
        if attributes["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"{self} has format {attributes['format_version']}, and this radiowl reads up to format "
                f"{FORMAT_VERSION}. Upgrade radiowl."
            )
        return attributes

    def _put(self, files: Mapping[str, Any]) -> None:
        """Write each file atomically. An object store takes them all at once."""
        if not self.local:
            self.fs.pipe({f"{self.url}/{name}": bytes(data) for name, data in files.items()})
            return
        for name, data in files.items():
            scratch = Path(self.url, f"{name}.partial")
            scratch.parent.mkdir(parents=True, exist_ok=True)
            scratch.write_bytes(data)
            scratch.replace(Path(self.url, name))

    def set_attributes(self, path: str, attributes: Mapping[str, Any]) -> None:
        """Make a group, or replace its attributes."""
        document = {"attributes": dict(attributes), "zarr_format": 3, "node_type": "group"}
        self._put({f"{path}/zarr.json".lstrip("/"): json.dumps(document, indent=1).encode()})

    @contextmanager
    def building(self, path: str, attributes: Mapping[Hashable, Any]) -> Iterator[None]:
        """A group counts only once its `ready` attribute is set, after its arrays."""
        parent = path.rpartition("/")[0]
        if parent and self.metadata(parent) is None:
            self.set_attributes(parent, {})
        plain = {str(key): value for key, value in attributes.items()}
        self.set_attributes(path, plain | {"ready": False})
        yield
        self.set_attributes(path, plain | {"ready": True})

    def array(self, path: str, writable: bool = False) -> Any:
        array = zarr.open_array(self.backend, path=path, mode="r+" if writable else "r", zarr_format=3)
        return array.with_config({"write_empty_chunks": True}) if writable else array

    def read(self, path: str) -> Any:
        """A whole array, or None if it is absent or damaged."""
        return read_or_none(self.array(path), ...) if self.metadata(path) else None

    def declare(
        self,
        path: str,
        sizes: Mapping[Any, int],
        dtype: Any,
        chunks: tuple[int, ...],
        attributes: Mapping[Any, Any],
        values: Any = None,
    ) -> None:
        """Write an array's metadata, and its values if given. Chunks that it already has are kept.

        zarr encodes it in memory, since making an array in place takes a dozen round trips.
        """
        files: dict[str, Any] = {}
        kind = np.dtype(dtype).kind
        array = zarr.create_array(
            zarr.storage.MemoryStore(files),
            shape=tuple(sizes.values()),
            dtype=str if kind in "OUT" else dtype,
            chunks=chunks,
            compressors=Crc32cCodec(),
            fill_value={"f": np.nan, "i": -1, "b": False}.get(kind, ""),  # never a plausible 0
            dimension_names=list(sizes),
            chunk_key_encoding={"name": "default", "separator": "."},  # no directory for each index
            attributes=dict(attributes),
            config={"write_empty_chunks": True},
        )
        if values is not None:
            array[...] = values
        self._put({f"{path}/{name}": data.as_numpy_array().data for name, data in files.items()})

    def write_variables(self, path: str, dataset: xr.Dataset) -> None:
        for name, variable in dataset.variables.items():
            values, chunks = variable.values, list(variable.shape)
            for axis in range(values.ndim):
                fits = _CHUNK_BYTES // (math.prod(chunks[axis + 1 :]) * values.itemsize)
                pieces = -(-chunks[axis] // max(fits, 1))
                chunks[axis] = -(-chunks[axis] // pieces)
            coordinates = coordinates_attribute(dataset, variable.dims) if name in dataset.data_vars else {}
            self.declare(
                f"{path}/{name}",
                variable.sizes,
                values.dtype,
                tuple(chunks),
                variable.attrs | coordinates,
                values,
            )

    def write(self, path: str, dataset: xr.Dataset) -> None:
        with self.building(path, dataset.attrs):
            self.write_variables(path, dataset)

    def damaged_chunks(self, path: str, sizes: Mapping[str, int]) -> dict[tuple[int, ...], str]:
        """An array's chunks that are missing or cut short, given a listing, with their files' names."""
        document = self.metadata(path)
        if document is None:
            return {(): f"{path}/zarr.json"}
        chunks = document["chunk_grid"]["configuration"]["chunk_shape"]
        grid = [-(-size // chunk) for size, chunk in zip(document["shape"], chunks, strict=True)]
        files = {index: ".".join([f"{path}/c", *map(str, index)]) for index in np.ndindex(*grid)}
        if document["data_type"] == "string":  # Labels have no fixed size, but are quick to read.
            return {} if set(files.values()) <= set(sizes) and self.read(path) is not None else files
        expected = math.prod(chunks) * np.dtype(document["data_type"]).itemsize + 4
        return {index: name for index, name in files.items() if sizes.get(name) != expected}

    def consolidate(self) -> None:
        """Gather the metadata, which spares xarray a warning. radiowl itself never trusts that copy."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Consolidated metadata|Object at .* is not recognized")
            zarr.consolidate_metadata(self.backend, zarr_format=3)


def coordinates_attribute(dataset: xr.Dataset, dims: tuple[Hashable, ...]) -> dict[str, str]:
    """How xarray learns that `ell`, say, is a coordinate."""
    names = [str(k) for k, x in dataset.coords.items() if k not in dataset.dims and set(x.dims) <= set(dims)]
    return {"coordinates": " ".join(names)} if names else {}


def read_or_none(array: Any, selection: Any) -> Any:
    """Return None if a chunk fails its checksum."""
    try:
        return array[selection]
    except ValueError:
        return None


def block_size(row_bytes: int) -> int:
    """Realisations in a chunk of band powers. It does not depend on their number, so a suite can grow."""
    return max(1, min(_BLOCK_SIZE, _BLOCK_BYTES // row_bytes))
