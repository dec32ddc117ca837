"""True fields from the user's own simulations, one file for each mock and bin."""

import hashlib
from collections import defaultdict
from dataclasses import dataclass
from typing import Self

from dask.delayed import delayed

from radiowl.arrays import Real
from radiowl.draws import Key
from radiowl.errors import InputError
from radiowl.sky.geometry import FieldCost, Geometry
from radiowl.sky.healpix import Healpix

from ..errors import Notes
from ..readers.field_files import read_field
from ..readers.field_paths import field_paths
from ..readers.input_files import file_digest
from ..settings.config import Config
from ..settings.skies import Fields
from .map_checks import Checked, MapChecker
from .observation import Compute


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
    def checked(
        cls, config: Config, geometry: Geometry, theory_rms: Real, compute: Compute, notes: Notes
    ) -> Self:
        """Read every file once. `theory_rms` is each bin's shear, in one component."""
        paths = field_paths(config, len(theory_rms))
        checker = delayed(MapChecker.of(config.fields, geometry), traverse=False)
        tasks = {
            path: delayed(MapChecker.check)(checker, path, rms if key == "fields.shear" else None, mock == 0)
            for key, of_key in paths.items()
            for mock, of_mock in enumerate(of_key)
            for path, rms in zip(of_mock, theory_rms.tolist(), strict=True)
        }
        results = dict(zip(tasks, compute(delayed(list(tasks.values()))), strict=True))
        _warn(results, paths["fields.shear"], notes)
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

    def finish(self, geometry: Geometry, begun: int, bin_index: int, out: Real) -> None:
        out[1] = 0  # unless there are files of IA
        for of_key, shear in zip(self.paths.values(), out, strict=False):
            path = of_key[begun][bin_index]
            found = read_field(path, self.settings, geometry)
            if file_digest(path) != self.digests[path]:
                raise InputError(
                    f"{path} has changed since it was checked. Restore it, and run again to resume."
                )
            found.write_shear(geometry, shear)

    def cost(self, geometry: Geometry) -> FieldCost:
        files, lmax = sum(len(of_key[0]) for of_key in self.paths.values()), int(geometry.edges[-1])
        on_sphere = 1.2e-10 * self.largest**0.5 * lmax**2 if isinstance(geometry, Healpix) else 0
        return FieldCost(files * (5e-8 * self.largest + on_sphere + 0.01), 30 * self.largest)


def _warn(results: dict[str, Checked], shear_paths: list[list[str]], notes: Notes) -> None:
    """Once for all files that share a doubt."""
    sharing = defaultdict(list)
    for path, result in results.items():
        for doubt in result.doubts:
            sharing[doubt].append(path)
    for doubt, (first, *others) in sharing.items():
        notes.warn(f"{first}{f', like {len(others)} more,' if others else ''} {doubt}")
    seen: dict[str, str] = {}
    for path in (own[0] for own in shear_paths):
        if (twin := seen.setdefault(results[path].digest, path)) != path:
            notes.warn(
                f"{path} is a copy of {twin}. Errors come from the scatter of the mocks, so they lack cosmic "
                "variance. Give each mock a sky of its own."
            )
            return
