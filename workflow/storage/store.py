"""A zarr store's groups and arrays: how they are written and read, and how damage is found."""

import json
import os
from collections.abc import Hashable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
import zarr

from radiowl.arrays import Real
from radiowl.errors import InputError

from ..failures import RunError
from ..variables import GROUPS, attributes_of, variables_of
from .chunk_layout import Index, Layout, decode_labels, encode_array, even_chunks
from .files import DiskFiles, Files, Guard, ObjectFiles, unguarded

#: Small files are written together, since an object store takes them all at once.
_HELD_BYTES = 2**24


class Store:
    """A local directory, or any address that fsspec knows.

    `guard` is called before every change, and raises if the store is no longer this run's to change.
    """

    def __init__(self, address: str | os.PathLike[str], guard: Guard = unguarded) -> None:
        self.label, self._guard = os.fspath(address), guard
        self.local = "://" not in self.label or self.label.startswith("file://")
        path = os.path.expanduser(self.label.removeprefix("file://"))
        self.url = os.path.realpath(path) if self.local else self.label.rstrip("/")

    def __str__(self) -> str:
        return self.label

    def __reduce__(self) -> tuple[type["Store"], tuple[str, Guard]]:
        return Store, (self.url, self._guard)

    @cached_property
    def files(self) -> Files:
        if self.local:
            return DiskFiles()
        if self.url.startswith("s3:") and "/" not in self.url.partition("://")[2]:
            raise InputError(f"{self} is a whole bucket. Name a store in it, such as {self.url}/survey.zarr.")
        try:
            remote = ObjectFiles(self.url)
            remote.exists(self._at("zarr.json"))
        except Exception as error:  # Each object store's library has errors of its own.
            if isinstance(error, ConnectionError | TimeoutError):
                raise RunError(
                    f"{self} cannot be reached: {error}. Check the address, or try again."
                ) from None
            missing = isinstance(error, ImportError) and self.url.startswith("s3:")
            cure = "Install radiowl's s3 extra" if missing else "Check the address and the credentials"
            raise InputError(f"{self} cannot be reached: {error}. {cure}.") from None
        return remote

    @cached_property
    def backend(self) -> Any:
        """A zarr store for xarray to read through, though xarray's annotations do not list those."""
        if self.local:
            return zarr.storage.LocalStore(self.url, read_only=True)
        return zarr.storage.FsspecStore.from_url(self.url, {"use_listings_cache": False}, read_only=True)

    def _at(self, *names: str) -> str:
        return "/".join([self.url, *filter(None, names)])

    # Files

    def sizes(self, group: str = "") -> dict[str, int]:
        """The size of each file under a group, by its path in the store."""
        prefix = f"{group}/" if group else ""
        return {prefix + name: size for name, size in self.files.sizes(self._at(group)).items()}

    def subgroups(self, group: str) -> list[str]:
        """The folders in a group, whatever state they are in. A stray file is not one."""
        paths = (name.removeprefix(f"{group}/").split("/") for name in self.sizes(group))
        return sorted({path[0] for path in paths if len(path) > 1 and path[0]})

    def put(self, files: Mapping[str, bytes]) -> None:
        self.files.write({self._at(name): data for name, data in files.items()}, self._guard)

    def remove(self, path: str) -> None:
        self._guard()
        self.files.remove(self._at(path))

    # Groups

    def metadata(self, path: str = "") -> dict[str, Any] | None:
        """A node's zarr.json, or None if it is missing or damaged."""
        return _parsed(self.files.read(self._at(path, "zarr.json")))

    def attributes(self, path: str = "") -> dict[str, Any]:
        return dict((self.metadata(path) or {}).get("attributes", {}))

    def set_attributes(self, path: str, attributes: Mapping[str, object]) -> None:
        """Make a group, or replace its attributes."""
        document = {"attributes": dict(attributes), "zarr_format": 3, "node_type": "group"}
        self.put({f"{path}/zarr.json".lstrip("/"): json.dumps(document, indent=1).encode()})

    @contextmanager
    def building(self, path: str, attributes: Mapping[Hashable, object]) -> Iterator[None]:
        """A context in which to write a group.

        The group counts only once its `ready` attribute is set, after its arrays.
        """
        assert path.partition("/")[0] in GROUPS, path
        parent = path.rpartition("/")[0]
        if parent and self.metadata(parent) is None:
            self.set_attributes(parent, {})
        plain = {str(key): value for key, value in attributes.items()}
        self.set_attributes(path, plain | {"ready": False})
        yield
        self.set_attributes(path, plain | {"ready": True})

    def write(self, path: str, dataset: xr.Dataset) -> None:
        with self.building(path, dataset.attrs):
            self.write_variables(path, dataset)

    def write_variables(self, path: str, dataset: xr.Dataset) -> None:
        files: dict[str, bytes] = {}
        for name, variable in dataset.variables.items():
            values, attributes = variable.values, attributes_of(name, variables_of(path))
            if name in dataset.data_vars:
                attributes |= coordinates_attribute(dataset, variable.dims)
            encoded = encode_array(variable.sizes, values.dtype, even_chunks(values), attributes, values)
            files |= {f"{path}/{name}/{file}": data for file, data in encoded.items()}
            if sum(map(len, files.values())) > _HELD_BYTES:
                self.put(files)
                files = {}
        self.put(files)

    def consolidate(self) -> None:
        """Gather the metadata, which spares xarray a warning. radiowl itself never trusts that copy."""
        paths = sorted(
            name.removesuffix("/zarr.json") for name in self.sizes() if name.endswith("/zarr.json")
        )
        with ThreadPoolExecutor(16) as pool:
            found = list((map if self.local else pool.map)(self.metadata, paths))
        nodes = {path: document for path, document in zip(paths, found, strict=True) if document}
        gathered = {"kind": "inline", "must_understand": False, "metadata": nodes}
        root = (self.metadata() or {}) | {"consolidated_metadata": gathered}
        self.put({"zarr.json": json.dumps(root).encode()})

    # Arrays

    def declare(
        self,
        path: str,
        sizes: Mapping[Hashable, int],
        dtype: str,
        chunks: Index,
        attributes: Mapping[str, str],
    ) -> Layout:
        """Write an array's metadata. Chunks that it already has are kept."""
        group, _, name = path.rpartition("/")
        attributes = attributes_of(name, variables_of(group)) | dict(attributes)
        self.put({f"{path}/zarr.json": encode_array(sizes, dtype, chunks, attributes)["zarr.json"]})
        return Layout(tuple(sizes.values()), chunks, np.dtype(dtype).name)

    def layout(self, path: str) -> Layout | None:
        metadata = self.metadata(path)
        return None if metadata is None else Layout.of(metadata)

    def read_chunk(self, path: str, layout: Layout, index: Index) -> Real | None:
        """One chunk's values, or None if it is missing or damaged."""
        return layout.decode(index, self.files.read(self._at(path, layout.name(index))))

    def read(self, path: str) -> Real | None:
        """A whole array, or None if it is absent or damaged. A chunk not yet written reads as blank."""
        layout = self.layout(path)
        if layout is None:
            return None
        names = ["zarr.json", *map(layout.name, layout.indices())]
        files = {name: data for name in names if (data := self.files.read(self._at(path, name))) is not None}
        if layout.is_text:
            return decode_labels(files)
        values = np.empty(layout.shape, layout.dtype)
        for index in layout.indices():
            name = layout.name(index)
            chunk = layout.decode(index, files[name]) if name in files else layout.blank(index)
            if chunk is None:
                return None
            values[layout.region(index)] = chunk
        return values

    def damaged_files(self, path: str, sizes: Mapping[str, int]) -> list[str]:
        """An array's files that are missing or cut short, given a listing."""
        layout = self.layout(path)
        if layout is None:
            return [f"{path}/zarr.json"]
        names = [f"{path}/{layout.name(index)}" for index in layout.indices()]
        if layout.is_text:  # Labels have no fixed size, but are quick to read.
            return [] if all(name in sizes for name in names) and self.read(path) is not None else names
        return [name for name in names if sizes.get(name) != layout.chunk_bytes]


def _parsed(data: bytes | None) -> dict[str, Any] | None:
    try:
        document = json.loads(data or b"")
    except ValueError:
        return None
    return document if isinstance(document, dict) else None


def coordinates_attribute(dataset: xr.Dataset, dims: tuple[Hashable, ...]) -> dict[str, str]:
    """How xarray learns that `ell`, say, is a coordinate."""
    names = [str(k) for k, x in dataset.coords.items() if k not in dataset.dims and set(x.dims) <= set(dims)]
    return {"coordinates": " ".join(names)} if names else {}
