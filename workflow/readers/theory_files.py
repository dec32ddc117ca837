"""The small tables that a suite may name: n(z), spectra and shapes."""

import re
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from radiowl.arrays import Real
from radiowl.errors import InputError
from radiowl.galaxies.shapes import Shapes, tabulated_shapes
from radiowl.theory.alignments import Alignments
from radiowl.theory.cosmology import Cosmology, NoSolutionError
from radiowl.theory.field_table import IA, FieldTable
from radiowl.theory.limber import Limber
from radiowl.theory.matrices import (
    SMALLEST_SCALE_ELL,
    at_every_multipole,
    largest_difference,
    not_positive,
    positive_power,
    roots_beside,
    shear_rms,
)
from radiowl.theory.matter import FromPyccl, matter_of, pyccl_solves
from radiowl.theory.partners import NO_PARTNERS, Partners
from radiowl.theory.pyccl_spectra import pyccl_spectra
from radiowl.theory.redshifts import Redshifts, photometric_bins

from ..notes import Notes
from ..settings.sections import MAX_BINS
from ..settings.theory_sections import COSMOLOGY_KEYS, Theory
from .redshift_files import read_redshifts
from .tables import open_table, read_columns

#: Spectra that differ by less than this share of their size are the same.
SAME_SPECTRA = 3e-3


@dataclass(frozen=True, eq=False)
class TrueSpectra:
    """The spectra that the mocks are drawn from. Noise ensembles are never given them."""

    settings: Theory
    redshifts: list[Redshifts]
    table: tuple[Real, Real] | None = None
    #: From `ia_file`.
    ia_table: tuple[Real, Real] | None = None
    #: To go on with a store that was started with pyccl's spectra, even where those are wrong.
    trusts_pyccl: bool = False
    partners: Partners = NO_PARTNERS

    @property
    def cosmology(self) -> Cosmology:
        return Cosmology(**self.settings.model_dump(include=set(COSMOLOGY_KEYS)))

    @property
    def alignments(self) -> Alignments:
        theory = self.settings
        return Alignments(theory.ia_amplitude, theory.ia_correlation, theory.ia_eta, self.ia_table)

    @property
    def bins(self) -> int:
        return len(FieldTable.of_matrices(self.table[1]).bins) if self.table else len(self.redshifts)

    @property
    def fields(self) -> FieldTable:
        return FieldTable.of(self.bins, len(self.partners.optical), len(self.partners.lenses))

    def check_range(self, lmin: int, lmax: int) -> None:
        if self.table and (self.table[0][0] > lmin or self.table[0][-1] < lmax):
            raise InputError(
                f"{self.settings.spectra_file} covers ℓ = {self.table[0][0]:g} to {self.table[0][-1]:g}, and "
                f"the suite needs {lmin} to {lmax}. Extend the table, or change spectra.lmin and "
                "spectra.lmax."
            )

    def compute(self, lmax: int) -> Real:
        """The spectra at every multipole. All callers share one array, which is read-only."""
        if lmax not in self._computed:
            ell = self.table[0] if self.table else np.geomspace(2, max(lmax, 8), 80)
            cl = at_every_multipole(ell, self.table[1] if self.table else self._for_mocks(ell), lmax)
            cl = self._with_partners(cl, ell) if self.partners.redshifts else cl
            cl.flags.writeable = False
            self._computed[lmax] = cl
        return self._computed[lmax]

    def _with_partners(self, own: Real, ell: Real) -> Real:
        """The spectra of all fields, in which the radio survey's `own` are as they would be by themselves."""
        limber = Limber(self.redshifts, ell, matter_of(self.cosmology), partners=self.partners)
        cl, fields = at_every_multipole(ell, limber.spectra(self.alignments), len(own) - 1), self.fields
        radio, root = fields.of_radio, positive_power(own, 0.5)
        cross = roots_beside(cl, radio, root)[..., radio] @ root
        cl[:, radio, radio], cl[:, fields.of_partners, radio], cl[:, radio, fields.of_partners] = (
            own,
            cross,
            cross.mT,
        )
        return cl

    @property
    def _is_plain(self) -> bool:
        """Whether pyccl's own spectra serve.

        Stores of such theories hold pyccl's numbers, and keep them so that they extend bit for bit.
        """
        theory = self.settings
        extras = theory.neutrino_mass, theory.baryon_log_mass, theory.far_photo_z_error is not None
        return theory.nonlinear == "halofit" and not any(extras) and pyccl_solves(self.cosmology)

    def _as_fitted(self, ell: Real) -> Real:
        return Limber(self.redshifts, ell, matter_of(self.cosmology)).spectra(self.alignments)

    def _for_mocks(self, ell: Real) -> Real:
        fitted = self._as_fitted(ell)
        if self._is_plain:
            with suppress(NoSolutionError):  # Its integration fails for some narrow bins.
                plain = pyccl_spectra(self.redshifts, ell, self.cosmology, self.alignments)
                if self.trusts_pyccl or largest_difference(plain, fitted) < SAME_SPECTRA:
                    return plain
        return fitted

    @cached_property
    def _computed(self) -> dict[int, Real]:
        """The cache of `compute`. It is not a field, so that a copy with other settings starts afresh."""
        return {}

    @cached_property
    def _all_scales(self) -> tuple[Real, Real]:
        if self.table:
            return self.table
        ell = np.geomspace(2, SMALLEST_SCALE_ELL, 40)
        matter = FromPyccl(self.cosmology) if self._is_plain else matter_of(self.cosmology)
        return ell, Limber(self.redshifts, ell, matter).spectra(self.alignments)

    def resolved_shear(self, lmax: float) -> Real:
        """Each bin's rms shear in a cell, for one component."""
        return shear_rms(*self._all_scales, 2, lmax)

    def unresolved_shear(self, lmax: float) -> Real:
        if self.table and self.table[0][-1] < SMALLEST_SCALE_ELL / 10:
            raise InputError(
                'unresolved_shear = "theory" needs spectra to ℓ = 10⁴ or more, and '
                f"{self.settings.spectra_file} ends at {self.table[0][-1]:g}. Extend it, or give the rms as "
                "a number."
            )
        return shear_rms(*self._all_scales, lmax, SMALLEST_SCALE_ELL)


def read_theory(theory: Theory, notes: Notes, has_ia: bool = True) -> TrueSpectra:
    """Read the files of [theory].

    Without `has_ia`, a table's spectra of IA are zero, whatever it holds.
    """
    if theory.spectra_file:
        return TrueSpectra(theory, [], read_spectra(theory.spectra_file, theory.spectra_form, notes, has_ia))
    ia_table = read_ia_factor(theory.ia_file) if theory.ia_file else None
    return TrueSpectra(theory, read_bins(theory, notes), ia_table=ia_table)


def read_bins(theory: Theory, notes: Notes) -> list[Redshifts]:
    if theory.nz_files:
        return [one for path in theory.nz_files for one in read_redshifts(path, theory.nz_at, notes)]
    return photometric_bins(
        theory.bin_edges,
        theory.photo_z_error,
        **theory.nz.model_dump(),
        far_error=theory.far_photo_z_error,
        far_z=theory.far_z,
    )


def read_ia_factor(path: str) -> tuple[Real, Real]:
    z, factor = _two_columns(path, "z and the factor on the IA amplitude", "z|z_.*|redshift")
    if len(z) < 2 or z[0] < 0 or np.any(np.diff(z) <= 0):
        raise InputError(
            f"{path}: z must be the first column, with two or more values that rise from 0 or more."
        )
    return z, factor


def _two_columns(path: str, what: str, first: str) -> tuple[Real, Real]:
    """Read x and y, in that order unless the first is a density and the second's name matches `first`."""
    table = open_table(path)
    names = table.data_names
    if len(names) != 2 or names[0] == names[1]:
        raise InputError(f"{path} has the columns {', '.join(names)}. Give two, {what}.{table.column_hint}")
    x, y = read_columns(table, names)
    # A title such as "Source redshift" looks like a header, so the second name alone does not decide.
    is_density = re.fullmatch(r"d?[npf]\W?d?z?\W?|pdf|density", names[0], re.IGNORECASE) or np.any(
        np.diff(x) <= 0
    )
    return (y, x) if is_density and re.fullmatch(first, names[1], re.IGNORECASE) else (x, y)


def read_shapes(path: str) -> Shapes:
    modulus, density = _two_columns(path, "|e| and its density", r"\|?e\|?|abs_?e|modulus|ellipticity")
    try:
        return tabulated_shapes(modulus, density)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def read_spectra(path: str, form: str | None, notes: Notes, has_ia: bool = True) -> tuple[Real, Real]:
    """Return ℓ, and matrices of shape (ℓ, field, field)."""
    table = open_table(path)
    names = table.data_names
    ell_names = [name for name in names if name.lower() in ("ell", "l", "ℓ")]
    matches = {name: re.fullmatch(r"([GI][1-9]\d?)[-_–x ]?([GI][1-9]\d?)", name.upper()) for name in names}
    pairs = {name: (match[1], match[2]) for name, match in matches.items() if match}
    if len(ell_names) != 1 or not pairs or len(pairs) + 1 != len(names):
        raise InputError(
            f"{path} has the columns {', '.join(names)}. Name them ell, G1-G1, G1-I1, I1-I1, …, once each."
        )
    bins = min(max(int(field[1:]) for pair in pairs.values() for field in pair), MAX_BINS + 1)
    fields, ia = FieldTable.of(bins).labels, FieldTable.of(bins).of_kind(IA)
    ell, *columns = read_columns(table, [*ell_names, *pairs])
    if np.sum(ell >= 2) < 2 or np.any(np.diff(ell) <= 0):
        raise InputError(f"{path}: ell must increase down the table, with two or more values from 2 up.")
    cl = np.full((len(ell), len(fields), len(fields)), np.nan)
    for (name, pair), column in zip(pairs.items(), columns, strict=True):
        if not set(pair) <= set(fields):
            raise InputError(f"{path}: {name} is past the limit of {MAX_BINS} bins. Merge some.")
        i, j = map(fields.index, pair)
        if not np.isnan(cl[0, i, j]) and np.any(cl[:, i, j] != column):
            raise InputError(f"{path}: {name} is given twice, with different values. Keep one.")
        cl[:, i, j] = cl[:, j, i] = column
    if not has_ia:
        cl[:, ia] = cl[:, :, ia] = 0
    if absent := [f"{fields[i]}-{fields[j]}" for i, j in np.argwhere(np.triu(np.isnan(cl[0])))]:
        notes.warn(f"{path} has no column for {', '.join(absent)}. These spectra are taken as zero.")
    cl = np.nan_to_num(cl)
    if form == "dl":
        cl *= (2 * np.pi / np.maximum(ell * (ell + 1), 1))[:, None, None]
    if (bad := not_positive(cl) & (ell >= 2)).any():
        raise InputError(
            f"{path}: the spectra are not positive semi-definite at ℓ = {ell[bad][0]:g}, so no fields have "
            "them. Auto-spectra must not be negative, and cross-spectra must not be too large for them."
        )
    _check_form(path, form, ell, np.trace(cl, axis1=1, axis2=2) / len(fields), notes)
    return ell, cl


def _check_form(path: str, form: str | None, ell: Real, power: Real, notes: Notes) -> None:
    """Warn of a table that seems to hold ℓ(ℓ+1)C_ℓ/2π.

    Past ℓ = 10 or so, that rises where a C_ℓ of shear falls.
    """
    rms, cure = (
        np.sqrt(np.trapezoid((2 * ell + 1) / (4 * np.pi) * power, ell)),
        'Give C_ℓ, with no factor of ℓ(ℓ+1)/2π, or set theory.spectra_form = "dl".',
    )
    used = (ell >= min(10, ell[-1] / 4)) & (ell >= 2) & (power > 0)
    rises = form is None and used.sum() > 1 and np.polyfit(np.log(ell[used]), np.log(power[used]), 1)[0] > 0.3
    if rms > 0.5 or (rises and rms > 0.1):
        raise InputError(
            f"{path} gives an rms shear of {rms:.2g}. {cure if form != 'dl' else 'Check its units.'}"
        )
    if rises:
        notes.warn(f'{path} rises with ℓ, as D_ℓ does. {cure} If it is C_ℓ, set that to "cl".')
