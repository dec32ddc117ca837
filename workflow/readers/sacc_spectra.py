"""The EE spectra of shear and of density in anyone's SACC file, with their n(z), windows and covariance."""

import math
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from radiowl.arrays import Real
from radiowl.errors import InputError
from radiowl.estimators.formulas import ESTIMATORS, STANDARD
from radiowl.theory.field_table import PARTNER_KINDS, SHEAR, Kind
from radiowl.theory.redshifts import Redshifts

from ..notes import Notes
from ..settings.analysis_sections import Fit
from ..settings.sections import MAX_BINS
from .redshift_files import tracer_redshifts
from .sacc_files import TracerOrder, is_sacc, load_sacc, tracer_order
from .sacc_rows import Rows, rows_of, warn_of_skipped
from .tables import reading

if TYPE_CHECKING:
    import sacc

_HIGHEST_ELL = 1e6
#: A wider top hat is sampled at so many multipoles.
_MOST_SAMPLES = 200
_CURE = "Mend it, remove it, or leave it out with fit.lmin or fit.lmax."
_Span: TypeAlias = tuple[float, float]


class Window(NamedTuple):
    """A band power is Σ weight × C_ℓ."""

    ell: Real
    weight: Real


class BandPower(NamedTuple):
    #: Their indices in the `FieldTable`, the lower first.
    bins: tuple[int, int]
    value: float
    #: The band's lowest and highest multipole. If the file has no edges, both are its ℓ.
    span: tuple[float, float]
    window: Window


class ShearSpectra(NamedTuple):
    tracers: TracerOrder
    redshifts: list[Redshifts]
    band_powers: list[BandPower]
    covariance: Real
    #: Whether radiowl wrote them, from an estimator that takes the IA out.
    is_cleaned: bool
    #: The tracers of any optical survey and of any lenses, in the order of their bins, each with its n(z).
    partners: dict[Kind, dict[str, Redshifts]]

    @property
    def bins(self) -> int:
        return len(self.tracers.names)


def read_shear_spectra(path: str, settings: Fit, notes: Notes, with_redshifts: bool = True) -> ShearSpectra:
    """Read a SACC file's EE spectra of shear, and any of density that can be used.

    Band powers outside fit.lmin and fit.lmax are left out unchecked, so they may hold anything.
    """
    with reading(path):
        if not is_sacc(path):
            raise InputError(
                f"{path} is neither a store nor a SACC file. Give the folder that radiowl run made, or save "
                "the spectra with the sacc library."
            )
    data = load_sacc(path)
    of_shear, every = (rows_of(path, data, with_density) for with_density in (False, True))
    spectra = _read(path, data, of_shear, settings, notes, with_redshifts)
    if every != of_shear:
        try:
            spectra, of_shear = _read(path, data, every, settings, notes, with_redshifts), every
        except InputError as error:
            notes.warn(f"The spectra of density cannot be used, so there is no combined analysis. {error}")
    warn_of_skipped(path, data, of_shear, notes)
    return spectra


def _read(
    path: str, data: "sacc.Sacc", used: Rows, settings: Fit, notes: Notes, with_redshifts: bool
) -> ShearSpectra:
    rows, present = used.rows, used.tracers(SHEAR)
    if settings.tracers and sorted(settings.tracers) != present:
        raise InputError(f"fit.tracers must name each tracer of shear in {path} once: {', '.join(present)}.")
    tracers = tracer_order(data, present, settings.tracers)
    partners = {kind: tracer_order(data, own).names for kind in PARTNER_KINDS if (own := used.tracers(kind))}
    for kind, own in ({SHEAR: present} | partners).items():
        if len(own) > MAX_BINS:
            what = "shear" if kind.spin else "density"
            raise InputError(
                f"{path} has {len(own)} tracers of {what}, and the limit is {MAX_BINS}. Remove some."
            )
    names = [name for own in (tracers.names, *partners.values()) for name in own]
    top_hats = _top_hat_spans([data.data[row].tags.get("window") for row in rows])
    spans = {row: _span(data.data[row], top_hats) for row in rows}
    wanted = [x for x in rows if not (spans[x][0] < settings.lmin or spans[x][1] > (settings.lmax or np.inf))]
    rows = wanted or rows  # The fit then lists the bands that there are.
    band_powers = [_band_power(path, data.data[row], names, spans[row]) for row in rows]
    covariance = _covariance(path, data, rows)
    estimator = data.metadata.get("estimator", STANDARD) if "radiowl" in data.metadata else STANDARD
    # The export of a user's estimator says whether it measures the IA.
    is_cleaned = bool(
        ESTIMATORS[estimator].has_ia if estimator in ESTIMATORS else data.metadata.get("has_ia", True)
    )
    if is_cleaned:
        notes.warn(
            f"{path} is radiowl's export of {estimator}, which takes the IA out. Read the shear analysis: "
            "the joint one looks for IA in these spectra."
        )
    if "radiowl" not in data.metadata:
        _check_windows(path, band_powers, notes)
    redshifts = _redshifts(path, data, tracers.names, notes) if with_redshifts else []
    if without := [name for name in names[len(present) :] if not hasattr(data.tracers.get(name), "nz")]:
        cure = ", or make it with radiowl export --shear-only" * ("radiowl" in data.metadata)
        raise InputError(f"{path} has no n(z) for {', '.join(without)}. Add them to the file{cure}.")
    of_partners = {
        kind: dict(zip(own, _redshifts(path, data, own, notes), strict=True))
        for kind, own in partners.items()
    }
    return ShearSpectra(tracers, redshifts, band_powers, covariance, is_cleaned, of_partners)


def _top_hat_spans(windows: list[object]) -> dict[tuple[float, float], _Span]:
    """The first and last multipole for each top hat's limits, which sacc defines as range(min, max).

    Bands such as 10 to 19 and 20 to 29 would then skip a multipole each, so they hold both their limits.
    """
    import sacc

    limits = {
        (x.min, x.max)
        for x in windows
        if isinstance(x, sacc.TopHatWindow) and np.isfinite([x.min, x.max]).all()
    }
    starts = {low for low, _ in limits}
    has_both = any(high + 1 in starts for _, high in limits) and not any(high in starts for _, high in limits)
    spans = {(low, high): (math.ceil(low), math.ceil(high) - 1 + has_both) for low, high in limits}
    return {key: x if x[0] <= x[1] else (sum(key) / 2,) * 2 for key, x in spans.items()}


def _span(point: "sacc.DataPoint", top_hats: dict[tuple[float, float], _Span]) -> _Span:
    tags, window = point.tags, point.tags.get("window")
    if tags.get("ell_below"):
        return tags["ell_from"], tags["ell_below"] - 1
    ell = math.nan if tags.get("ell") is None else float(tags["ell"])
    return top_hats.get((getattr(window, "min", ell), getattr(window, "max", ell)), (ell, ell))


def _where(path: str, point: "sacc.DataPoint") -> str:
    ell = point.tags.get("ell")
    return f"{path}: a band power of {' and '.join(point.tracers)}{'' if ell is None else f' at ℓ = {ell:g}'}"


def _band_power(path: str, point: "sacc.DataPoint", names: list[str], span: _Span) -> BandPower:
    where, tags = _where(path, point), point.tags
    if len(point.tracers) != 2 or not 2 <= (tags.get("ell") or 0) <= _HIGHEST_ELL or span[1] > _HIGHEST_ELL:
        raise InputError(f"{where} needs two tracers and an ell from 2 to 10⁶. {_CURE}")
    window = _window(where, tags.get("window"), tags.get("window_ind"), float(tags["ell"]), span)
    if not (np.isfinite(point.value) and np.isfinite(window).all() and np.any(window.weight)):
        raise InputError(f"{where} has no finite value, or an empty window. {_CURE}")
    low, high = sorted(names.index(name) for name in point.tracers)
    return BandPower((low, high), float(point.value), span, window)


def _window(
    where: str, window: "sacc.windows.BaseWindow | None", column: int | None, ell: float, span: _Span
) -> Window:
    from sacc import windows

    if isinstance(window, windows.BandpowerWindow):
        bands = window.weight.shape[1]
        if (column := 0 if column is None and bands == 1 else column) not in range(bands):
            raise InputError(
                f"{where} does not say which of its window's {bands} bands it is. Give each a window_ind "
                "from 0, as sacc's add_ell_cl does."
            )
        return Window(np.asarray(window.values, float), window.weight[:, column])
    if isinstance(window, windows.TopHatWindow):
        multipoles = round(span[1] - span[0]) + 1
        count = min(multipoles, _MOST_SAMPLES)
        samples = span[0] - 0.5 + multipoles * (np.arange(count) + 0.5) / count
        weight = 1 / samples if isinstance(window, windows.LogTopHatWindow) else np.ones(count)
        return Window(samples, weight / weight.sum() * np.isfinite([window.min, window.max]).all())
    if isinstance(window, windows.Window):  # A function of ℓ, in any normalisation.
        samples = np.asarray(window.values, float)
        weight = window.weight * (np.gradient(samples) if len(samples) > 1 else 1)
        return Window(samples, weight / (weight.sum() or 1))
    return Window(np.array([ell]), np.ones(1))


def _check_windows(path: str, band_powers: list[BandPower], notes: Notes) -> None:
    total = float(np.median([x.window.weight.sum() for x in band_powers]))
    if abs(total - 1) > 0.25:
        notes.warn(
            f"{path}: its windows add up to about {total:.3g}, and not to 1. They are used as they are, as "
            "weights of C_ℓ. If they are meant to be averages, divide each by its sum."
        )


def _covariance(path: str, data: "sacc.Sacc", rows: list[int]) -> Real:
    if data.covariance is None:
        raise InputError(
            f"{path} has no covariance, and a fit needs one. Add it with sacc's add_covariance. If the file "
            "had one, it has been cut short: copy it again."
        )
    covariance = np.asarray(data.covariance.keeping_indices(np.array(rows)).dense, float)
    for row, variance in zip(rows, np.diag(covariance), strict=True):
        if not 0 < variance < np.inf:
            raise InputError(
                f"{_where(path, data.data[row])} has a variance of {variance:g}, so the covariance is not "
                f"positive definite. {_CURE}"
            )
    with np.errstate(all="ignore"):
        sigma = np.sqrt(np.diag(covariance))
        correlation = covariance / np.outer(sigma, sigma)
    is_symmetric = np.allclose(correlation, correlation.T, atol=1e-4)  # NaN is not.
    if not (is_symmetric and np.linalg.eigvalsh(correlation)[0] > 1e-12):
        raise InputError(
            f"{path}: the covariance of its EE spectra is not finite, symmetric and positive definite. Look "
            "for band powers that are there twice, and remove them."
        )
    return covariance


def _redshifts(path: str, data: "sacc.Sacc", names: list[str], notes: Notes) -> list[Redshifts]:
    if without := [name for name in names if not hasattr(data.tracers.get(name), "nz")]:
        raise InputError(
            f"{path} has no n(z) for {', '.join(without)}. Give a table for each of {', '.join(names)}, in "
            "that order: --set 'assumed.theory.nz_files=[bin1.txt, bin2.txt]'."
        )
    return [tracer_redshifts(f"{path}, {name}", data.tracers[name], notes) for name in names]
