"""True fields from the user's own simulations, one file for each mock and bin."""

import hashlib
from collections import defaultdict
from dataclasses import dataclass
from typing import Self

import numpy as np
from dask.delayed import delayed

from radiowl.arrays import Real
from radiowl.draws import Key
from radiowl.errors import InputError
from radiowl.sky.geometry import FieldCost, Geometry
from radiowl.sky.healpix import Healpix
from radiowl.theory.field_table import FieldTable

from ...notes import Notes
from ...readers.maps.field_files import read_field
from ...readers.maps.field_paths import field_paths
from ...settings.config import Config
from ...settings.skies import Fields
from ..observation import Compute
from .user_map_checks import Checked, MapChecker


@dataclass(frozen=True, eq=False, repr=False)
class UserFields:
    """Implements `TrueFields`. It holds no map: each is read by the task that needs it."""

    settings: Fields
    #: For "fields.shear", and "fields.ia" if it is set: the files over (mock, bin).
    paths: dict[str, list[list[str]]]
    digests: dict[str, str]
    #: The most numbers in one file.
    largest: int

    @classmethod
    def checked(cls, config: Config, geometry: Geometry, cl: Real, compute: Compute, notes: Notes) -> Self:
        """Read every file once. `cl` is the theory, over (ℓ, field, field)."""
        paths = field_paths(config, len(FieldTable.of_matrices(cl).bins))
        theory_rms = np.sqrt(np.einsum("l,lii->i", 2 * np.arange(len(cl)) + 1, cl) / (8 * np.pi)).reshape(
            2, -1
        )
        checker = delayed(MapChecker(config.fields, geometry, geometry.positions()), traverse=False)
        tasks = {
            path: delayed(MapChecker.check)(checker, path, rms, mock == 0)
            for of_key, of_bins in zip(paths.values(), theory_rms.tolist(), strict=False)
            for mock, of_mock in enumerate(of_key)
            for path, rms in zip(of_mock, of_bins, strict=True)
        }
        results = dict(zip(tasks, compute(delayed(list(tasks.values()))), strict=True))
        _warn_of_doubts(results, notes)
        for of_key in paths.values():
            for of_bin in zip(*of_key, strict=True):
                _warn_of_odd_ones({path: results[path].rms for path in of_bin}, notes)
        _warn_of_copies({own[0]: results[own[0]].digest for own in paths["fields.shear"]}, notes)
        digests = {path: result.digest for path, result in results.items()}
        return cls(config.fields, paths, digests, max(result.size for result in results.values()))

    def identity(self) -> dict[str, list[str]]:
        """For each setting, one digest of each mock's files."""
        return {
            key: [
                hashlib.sha256(" ".join(self.digests[x] for x in own).encode()).hexdigest() for own in of_key
            ]
            for key, of_key in self.paths.items()
        }

    def begin(self, geometry: Geometry, key: Key) -> int:
        return key.realisation

    def finish(self, geometry: Geometry, half_done: int, bin_index: int, out: Real) -> None:
        out[1] = 0  # unless there are files of IA
        for of_key, shear in zip(self.paths.values(), out, strict=False):
            path = of_key[half_done][bin_index]
            found = read_field(path, self.settings, geometry)
            if found.digest() != self.digests[path]:
                raise InputError(
                    f"{path} has changed since it was checked. Restore it, and run again to resume."
                )
            found.write_shear(geometry, shear)

    def cost(self, geometry: Geometry) -> FieldCost:
        files, lmax = sum(len(of_key[0]) for of_key in self.paths.values()), int(geometry.edges[-1])
        on_sphere = 1.2e-10 * self.largest**0.5 * lmax**2 if isinstance(geometry, Healpix) else 0
        return FieldCost(files * (5e-8 * self.largest + on_sphere + 0.01), 30 * self.largest)


def _warn_of_doubts(results: dict[str, Checked], notes: Notes) -> None:
    """Give one warning for all the files that share a doubt."""
    sharing = defaultdict(list)
    for path, result in results.items():
        for doubt in result.doubts:
            sharing[doubt].append(path)
    for doubt, (first, *others) in sharing.items():
        notes.warn(f"{first}{f', like {len(others)} more,' if others else ''} {doubt}")


def _warn_of_odd_ones(rms: dict[str, float], notes: Notes) -> None:
    """Warn of a map that stands out among one bin's maps, as a simulation that failed would leave."""
    usual = float(np.median(list(rms.values())))
    if odd := [path for path, value in rms.items() if not usual / 3 <= value <= 3 * usual]:
        notes.warn(
            f"{odd[0]} has an rms of {rms[odd[0]]:.2g}, where the other mocks have about {usual:.2g}. "
            f"{len(odd)} of this bin's maps stand out so. Make them again."
        )


def _warn_of_copies(digests: dict[str, str], notes: Notes) -> None:
    seen: dict[str, str] = {}
    for path, digest in digests.items():
        if (twin := seen.setdefault(digest, path)) != path:
            notes.warn(
                f"{path} is a copy of {twin}. Errors come from the scatter of the mocks, so they lack cosmic "
                "variance. Give each mock a sky of its own."
            )
            return
