"""The spectra that a fit compares with the data, as a function of its parameters."""

from dataclasses import replace

import numpy as np
from pydantic import ValidationError
from scipy.interpolate import CubicSpline

from radiowl.arrays import Real
from radiowl.errors import InputError
from radiowl.theory.cosmology import Cosmology, Limber, NoSolutionError

from ..notes import Notes
from ..readers.theory_files import TrueSpectra, read_bins, read_ia_factor
from ..settings.config import Config
from ..settings.sections import REDSHIFT_KEYS, Theory
from .parameters import PARAMETERS, Values, is_physical, values_of, with_values

_NODES, _REMEMBERED = 64, 32


def multipole_nodes(lmax: int) -> Real:
    return np.geomspace(2, max(lmax, 8), _NODES)


def on_nodes(windows: Real) -> Real:
    """From weights of every C_ℓ, on the last axis, to weights of the nodes that are splined to give those."""
    ell = np.arange(2, windows.shape[-1])
    nodes = multipole_nodes(ell[-1])
    spline = CubicSpline(np.log(nodes), np.diag(nodes))(np.log(ell)) / ell[:, None]
    return np.asarray(windows[..., 2:] @ spline)


class Model:
    """Its spectra have shape (node, field, field), at `multipole_nodes`."""

    def __init__(self, theory: TrueSpectra, lmax: int) -> None:
        self.theory, self.values = theory, values_of(theory.settings)
        self._nodes = multipole_nodes(lmax)
        self._limbers: dict[Cosmology, Limber] = {}

    def _limber(self, cosmology: Cosmology) -> Limber:
        limber = self._limbers.pop(cosmology, None) or Limber(self.theory.redshifts, self._nodes, cosmology)
        self._limbers[cosmology] = limber  # The latest come last.
        if len(self._limbers) > _REMEMBERED:
            del self._limbers[next(iter(self._limbers))]
        return limber

    def spectra(self, values: Values) -> Real:
        """With these parameters changed from the theory's own."""
        theory = replace(self.theory, settings=with_values(self.theory.settings, values))
        return self._limber(theory.cosmology).spectra(theory.alignments)

    def possible_spectra(self, values: Values) -> Real | None:
        """None outside the range of the settings, and in the far corners where halofit has no solution."""
        if not (values.get("omega_m", 1) > 0 and is_physical(with_values(self.theory.settings, values))):
            return None
        try:
            return self.spectra(values)
        except NoSolutionError:
            return None

    def slopes(self, values: Values) -> Real:
        """With respect to each of these parameters: (parameter, node, field, field)."""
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
    if nz:
        values |= {"nz": values["nz"] | nz, "nz_files": changes.get("nz_files")}
    _check_redshift_keys(config, changes, bool(nz))
    try:
        settings = Theory.model_validate(values)
    except ValidationError as error:
        reason = error.errors()[0]["msg"].removeprefix("Value error, ")
        raise InputError(f"[assumed.theory] is not a valid theory: {reason}.") from None
    redshifts = (
        truth.redshifts
        if truth and not nz and not set(changes) & set(REDSHIFT_KEYS)
        else read_bins(settings, notes)
    )
    ia_table = truth.ia_table if truth and "ia_file" not in changes else None
    if settings.ia_file and ia_table is None:
        ia_table = read_ia_factor(settings.ia_file)
    return TrueSpectra(settings, redshifts, ia_table=ia_table)


def _check_redshift_keys(config: Config, changes: dict[str, object], has_nz: bool) -> None:
    """A belief that is ignored would give a shift of 0, and look harmless."""
    of_formula = [key for key in ("photo_z_error", "bin_edges") if key in changes] + ["nz"] * has_nz
    if of_formula and ("nz_files" in changes or (config.theory.nz_files and not has_nz)):
        raise InputError(
            f"assumed.theory.{of_formula[0]} has no effect on an n(z) that comes from nz_files. Put the n(z) "
            "that is believed in assumed.theory.nz_files."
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
