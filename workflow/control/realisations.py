"""Each realisation's band powers and maps in the store, and which of them are safely there."""

import zlib
from collections.abc import Hashable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
import xarray as xr

from radiowl.arrays import Boolean, Integer, Real

from ..execution.batches import Batch
from ..execution.ensembles import Ensemble
from ..failures import RunError
from ..stages.faraday_turns import turn_names
from ..stages.labels import FIELDS, band_coordinates
from ..storage.chunk_layout import Index, Layout, block_size
from ..storage.store import Store, coordinates_attribute
from ..surveys.partner_report import partner_coordinates
from ..surveys.survey import Survey
from ..variables import variables_of


class Means(NamedTuple):
    """Averages over an ensemble's realisations, with the estimator on the first axis."""

    cl: Real
    truth: Real
    noise: Real  # cl − truth
    unstable: Real


def _checksums(batch: Batch) -> Integer:
    return np.array(
        [zlib.crc32(b"".join(x.tobytes() for x in row)) for row in zip(*batch, strict=True)], np.int64
    )


class Records:
    """One ensemble's group under /realisations. Only the driver writes it.

    A realisation is done if its `checksum` matches its numbers.
    """

    def __init__(
        self, store: Store, survey: Survey, ensemble: Ensemble, attributes: Mapping[Hashable, object]
    ) -> None:
        self.ensemble, self._store, self._path = ensemble, store, f"realisations/{ensemble.name}"
        self._block = block_size(len(ensemble.estimators) * survey.spectra_bytes)
        labels = xr.Dataset(coords=band_coordinates(survey)).assign_coords(
            realisation=np.arange(ensemble.size), estimator=np.array(ensemble.estimators, object)
        )
        full = ("realisation", "estimator", "mode", "pair", "band")
        variables = {
            "cl": (full, "f8"),
            "truth": (full, "f8"),
            "unstable": (full[:2], "i8"),
            "checksum": (full[:1], "i8"),
        }
        self._layouts: dict[str, Layout] = {}
        with store.building(self._path, attributes):
            store.write_variables(self._path, labels)
            for name, (dims, dtype) in variables.items():
                sizes: dict[Hashable, int] = {dim: labels.sizes[dim] for dim in dims}
                chunks = (self._block, *list(sizes.values())[1:])
                self._layouts[name] = store.declare(
                    f"{self._path}/{name}", sizes, dtype, chunks, coordinates_attribute(labels, dims)
                )
        self._open: dict[int, tuple[Batch, Integer]] = {}
        self._unsaved: set[int] = set()
        self.done: Boolean = np.concatenate([self._load(index)[1] >= 0 for index in range(self._blocks)])
        if ensemble.keep_maps:
            self.done[: ensemble.keep_maps] &= prepare_maps(store, survey, ensemble)

    @property
    def _blocks(self) -> int:
        return -(-self.ensemble.size // self._block)

    def _rows(self, index: int) -> slice:
        return slice(index * self._block, min((index + 1) * self._block, self.ensemble.size))

    def _chunk(self, variable: str, index: int) -> Index:
        return (index,) + (0,) * (len(self._layouts[variable].shape) - 1)

    def _read(self, variable: str, index: int) -> Real | None:
        layout = self._layouts[variable]
        return self._store.read_chunk(f"{self._path}/{variable}", layout, self._chunk(variable, index))

    def _load(self, index: int) -> tuple[Batch, Integer]:
        """Read a block and its checksums, with any realisation that fails its checksum blanked."""
        block = {name: layout.blank(self._chunk(name, index)) for name, layout in self._layouts.items()}
        stored = {name: values for name in block if (values := self._read(name, index)) is not None}
        if len(stored) == len(block):
            good = stored["checksum"] == _checksums(Batch(*(stored[name] for name in Batch._fields)))
            for name, values in block.items():
                values[good] = stored[name][good]
        checksums = block.pop("checksum")
        return Batch(**block), checksums

    def add(self, numbers: Integer, batch: Batch) -> None:
        """Hold these realisations in memory until the next `flush`."""
        for k, (number, checksum) in enumerate(zip(numbers, _checksums(batch), strict=True)):
            index, row = divmod(int(number), self._block)
            if index not in self._open:
                self._open[index] = self._load(index)
            block, checksums = self._open[index]
            for target, source in zip(block, batch, strict=True):
                target[row] = source[k]
            checksums[row] = checksum
            self._unsaved.add(index)
        self.done[numbers] = True

    def flush(self) -> None:
        for index in sorted(self._unsaved):
            block, checksums = self._open[index]
            files = {}
            for name, values in (block._asdict() | {"checksum": checksums}).items():
                layout = self._layouts[name]
                files[f"{self._path}/{name}/{layout.name(self._chunk(name, index))}"] = layout.encode(values)
            self._store.put(files)
            self._unsaved.remove(index)
            if self.done[self._rows(index)].all():
                del self._open[index]

    @cached_property
    def means(self) -> Means:
        """Every estimator's means, from one pass that checks each realisation of the finished ensemble."""
        totals: list[Real] = [np.zeros(())] * len(Means._fields)
        for index in range(self._blocks):
            batch, checksums = self._load(index)
            if checksums.min() < 0:
                raise self._damage()
            terms = batch.cl, batch.truth, batch.cl - batch.truth, batch.unstable
            totals = [total + term.sum(axis=0) for total, term in zip(totals, terms, strict=True)]
        return Means(*(total / self.ensemble.size for total in totals))

    def mean(self, estimator: str) -> Means:
        return Means(*(values[self.ensemble.estimators.index(estimator)] for values in self.means))

    def blocks(self, variable: Literal["cl", "truth"], estimator: str) -> Iterator[Real]:
        """Yield one estimator's band powers in blocks, so that memory does not grow with the ensemble."""
        for index in range(self._blocks):
            values = self._read(variable, index)
            if values is None:
                raise self._damage()
            yield values[:, self.ensemble.estimators.index(estimator)]

    def _damage(self) -> RunError:
        return RunError(f"{self._store}: {self._path} was damaged during the run. Run again to mend it.")


def prepare_maps(store: Store, survey: Survey, ensemble: Ensemble) -> Boolean:
    """Lay out the groups that hold maps, and return which of the kept realisations have all their maps."""
    groups: dict[str, Sequence[str]] = {f"maps/{name}": FIELDS for name in ensemble.estimators}
    if ensemble.signal is not None:
        groups["maps/truth"] = FIELDS
    if of_turn := turn_names(ensemble.sampler):
        groups["derotation"] = of_turn
    coords = {
        "realisation": np.arange(ensemble.keep_maps),
        "bin": survey.bins,
        "pixel": ("cell", survey.geometry.pixel),
    }
    if ensemble.partners:
        observed = [name for kind in survey.partners.kinds for name in kind.components]
        groups["partner_maps"] = observed + [
            f"true_{name}" for name in observed if ensemble.signal is not None
        ]
        coords |= partner_coordinates(survey.partners)
    every_label = xr.Dataset(coords=coords)
    whole = np.ones(ensemble.keep_maps, bool)
    for path, names in groups.items():
        dims, layouts = {name: tuple(variables_of(path)[name].dims.split()) for name in names}, {}
        estimator = path.partition("/")[2]
        labels = every_label.drop_dims(set(every_label.dims).difference(*dims.values()))
        with store.building(path, {"suite": survey.description, "estimator": estimator} if estimator else {}):
            store.write_variables(path, labels)
            for name, own in dims.items():
                sizes: dict[Hashable, int] = {dim: labels.sizes[dim] for dim in own}
                chunks = tuple(1 if dim in ("realisation", "bin") else labels.sizes[dim] for dim in own)
                array = f"{path}/{name}"
                layouts[array] = store.declare(array, sizes, "f4", chunks, coordinates_attribute(labels, own))
        # A crash can leave the right size and the wrong bytes, so each chunk is read.
        for array, layout in layouts.items():
            for index in layout.indices():
                whole[index[0]] = whole[index[0]] and store.read_chunk(array, layout, index) is not None
    return whole
