"""Parameter errors and shifts for a suite, or for a grid of suites, with no realisations."""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product

import numpy as np
import xarray as xr
from dask.system import CPU_COUNT
from threadpoolctl import threadpool_limits

from radiowl.arrays import Real
from radiowl.errors import InputError
from radiowl.estimators.formulas import ESTIMATORS, with_angles
from radiowl.faraday.measuring import UNKNOWN
from radiowl.faraday.moved_power import MovedPower
from radiowl.statistics.power import band_centres
from radiowl.teams import Team
from radiowl.theory.field_table import PARTNER_KINDS, SHEAR

from ..notes import Notes
from ..readers.maps.footprint import cells_for
from ..readers.partner_models import partner_model, partner_redshifts
from ..readers.theory_files import read_theory
from ..settings.analysis_sections import Fit
from ..settings.config import Config, require_config
from ..settings.exclusions import overruled_by
from ..settings.loading import checked_overrides, with_overrides
from ..settings.partner_sections import FOOTPRINT_KEYS
from ..settings.theory_sections import COSMOLOGY_KEYS
from ..surveys.galaxy_settings import galaxies_by_bin
from ..surveys.simulated.drawn_counts import SimulatedCounts
from ..surveys.simulated.simulated_galaxies import SimulatedGalaxies, warn_of_hidden_bias
from ..variables import CONSTRAINTS, Variable, described, unit_of_setting
from .analyses import Analysis, analyses_of, signal_to_noise, signal_to_noise_by_kind
from .expected import ExpectedFootprint, expected_spectra
from .nuisances import Templates, check_nuisances, marginalised, taken_as_known, templates_at
from .parameters import PARAMETERS
from .solving import (
    Solution,
    fixed_names,
    linear_fit,
    only_free,
    results_dataset,
    unconstrained,
    warn_of_degeneracies,
    warn_of_idle_assumptions,
    with_pair_ratios,
)
from .spectra_model import Model, assumed_theory, check_bins, on_nodes

_LONGEST_SECONDS = 3600
#: Rough costs, in seconds: of one point for each bin, and of one cosmology with each transfer function.
_BIN_SECONDS, _COSMOLOGY_SECONDS = 0.15, {"eisenstein_hu": 0.05, "camb": 3.0}
#: The same for a bin whose galaxies must be drawn.
_DRAWN_BIN_SECONDS = 2.0
#: Each draws one bin's galaxies, in about 200 MB.
_MOST_THREADS = 5
#: These name the result's own dimensions.
_FIXED_KEYS = ("monte_carlo.estimators", "fit.parameters", "fit.ia_parameters")
#: Keys that only a run has a use for.
_RUN_KEYS = (
    "name",
    "seed",
    "chunks.",
    "monte_carlo.mocks",
    "monte_carlo.realisations",
    "monte_carlo.precision",
    "monte_carlo.tolerance",
    "monte_carlo.max_iterations",
    "monte_carlo.keep_maps",
)


def forecast(config: Config, vary: Mapping[str, Sequence[object]] | None = None) -> xr.Dataset:
    """Predict each estimator's errors and biases on the cosmological parameters, with no simulation.

    The prediction is to first order in the signal, and for Gaussian fields.

    Args:
        config: The suite, from `load_config`. Its section [fit] says which parameters are free.
        vary: Values to try for any settings, such as `{"galaxies.polarised_fraction": [0.1, 0.2]}`. The
            result gains one dimension for each setting.

    Returns:
        A Dataset with these variables.

        - `value`, `error` and `shift`, over (estimator, analysis, parameter). `shift` is the expected best
          fit minus the `truth`. The analysis "shear" fits the shear spectra with no intrinsic alignment in
          the model. The analysis "joint" fits all spectra, with the alignment free. With [optical] or
          [lenses] there are three more: "partners" fits those surveys by themselves, "cross" adds their pairs
          with the radio survey, and "combined" fits every pair.
        - `covariance` of the parameters.
        - `budget`: the error if one `source` of uncertainty were known.
        - `signal_to_noise`, over (estimator, field). With partners, also `pair_signal_to_noise`, for each
          `kind` of pair.
        - `noise`: the EE noise power over (estimator, pair, band), unless the bands or bins are varied.
        - With [radio], `false_shear`: what a Stokes I leakage of 0.1% would give, beside `signal_rms`.
        - With a Faraday screen or `derotation.measure`: the rms `turn_left_deg`, the best `turn_window_deg`,
          and `turn_ee` and `turn_bb`, the power that this turn adds to each band of the shear, over its true
          E modes.

    Example:
        >>> from radiowl.workflow import forecast, load_config
        >>> results = forecast(load_config("ska1"), {"galaxies.angle_error_deg": [10, 20]})
        >>> error = results["error"].sel(estimator="hybrid_linear", analysis="joint", parameter="S8")
        >>> bool(error[0] < error[1])  # Better angles give a smaller error.
        True
    """
    require_config(config)
    axes = _axes(vary or {})
    _check_size(config, axes)
    configs = (
        [with_overrides(config, dict(zip(axes, point, strict=True))) for point in product(*axes.values())]
        if axes
        else [config]
    )
    for one in configs:
        _check_suite(one)
    for key in axes:
        if all(overruling := [overruled_by(one, key) for one in configs]):
            raise InputError(f"{key} has no effect beside {overruling[0]}. Vary that, or remove it.")
    forecaster = _Forecaster()
    with threadpool_limits(1), Team(min(CPU_COUNT, _MOST_THREADS)).working():
        points = [forecaster.forecast(one) for one in configs]
    # What holds at every point.
    said = {
        key: [x for x in points[0].attrs[key] if all(x in p.attrs[key] for p in points)]
        for key in ("known", "fixed")
    }
    results = only_free(_on_grid(points, axes))
    for key in (key for key in axes if results.sizes[key] > 1 and _is_idle(results, key)):
        forecaster.notes.warn(
            f"{key} has no effect on this forecast: every one of its values gives the same result. If it "
            "matters only to mocks, use radiowl run."
        )
    varied = {key: Variable(f"setting {key}", units=unit_of_setting(key)) for key in axes}
    return described(results, CONSTRAINTS | varied).assign_attrs(
        said, name=config.name, warnings=list(forecaster.notes)
    )


def _is_idle(results: xr.Dataset, key: str) -> bool:
    first = results.isel({key: 0}, drop=True)
    return all(
        np.allclose(*xr.broadcast(values, first[name]), rtol=1e-9, atol=0, equal_nan=True)
        for name, values in results.data_vars.items()
    )


def _axes(vary: Mapping[str, Sequence[object]]) -> dict[str, list[object]]:
    axes = {}
    for written, values in vary.items():
        (key,) = checked_overrides({written: None})
        listed = (
            []
            if isinstance(values, str) or not np.iterable(values)
            else [x.tolist() if hasattr(x, "tolist") else x for x in values]
        )
        if not listed or len(set(map(str, listed))) < len(listed):
            raise InputError(f"{key} needs a list of different values to be varied over.")
        if key in _FIXED_KEYS:
            raise InputError(
                f"{key} cannot be varied. List all that you want in it, or make one forecast for each."
            )
        if key.startswith("fields."):
            raise InputError(
                f"{key} has no effect on a forecast, whose fields are Gaussian. Vary another key."
            )
        if key.startswith(_RUN_KEYS):
            raise InputError(f"{key} has no effect on a forecast, which makes no mocks. Vary another key.")
        axes[key] = listed
    return axes


def _check_size(config: Config, axes: dict[str, list[object]]) -> None:
    def distinct(*prefixes: str) -> int:
        return math.prod(len(values) for key, values in axes.items() if key.startswith(prefixes))

    theory, points = config.theory, distinct("")
    bins = len(theory.nz_files or theory.bin_edges[1:])
    cosmologies = distinct(
        *(f"{section}.{key}" for section in ("theory", "assumed.theory") for key in COSMOLOGY_KEYS)
    )
    nsides = [x for x in axes.get("sky.nside", []) if isinstance(x, int)] or [config.sky.nside]
    nside = max(nsides) if config.sky.geometry == "healpix" else 512
    seconds = (
        points * bins * (_DRAWN_BIN_SECONDS if config.needs_drawn_galaxies else _BIN_SECONDS)
        + cosmologies * (1 + 2 * len(config.fit.parameters)) * _COSMOLOGY_SECONDS[theory.transfer]
        + distinct("sky.", "spectra.") * 4 * (nside / 1024) ** 3
    )
    if seconds > _LONGEST_SECONDS and axes:
        raise InputError(
            f"This sweep of {points:,} points would take about {seconds / 3600:.1f} hours, and the limit is "
            "one. Vary fewer keys or values at a time."
        )


def _check_suite(config: Config) -> None:
    for record in config.user_functions or []:
        raise InputError(
            f"forecast cannot predict the {record}, since it has no formula for a function of your own. "
            "Measure it with run and fit. To forecast the rest, set user_functions to none."
        )
    if config.catalogue:
        raise InputError("A catalogue has no forecast. Run it, and then use radiowl fit on its store.")
    if config.theory.spectra_file:
        raise InputError(
            "A forecast needs a model, and theory.spectra_file is a table. Remove it, and describe the n(z)."
        )


class _Forecaster:
    """Keeps what the points of a sweep have in common."""

    def __init__(self) -> None:
        self.notes = Notes()
        self._footprints: dict[str, ExpectedFootprint] = {}
        self._models: dict[str, tuple[Model, Model]] = {}
        self._latest_templates: tuple[Model, Fit, Templates] | None = None

    def _footprint(self, config: Config) -> ExpectedFootprint:
        key = config.model_dump_json(include={"sky", "spectra"}) + str(
            [(x.section, x.model_dump(include=set(FOOTPRINT_KEYS))) for x in config.partners]
        )
        if key not in self._footprints:
            self._footprints[key] = ExpectedFootprint.of(config, self.notes)
        return self._footprints[key]

    def _true_and_assumed(self, config: Config, lmax: int) -> tuple[Model, Model]:
        sections = [config.theory, config.assumed.theory, *config.partners]
        not_of_theory = {"density_arcmin2", "sigma_e", *FOOTPRINT_KEYS}
        key = f"{lmax} {[x.model_dump_json(exclude=not_of_theory) for x in sections]}"
        if key not in self._models:
            partners = partner_model(config, partner_redshifts(config, self.notes))
            truth = replace(read_theory(config.theory, self.notes), partners=partners)
            assumed, model = assumed_theory(config, truth, self.notes), Model(truth, lmax)
            check_bins(assumed, truth.bins)
            self._models[key] = model, model if assumed is truth else Model(assumed, lmax)
        return self._models[key]

    def _templates(self, truth: Model, assumed: Model, settings: Fit) -> Templates:
        if not self._latest_templates or self._latest_templates[:2] != (assumed, settings):
            about = {name: assumed.start_near(truth)[name] for name in settings.joint_parameters}
            self._latest_templates = assumed, settings, templates_at(assumed, settings, about)
        return self._latest_templates[2]

    def forecast(self, config: Config) -> xr.Dataset:
        footprint, settings = self._footprint(config), config.fit
        truth, assumed = self._true_and_assumed(config, footprint.lmax)
        has_polarisation = bool(with_angles(config.monte_carlo.estimators))
        check_nuisances(assumed, settings, has_polarisation, self.notes, truth)
        galaxies = SimulatedGalaxies.of(config, truth.theory, footprint.lmax)
        galaxies = self._with_counts(config, footprint, galaxies)
        spectra = truth.spectra({})
        left, fields = galaxies.turn_left, truth.theory.fields
        moved = MovedPower(left, footprint.coupling, spectra, fields, on_nodes) if left else None
        expected = [
            expected_spectra(config, x, footprint, galaxies, spectra, moved)
            for x in config.monte_carlo.estimators
        ]
        templates, about = self._templates(truth, assumed, settings), assumed.start_near(truth)
        measurements = [
            x.measurement.on_linear_scales(settings.k_max * assumed.lens_distances()) for x in expected
        ]
        names = analyses_of(measurements[0], settings, self.notes)
        analyses = [Analysis(x, name, settings) for x in measurements for name in names]
        solutions = [linear_fit(marginalised(x, templates), assumed, settings, about) for x in analyses]
        shifts = [x.value - truth.true_values(x.analysis.free) for x in solutions]
        if config.fields.kind != "gaussian":
            self.notes.warn(
                "A forecast's errors are Gaussian, whatever fields.kind is. For the wider ones of "
                f'"{config.fields.kind}", '
                "use radiowl run and then radiowl fit."
            )
        warn_of_hidden_bias(config, self.notes)
        warn_of_idle_assumptions(config, assumed, self.notes)
        warn_of_degeneracies(solutions, self.notes)
        self._warn_of_large_shifts(solutions, shifts)
        noise = np.array(
            [
                np.where(
                    (x.measurement.has_ia | fields.pairs_among(SHEAR, *PARTNER_KINDS))[:, None],
                    x.noise,
                    np.nan,
                )
                for x in expected
            ]
        )
        pairs, ell = fields.pair_labels, band_centres(footprint.geometry.edges)
        results = (
            results_dataset(solutions, settings, truth, shift=shifts)
            .assign(
                signal_to_noise=(
                    ("estimator", "field"),
                    [signal_to_noise(x.measurement, spectra, settings) for x in expected],
                ),
                noise=(("estimator", "pair", "band"), noise),
            )
            .assign_coords(field=["shear", "ia"], pair=pairs, ell=("band", ell))
            .assign_attrs(
                known=taken_as_known(settings, fields, has_polarisation),
                fixed=fixed_names(assumed, settings),
            )
        )
        results = with_pair_ratios(
            results,
            [signal_to_noise_by_kind(x, spectra, settings) for x in measurements if fields.has_partners],
        )
        if left:
            ee, bb = np.stack([x.turn_shares for x in expected], axis=1)
            results = results.assign(
                turn_left_deg=math.degrees(min(left.rms, UNKNOWN)),
                turn_window_deg=math.degrees(left.window or 0),
                turn_ee=(("estimator", "band"), ee),
                turn_bb=(("estimator", "band"), bb),
            )
        leakage = galaxies.leakage()
        return results.assign(leakage.dataset().data_vars) if leakage else results

    def _with_counts(
        self, config: Config, footprint: ExpectedFootprint, galaxies: SimulatedGalaxies
    ) -> SimulatedGalaxies:
        """Check the counts, and take the polarised fractions from them, since fixed counts are rounded."""
        names, settings = (
            config.monte_carlo.estimators,
            galaxies_by_bin(config, len(galaxies.truth)),
        )
        angles, everything = np.transpose([footprint.mean_counts(part) for part in settings])
        if not (angles if with_angles(names) else everything).all():
            raise InputError(f"A bin has no galaxies with an angle. {SimulatedCounts.cure_for_empty_bin}.")
        galaxies = replace(galaxies, shares_with_angle=list(angles / everything))
        galaxies = galaxies.in_cells(config, footprint.geometry, angles, self.notes)
        for name in names:
            beta = ESTIMATORS[name].inverted_beta
            if beta and (effective := np.min(angles * np.square(list(map(beta, galaxies.assumed))))) < 50:
                self.notes.warn(
                    f"The forecast of {name} is that of its linear form, which does not hold in cells this "
                    f"sparse. Check it with radiowl run, or use {cells_for(config, effective, 50)}."
                )
        return galaxies

    def _warn_of_large_shifts(self, solutions: list[Solution], shifts: list[Real]) -> None:
        for solution, shift in zip(solutions, shifts, strict=True):
            names = solution.analysis.free
            if any(
                abs(x) > 0.15 * PARAMETERS[name].useless
                for name, x in zip(names, shift, strict=True)
                if name not in unconstrained(solution)
            ):
                self.notes.warn(
                    f"The shifts of {solution.analysis} are too large for a linear forecast to give their "
                    "size. radiowl fit does, on a run's store."
                )


def _on_grid(points: list[xr.Dataset], axes: dict[str, list[object]]) -> xr.Dataset:
    if not all(x["pair"].equals(points[0]["pair"]) and x["ell"].equals(points[0]["ell"]) for x in points):
        points = [x.drop_dims(["pair", "band"]) for x in points]
    if not all("bin" in x.dims and x.sizes["bin"] == points[0].sizes["bin"] for x in points):
        points = [x.drop_dims("bin", errors="ignore") for x in points]
    if turned := next((x for x in points if "turn_left_deg" in x), None):  # Other points may have no turn.
        nothing = 0 * turned[[name for name in turned.data_vars if str(name).startswith("turn_")]]
        points = [x if "turn_left_deg" in x else x.assign(nothing.data_vars) for x in points]
    for key, values in reversed(axes.items()):
        kinds = {float if type(x) is int else type(x) for x in values}
        labels = (
            values
            if kinds in ({float}, {str})
            else [x if isinstance(x, str) else json.dumps(x, default=str) for x in values]
        )
        groups = [points[start : start + len(values)] for start in range(0, len(points), len(values))]
        points = [
            xr.concat(group, key, data_vars="all", join="outer").assign_coords({key: labels})
            for group in groups
        ]
    return points[0]
