"""Each realisation's band powers and maps in the store, and which of them are safely there."""

import zlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import xarray as xr

from radiowl.arrays import Boolean, Integer, Real

from .batches import Batch, Suite
from .errors import RunError
from .graphs import FIELDS, MAP_DIMS, band_coordinates
from .store import Store, coordinates_attribute, read_or_none
from .survey import Survey

_BLOCK_BYTES, _BLOCK_SIZE = 2**23, 64


def block_size(survey: Survey, estimators: int) -> int:
    """Realisations in a stored chunk. It does not depend on their number, so a suite can grow."""
    fields = 2 * len(survey.bins)
    row = estimators * 4 * fields * (fields + 1) // 2 * (len(survey.edges) - 1) * 8
    return max(1, min(_BLOCK_SIZE, _BLOCK_BYTES // row))


def _checksums(batch: Batch) -> Integer:
    return np.array(
        [zlib.crc32(b"".join(x.tobytes() for x in row)) for row in zip(*batch, strict=True)], np.int64
    )


class Records:
    """One suite's group under /realisations. Only the driver writes it.

    A realisation is done if its `checksum`, which is written after its numbers, matches them.
    """

    def __init__(self, store: Store, survey: Survey, suite: Suite, attributes: dict[Any, Any]) -> None:
        self.suite, self._store, self._path = suite, store, f"realisations/{suite.name}"
        self._block = block_size(survey, len(suite.estimators))
        labels = xr.Dataset(coords=band_coordinates(survey)).assign_coords(
            realisation=np.arange(suite.size), estimator=np.array(suite.estimators, object)
        )
        full = ("realisation", "estimator", "mode", "pair", "band")
        layout = {
            "cl": (full, "f8"),
            "truth": (full, "f8"),
            "unstable": (full[:2], "i8"),
            "checksum": (full[:1], "i8"),
        }
        with store.building(self._path, attributes):
            store.write_variables(self._path, labels)
            for name, (dims, dtype) in layout.items():
                sizes = {dim: labels.sizes[dim] for dim in dims}
                chunks = (self._block, *list(sizes.values())[1:])
                store.declare(
                    f"{self._path}/{name}", sizes, dtype, chunks, coordinates_attribute(labels, dims)
                )
        *self._arrays, self._checksum = (
            store.array(f"{self._path}/{name}", writable=True) for name in layout
        )
        self._open: dict[int, tuple[Batch, Integer]] = {}
        self.done: Boolean = np.concatenate([self._load(index)[1] >= 0 for index in range(self._blocks)])
        if suite.keep_maps:
            self.done[: suite.keep_maps] &= prepare_maps(store, survey, suite)

    @property
    def _blocks(self) -> int:
        return -(-self.suite.size // self._block)

    def _rows(self, index: int) -> slice:
        return slice(index * self._block, min((index + 1) * self._block, self.suite.size))

    def _load(self, index: int) -> tuple[Batch, Integer]:
        """Read a block, with any realisation that fails its checksum blanked."""
        rows, arrays = self._rows(index), [*self._arrays, self._checksum]
        stored = read_or_none(self._checksum, rows)
        found = [
            read_or_none(x, rows) if stored is not None and stored.max() >= 0 else None for x in self._arrays
        ]
        *parts, checksum = (
            np.full((rows.stop - rows.start, *array.shape[1:]), array.fill_value, array.dtype)
            if x is None
            else np.array(x)
            for array, x in zip(arrays, [*found, stored], strict=True)
        )
        bad = checksum != _checksums(Batch(*parts))
        for array, values in zip(arrays, [*parts, checksum], strict=True):
            values[bad] = array.fill_value
        return Batch(*parts), checksum

    def add(self, results: list[tuple[Integer, Batch]]) -> None:
        touched = set()
        for numbers, batch in results:
            for k, (number, checksum) in enumerate(zip(numbers, _checksums(batch), strict=True)):
                index, row = divmod(int(number), self._block)
                if index not in self._open:
                    self._open[index] = self._load(index)
                for target, source in zip(self._open[index][0], batch, strict=True):
                    target[row] = source[k]
                self._open[index][1][row] = checksum
                touched.add(index)
            self.done[numbers] = True
        for index in sorted(touched):
            parts, checksums = self._open[index]
            for array, values in zip([*self._arrays, self._checksum], [*parts, checksums], strict=True):
                array[self._rows(index)] = values
            if self.done[self._rows(index)].all():
                del self._open[index]

    def blocks(self, estimator: str) -> Iterator[Batch]:
        """Yield one estimator's results a block at a time, so that memory does not grow with the suite."""
        for index in range(self._blocks):
            batch, checksum = self._load(index)
            if checksum.min() < 0:
                raise RunError(
                    f"{self._store}: {self._path} was damaged during the run. Run again to mend it."
                )
            yield Batch(*(part[:, self.suite.estimators.index(estimator)] for part in batch))

    def samples(self, estimator: str, select: Callable[[Batch], Real]) -> Callable[[], Iterator[Real]]:
        return lambda: map(select, self.blocks(estimator))


def prepare_maps(store: Store, survey: Survey, suite: Suite) -> Boolean:
    """Lay out /maps, and return which of the kept realisations have all their maps."""
    labels = xr.Dataset(
        coords={
            "realisation": np.arange(suite.keep_maps),
            "bin": survey.bins,
            "pixel": ("cell", survey.geometry.pixel),
        }
    )
    whole = np.ones(suite.keep_maps, bool)
    for group in suite.estimators + ["truth"] * (suite.signal is not None):
        path = f"maps/{group}"
        with store.building(path, {"suite": survey.description, "estimator": group}):
            store.write_variables(path, labels)
            for name in FIELDS:
                sizes = {dim: labels.sizes[dim] for dim in MAP_DIMS}
                store.declare(f"{path}/{name}", sizes, "f4", (1, 1, survey.cells), {"coordinates": "pixel"})
        listing = store.sizes(path)
        for name in FIELDS:
            whole[[index[0] for index in store.damaged_chunks(f"{path}/{name}", listing)]] = False
            array = store.array(f"{path}/{name}")
            for number in np.flatnonzero(whole):  # A crash can leave the right size and the wrong bytes.
                whole[number] = read_or_none(array, int(number)) is not None
    return whole
