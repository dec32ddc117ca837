"""The spectra that a fit compares with the data, as a function of its parameters."""

from copy import copy
from dataclasses import replace

import numpy as np
from pydantic import ValidationError
from scipy.interpolate import CubicSpline

from radiowl.arrays import Real
from radiowl.errors import InputError
from radiowl.theory.cosmology import Cosmology, NoSolutionError
from radiowl.theory.limber import Limber
from radiowl.theory.matter import matter_of
from radiowl.theory.partners import NO_PARTNERS

from ..notes import Notes
from ..readers.theory_files import TrueSpectra, read_bins, read_ia_factor
from ..settings.config import Config
from ..settings.theory_sections import PHOTO_Z_KEYS, REDSHIFT_KEYS, Theory
from .parameters import (
    PARAMETERS,
    Values,
    broken_limit,
    partner_values,
    values_of,
    with_partner_values,
    with_values,
)

_NODES, _REMEMBERED = 64, 32
#: In z, for shifts of the n(z).
_HEADROOM = 0.25


def multipole_nodes(lmax: int) -> Real:
    return np.geomspace(2, max(lmax, 8), _NODES)


def from_nodes(ell: Real, lmax: int) -> Real:
    """The weights (ℓ, node) by which the nodes are splined to give C_ℓ. Below ℓ = 2 there is none."""
    nodes, safe = multipole_nodes(lmax), np.maximum(ell, 2)
    spline = CubicSpline(np.log(nodes), np.diag(nodes))(np.log(safe))
    return np.asarray(spline * ((ell >= 2) / safe)[:, None])


def on_nodes(windows: Real) -> Real:
    """Convert weights of every C_ℓ, on the last axis, to weights of the nodes."""
    lmax = windows.shape[-1] - 1
    return np.asarray(windows @ from_nodes(np.arange(lmax + 1.0), lmax))


class Model:
    """The theory as a function of the parameters.

    Its spectra have shape (node, field, field), at `multipole_nodes`.
    """

    def __init__(self, theory: TrueSpectra, lmax: int) -> None:
        self.theory, self.values = theory, values_of(theory.settings) | partner_values(theory.partners)
        self._nodes = multipole_nodes(lmax)
        self._limbers: dict[Cosmology, Limber] = {}

    def __getstate__(self) -> dict[str, object]:
        """Pickle without the caches, since a pool sends the likelihood with every batch of points."""
        return vars(self) | {"_limbers": {}}

    def _limber(self, cosmology: Cosmology) -> Limber:
        limber = self._limbers.pop(cosmology, None) or Limber(
            self.theory.redshifts, self._nodes, matter_of(cosmology), _HEADROOM, self.theory.partners
        )
        self._limbers[cosmology] = limber  # The latest come last.
        if len(self._limbers) > _REMEMBERED:
            del self._limbers[next(iter(self._limbers))]
        return limber

    def spectra(self, values: Values, ia_factors: Real | None = None, shifts: Real | None = None) -> Real:
        """The spectra, with these parameters changed from the theory's own.

        The other arguments are those of `Limber.spectra`.
        """
        theory = replace(self.theory, settings=with_values(self.theory.settings, values))
        alignments, partners = (
            replace(theory.alignments, factors=ia_factors),
            with_partner_values(theory.partners, values),
        )
        return self._limber(theory.cosmology).spectra(alignments, shifts, partners)

    def without_ia(self) -> "Model":
        """This model for radio galaxies that have no intrinsic alignment."""
        model = copy(self)
        model.theory = replace(self.theory, settings=with_values(self.theory.settings, {"ia_amplitude": 0.0}))
        model.values, model._limbers = self.values | {"ia_amplitude": 0.0}, self._limbers
        return model

    def lens_distances(self) -> Real:
        """The distance to each lens bin's mean redshift, in Mpc."""
        return self._limber(self.theory.cosmology).distance(
            np.array([x.mean for x in self.theory.partners.lenses])
        )

    def checked_spectra(self, values: Values) -> Real:
        """Raises `NoSolutionError` outside the range of the settings, and where CAMB fails."""
        if rule := broken_limit(self.theory.settings, values):
            raise NoSolutionError(f"{rule}.")
        return self.spectra(values)

    def start_near(self, truth: "Model | None") -> Values:
        """Where a fit starts: at the truth, if that is known.

        If the truth has no baryons, their mass is this model's own.
        """
        values = (truth or self).values
        return values | {"baryon_log_mass": values["baryon_log_mass"] or self.values["baryon_log_mass"]}

    def true_values(self, names: list[str]) -> Real:
        """The values of these parameters. `baryon_log_mass` is NaN if there are no baryons."""
        return np.array([self.values[x] or (np.nan if x == "baryon_log_mass" else 0.0) for x in names])

    def slopes(self, values: Values) -> Real:
        """The derivatives of the spectra with respect to these parameters: (parameter, node, field,
        field).
        """
        slopes = []
        for name, value in values.items():
            step = PARAMETERS[name].step
            high, low = (self.spectra(values | {name: value + change}) for change in (step, -step))
            slopes.append((high - low) / (2 * step))
        return np.array(slopes)


def assumed_theory(config: Config, truth: TrueSpectra | None, notes: Notes) -> TrueSpectra:
    """[theory] with the changes of [assumed.theory]. Files are read only where those name other ones."""
    changes = config.assumed.theory.model_dump(exclude_none=True)
    if not (nz := changes.pop("nz")) and not changes and truth:
        return truth
    values = config.theory.model_dump() | changes
    if changes.get("nonlinear", "halofit") != "halofit":
        values["transfer"] = changes.get("transfer", "camb")
    if nz:
        values |= {"nz": values["nz"] | nz, "nz_files": changes.get("nz_files")}
    _check_redshift_keys(config, changes, bool(nz))
    try:
        settings = Theory.model_validate(values)
    except ValidationError as error:
        reason = error.errors()[0]["msg"].removeprefix("Value error, ")
        raise InputError(f"[assumed.theory] is not a valid theory: {reason}.") from None
    if "far_z" in changes and settings.far_photo_z_error is None:
        raise InputError("assumed.theory.far_z has no effect without a far_photo_z_error. Give one.")
    redshifts = (
        truth.redshifts
        if truth and not nz and not set(changes) & set(REDSHIFT_KEYS)
        else read_bins(settings, notes)
    )
    ia_table = truth.ia_table if truth and "ia_file" not in changes else None
    if settings.ia_file and ia_table is None:
        ia_table = read_ia_factor(settings.ia_file)
    return TrueSpectra(
        settings, redshifts, ia_table=ia_table, partners=truth.partners if truth else NO_PARTNERS
    )


def _check_redshift_keys(config: Config, changes: dict[str, object], has_nz: bool) -> None:
    """Refuse an assumed n(z) that would be ignored. It would give a shift of 0, and look harmless."""
    of_formula = [key for key in PHOTO_Z_KEYS if key in changes] + ["nz"] * has_nz
    if of_formula and ("nz_files" in changes or (config.theory.nz_files and not has_nz)):
        raise InputError(
            f"assumed.theory.{of_formula[0]} has no effect on an n(z) that comes from nz_files. Put the n(z) "
            "that you assume in assumed.theory.nz_files."
        )
    if has_nz and config.theory.nz_files and "bin_edges" not in changes:
        raise InputError(
            "assumed.theory.nz would replace theory.nz_files with the default bins. Give "
            "assumed.theory.bin_edges too, or use assumed.theory.nz_files."
        )


def check_bins(theory: TrueSpectra, bins: int) -> None:
    if theory.bins != bins:
        raise InputError(
            f"[assumed.theory] gives {theory.bins} bins, and the spectra have {bins}. Give an n(z) for each."
        )
