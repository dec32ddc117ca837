"""What is asked of each of the user's maps, before any of them is used."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from radiowl.arrays import Real
from radiowl.catalogues.frames import mirror_frames, opposite_frame
from radiowl.errors import InputError
from radiowl.sky.flat import deproject
from radiowl.sky.geometry import Geometry
from radiowl.sky.healpix import Healpix

from ...readers.maps.field_files import FieldMap, read_field
from ...settings.skies import Fields

#: A convergence map should reach past the footprint by this share of its width, or by this angle if less.
_MARGIN_SHARE, _WIDEST_MARGIN = 0.1, np.radians(5)
#: A shear map that is resampled should reach past it by this angle times lmax, which is two waves.
_SHEAR_MARGIN = 4 * np.pi
#: γ₁ and γ₂ are uncorrelated, and neighbouring bins of the convergence are far past this.
_LIKE_BINS = 0.5
_PLACES_TRIED = 20_000


class Checked(NamedTuple):
    digest: str
    #: How many numbers it holds.
    size: int
    rms: float
    #: Each follows the file's name in a warning.
    doubts: list[str]


@dataclass(frozen=True, eq=False)
class MapChecker:
    settings: Fields
    geometry: Geometry
    #: RA and Dec of the cells.
    centres: tuple[Real, Real]

    def check(self, path: str, theory_rms: float, in_depth: bool) -> Checked:
        """Check one map.

        `theory_rms` is that of one component. `in_depth` also transforms the map.
        """
        found = read_field(path, self.settings, self.geometry)
        inside = found.at(*self.centres)
        self._refuse_gaps(path, found, inside)
        if (rms := float(np.sqrt(np.mean(inside**2)))) > 0.3:
            raise InputError(
                f"{path} has an rms of {rms:.2g}, which no weak lensing has. Give the convergence or the "
                "shear itself, and mark pixels with no data by NaN."
            )
        doubts = [*found.doubts, *self._of_resolution(path, found), *self._of_coverage(found, inside)]
        if in_depth:
            doubts += self._of_content(path, found, inside, theory_rms)
        return Checked(found.digest(), found.values.size, rms, doubts)

    def _of_resolution(self, path: str, found: FieldMap) -> list[str]:
        lmax, grid = int(self.geometry.edges[-1]) - 1, found.grid
        if grid.max_ell < lmax:
            raise InputError(
                f"{path} is too coarse: its pixels of {np.degrees(grid.cell_area**0.5) * 60:.3g}′ hold "
                f"ℓ ≤ {grid.max_ell}, and the bands reach {lmax}. Lower spectra.lmax, or give finer maps."
            )
        if (
            isinstance(grid, Healpix)
            and lmax > 2 * grid.nside
            and not found.is_shear_on_cells_of(self.geometry)
        ):
            return [
                f"has nside {grid.nside}, so its multipoles past {2 * grid.nside} are not exact. Lower "
                "spectra.lmax to that, or give finer maps."
            ]
        return []

    def _refuse_gaps(self, path: str, found: FieldMap, inside: Real) -> None:
        ra, dec = (x[np.isnan(inside[0])] for x in self.centres)
        if len(ra) and found.grid.locate(ra, dec)[0].min() < 0:
            raise InputError(
                f"{path} is smaller than the field, with pixels of "
                f"{np.degrees(found.grid.cell_area**0.5) * 60:.3g}′. Lower sky.shape, or check "
                "fields.pixel_arcmin."
            )
        if not len(ra) and found.grid.cell_area < 0.99 * self.geometry.cell_area:
            # A hole may lie between the cells' centres. Its ends along a row of pixels give it away.
            gap = np.isnan(found.values[0])
            ends = np.flatnonzero(gap & ~(np.roll(gap, 1) & np.roll(gap, -1)))
            ra, dec = found.grid.on(ends, self.geometry.edges).positions()
            within = np.isin(self.geometry.locate(ra, dec)[0], self.geometry.pixel)
            ra, dec = ra[within], dec[within]
        if len(ra):
            raise InputError(
                f"{path} has holes inside the footprint, the first at RA {ra[0]:.2f}°, Dec {dec[0]:.2f}°. "
                "Fill them, or leave their cells out with sky.mask."
            )

    def _around(self, margin: float) -> tuple[Real, Real]:
        """RA and Dec of places that are this many radians from some of the cells."""
        ra, dec = self.centres
        some = np.unique((np.arange(_PLACES_TRIED) * (5**0.5 - 1) / 2 % 1 * len(ra)).astype(int))
        steps = margin * np.exp(2j * np.pi * np.arange(8) / 8)[:, None]
        ra, dec = deproject(steps.real, steps.imag, (ra[some], dec[some]))
        return ra.ravel(), dec.ravel()

    def _of_coverage(self, found: FieldMap, inside: Real) -> list[str]:
        """The doubts about how much of the footprint a map covers.

        Many maps have zeros where they have no data.
        """
        geometry, doubts, zeros = self.geometry, [], float(np.mean(~inside.any(axis=0)))
        if 0.001 < zeros < 1:
            doubts.append(
                "is exactly 0 in part of the footprint. If that means no data, leave that part out with "
                "sky.mask."
            )
        if found.is_convergence:
            margin = min(_MARGIN_SHARE * (len(geometry.pixel) * geometry.cell_area) ** 0.5, _WIDEST_MARGIN)
            if np.mean(np.nan_to_num(found.at(*self._around(margin))) == 0) > zeros + 0.002:
                doubts.append(
                    f"does not reach {np.degrees(margin):.2g}° past the footprint's edge. The shear there "
                    "depends on the mass outside, so it loses power and gains B modes. Use a smaller "
                    "footprint, or maps of shear on the suite's own cells."
                )
        elif not found.is_shear_on_cells_of(geometry):
            margin = min(_SHEAR_MARGIN / geometry.edges[-1], _WIDEST_MARGIN)
            pixel = found.grid.locate(*self._around(margin))[0]  # Past an image's own edge, it is mirrored.
            if np.sum(np.nan_to_num(found.values[0, pixel[pixel >= 0]]) == 0) > (zeros + 0.002) * len(pixel):
                doubts.append(
                    f"does not reach {np.degrees(margin):.2g}° past the footprint's edge, so resampling it "
                    "loses some power there. Use a smaller footprint, or make the suite's cells the map's "
                    "pixels."
                )
        return doubts

    def _of_content(self, path: str, found: FieldMap, inside: Real, theory_rms: float) -> list[str]:
        geometry, doubts = self.geometry, []
        shear = np.empty((2, len(geometry.pixel)), np.float32)
        found.resample(geometry, shear)
        if not theory_rms / 1.5 <= (rms := float(np.sqrt(np.mean(shear**2)))) <= 1.5 * theory_rms:
            doubts.append(
                f"gives an rms of {rms:.2g} in each component, and [theory] has {theory_rms:.2g}. Make "
                "[theory] describe the maps, since it gives the signal to noise and the model for fits."
            )
        if found.is_convergence:
            return doubts
        modes = np.empty((2, len(geometry.modes.ell)), np.complex64)
        geometry.analyse(shear - shear.mean(axis=1, keepdims=True), modes)
        e_power, b_power = np.abs(modes) ** 2 @ geometry.modes.ell.astype(float) ** 2
        if b_power > 0.5 * e_power:
            if found.has_unnamed_planes and (alike := np.corrcoef(inside)[0, 1]) > _LIKE_BINS:
                raise InputError(
                    f"{path}: its last two planes would be γ₁ and γ₂, but they are {alike:.0%} "
                    "correlated and make B modes, as bins of the convergence would. Save each bin by itself, "
                    "with {bin} in the files' name."
                )
            other, opposite = mirror_frames(self.settings.frame)
            planes = " Or its planes, which are taken as γ₁ and γ₂, are bins: save each by itself."
            doubts.append(
                "has B modes as strong as its E modes, as when the frame is wrong. Try fields.frame = "
                f'"{other}", or "{opposite}", which has the other sign.{planes * found.has_unnamed_planes}'
            )
        elif (kappa := read_field(path, self.settings, geometry, prefers_shear=False)).is_convergence:
            kappa.resample(geometry, of_kappa := np.empty_like(shear))
            if np.sum(of_kappa * shear) < -0.5 * np.linalg.norm(of_kappa) * np.linalg.norm(shear):
                doubts.append(
                    "has a shear that is radial about the peaks of its own convergence. Set fields.frame = "
                    f'"{opposite_frame(self.settings.frame)}".'
                )
        if found.is_shear_on_cells_of(geometry) and np.var(inside - shear) > 0.1 * np.var(inside):
            doubts.append(
                "has much power past spectra.lmax, which spills into the last band. Leave that band out with "
                "fit.lmax, or smooth the maps."
            )
        return doubts
