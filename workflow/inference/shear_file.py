"""A SACC file's spectra and n(z), as a fit needs them."""

import json
from pathlib import Path

import numpy as np

from radiowl.arrays import Real
from radiowl.errors import InputError
from radiowl.estimators.formulas import STANDARD
from radiowl.theory.field_table import KINDS, PARTNER_KINDS, SHEAR, FieldTable

from ..notes import Notes
from ..readers.partner_models import partner_model
from ..readers.sacc_spectra import ShearSpectra, read_shear_spectra
from ..readers.theory_files import TrueSpectra
from ..settings.config import Config
from ..settings.loading import with_overrides
from ..settings.theory_sections import COSMOLOGY_KEYS, PHOTO_Z_KEYS
from .analyses import ANALYSES, AnalysisName, Selection, analyses_of, usable
from .measurement import Measurement
from .solving import Solution
from .spectra_model import Model, assumed_theory, check_bins, from_nodes

#: No cosmology that a fit allows gives so many times the power of the default one.
_FAR_OFF = 20
#: A file does not hold these, so a fit may be given them. Priors are centred on them.
PARTNER_ASSUMPTIONS = ("lenses.bias", "optical.ia_amplitude", "optical.ia_eta")


class ShearFile:
    """A SACC file, as a fit needs it.

    Its spectra count as those of `standard`, and its theory is [theory]'s defaults.
    """

    truth = None

    def __init__(self, path: str, changes: dict[str, object]) -> None:
        self.notes, self.estimators = Notes(), [STANDARD]
        self.config = with_overrides(Config(name=Path(path).stem), changes)
        formula = tuple(f"assumed.theory.{key}" for key in (*PHOTO_Z_KEYS, "nz."))
        has_other_nz = changes.get("assumed.theory.nz_files") is not None
        for key in changes:
            if key.startswith(formula) or (key == "assumed.theory.nz_at" and not has_other_nz):
                raise InputError(
                    f"{key} has no effect on the n(z) of {path}. Put the n(z) that you assume in "
                    "assumed.theory.nz_files."
                )
        spectra = read_shear_spectra(path, self.config.fit, self.notes, with_redshifts=not has_other_nz)
        self.tracers = spectra.tracers.names
        #: The tracer of each partner's field, by its label.
        self.partner_tracers = {
            f"{kind.letter}{number}": name
            for kind, own in spectra.partners.items()
            for number, name in enumerate(own, 1)
        }
        partners = partner_model(
            self.config, {kind: list(x.values()) for kind, x in spectra.partners.items()}
        )
        has_prior = "bias" in self.config.fit.priors.model_dump(exclude_none=True)
        if partners.bias and has_prior and "lenses.bias" not in changes:
            raise InputError(
                f"fit.priors.bias needs a centre, which {path} does not hold. Set lenses.bias to the bias "
                "that you expect, or to a list with one for each bin."
            )
        own = TrueSpectra(self.config.theory, spectra.redshifts, partners=partners)
        assumed = assumed_theory(self.config, own, self.notes)
        check_bins(assumed, spectra.bins)
        by_bin = [
            f"fit.calibration.{key}"
            for key, x in self.config.fit.calibration.model_dump().items()
            if isinstance(x, list) and len(set(x)) > 1
        ]
        if (lists := ["assumed.theory.nz_files"] * has_other_nz + by_bin) and not spectra.tracers.is_certain:
            raise InputError(
                f"{lists[0]} is given bin by bin, and the names of the tracers in {path} do not say which "
                f"bin each is. Give them in the same order: --set 'fit.tracers={json.dumps(self.tracers)}'."
            )
        if has_other_nz and not self.config.fit.tracers:
            self._warn_of_other_order(path, spectra.tracers.mean_redshifts, assumed)
        lmax = int(np.ceil(max(x.window.ell.max() for x in spectra.band_powers)))
        self.model = Model(assumed, lmax)
        self._measurement = _as_measurement(spectra, assumed.fields, lmax).on_linear_scales(
            self.config.fit.k_max * self.model.lens_distances()
        )
        self.has_polarisation = spectra.is_cleaned
        self.is_misscaled = self._warn_of_scale(path)

    def _warn_of_other_order(self, path: str, in_file: Real | None, assumed: TrueSpectra) -> None:
        given = [x.mean for x in assumed.redshifts]
        if in_file is not None and np.any(np.argsort(given) != np.argsort(in_file)):
            self.notes.warn(
                f"assumed.theory.nz_files go to the tracers {', '.join(self.tracers)}, whose own n(z) in "
                f"{path} have their mean redshifts in another order. Reorder the files, or set fit.tracers."
            )

    def _warn_of_scale(self, path: str) -> bool:
        """Whether the band powers are many times what any cosmology gives, as ℓ(ℓ+1)C_ℓ/2π is."""
        measurement = self._measurement
        selection = Selection(measurement, measurement.fields.shear_pairs, self.config.fit)
        data, model = selection.whiten(measurement.cl), measurement.band_powers(self.model.spectra({}))

        def amplitude(factor: Real | float) -> tuple[float, float]:
            """The best multiple of the model times this factor, and its significance."""
            template = selection.whiten(model * factor)
            size, along = float(np.linalg.norm(template)), float(data @ template)
            return along / size**2, along / size

        plain, significance = amplitude(1)
        if plain < _FAR_OFF or significance < 5:
            return False
        ell = measurement.ell_range.mean(axis=0)
        forms = {"ℓ(ℓ+1)C_ℓ/2π": ell * (ell + 1) / (2 * np.pi), "ℓC_ℓ": ell}
        form = min(forms, key=lambda name: abs(np.log(max(amplitude(forms[name])[0], 1e-30))))
        is_likely = 0.2 < amplitude(forms[form])[0] < 5
        self.notes.warn(
            f"The values in {path} are about {plain:,.0f} times the C_ℓ of its n(z), so the fit means "
            "nothing. "
            + (
                f"They look like {form}. Save C_ℓ itself, and divide the covariance to match."
                if is_likely
                else "Check their units, and that the noise has been subtracted."
            )
        )
        return True

    def noise_left_in(self, solution: Solution) -> str | None:
        """The cause and cure, if the same excess at every ℓ of each auto-spectrum would mend this fit."""
        analysis, spectra = solution.analysis, self.model.spectra(solution.values)
        flat = np.zeros((len(self.tracers), *spectra.shape))
        for index, template in enumerate(flat):
            template[:, index, index] = 1e-9
        design = analysis.predict(np.concatenate([flat, self.model.slopes(solution.values)])).T
        residual = analysis.data - analysis.predict(spectra)
        amplitudes = np.linalg.lstsq(design, residual)[0]
        left = float(np.sum((residual - design @ amplitudes) ** 2))
        if left > 0.25 * solution.chi2 or amplitudes[: len(flat)].sum() <= 0:
            return None
        return (
            "Its auto-spectra seem to hold shape noise: they are too high by the same amount at every ℓ. If "
            "so, subtract the noise from them and save the file again. An n_ell tag may give the noise, but "
            "radiowl does not use it, since most files that have one have had it subtracted."
        )

    @property
    def settings(self) -> dict[str, object]:
        """The settings that bear on the result."""
        theory = self.model.theory.settings.model_dump()
        used = {
            key: x for key, x in theory.items() if key in COSMOLOGY_KEYS or key.startswith(("ia_", "nz_f"))
        }
        return {"name": self.config.name, "theory": used, "fit": self.config.fit.model_dump()}

    def analyses(self, measurement: Measurement) -> list[AnalysisName]:
        """A file does not say which of its surveys is whose, so it has no analysis of some surveys alone."""
        has_partners = usable(measurement, self.config.fit)[~measurement.fields.pairs_among(*KINDS)].any()
        names = [
            x for x in analyses_of(measurement, self.config.fit, self.notes) if not ANALYSES[x].needs_partners
        ]
        return [*names, "combined"] if has_partners else names

    def measurement(self, estimator: str) -> Measurement:
        if estimator not in self.estimators:
            raise InputError(
                f"A SACC file's spectra count as standard's, not {estimator}'s. Name no estimator."
            )
        return self._measurement


def _as_measurement(spectra: ShearSpectra, fields: FieldTable, lmax: int) -> Measurement:
    """The file's spectra as a `Measurement`.

    Pairs may have bands of their own, or none. A pair's k-th band power is its band k.
    """
    points, has_ia = spectra.band_powers, ~fields.pairs_among(SHEAR, *PARTNER_KINDS)
    pair_of = {bins: pair for pair, bins in enumerate(fields.pair_bins) if not has_ia[pair]}
    pairs = np.array([pair_of[x.bins] for x in points])
    bands = np.array([np.sum(pairs[:k] == pair) for k, pair in enumerate(pairs)])

    shape = len(fields.pair_bins), bands.max() + 1
    cl, ell_range = np.full(shape, np.nan), np.full((2, *shape), np.nan)
    cl[pairs, bands], ell_range[:, pairs, bands] = (
        [x.value for x in points],
        np.transpose([x.span for x in points]),
    )
    splines: dict[bytes, np.ndarray] = {}  # Windows share their multipoles.
    weights = []
    for ell, weight in (x.window for x in points):
        if (key := ell.tobytes()) not in splines:
            splines[key] = from_nodes(ell, lmax)
        weights.append(weight @ splines[key])
    windows = np.zeros((*shape, len(weights[0])))
    windows[pairs, bands] = weights
    # The IA of a bin is seen through the same windows as its shear.
    of_shear = [pair_of[min(bins), max(bins)] for bins in fields.pair_bins]
    order = np.lexsort((bands, pairs))
    covariance = spectra.covariance[np.ix_(order, order)]
    return Measurement(
        STANDARD, fields, False, ell_range, cl, windows[of_shear], covariance, spectra.is_cleaned
    )
