"""Read and check all of a suite's input, before any simulation."""

import numpy as np
from dask.delayed import Delayed

from radiowl.sky.geometry import Geometry, nested_keys

from ..settings.config import Config, require_config
from .catalogue.real_catalogue import RealCatalogue
from .observation import Compute, Observation
from .preflight import NarrowBandsError, check_bands
from .simulated.mocks import Simulation


def kind_of(config: Config) -> type[Observation]:
    """The one place that tells a simulation from a catalogue."""
    require_config(config)
    return Simulation if config.catalogue is None else RealCatalogue


def prepare(config: Config, compute: Compute = Delayed.compute) -> Observation:
    """Read and check a suite's input. `compute` runs any graphs that read it."""
    observation = kind_of(config).read(config, compute)
    survey = observation.survey
    is_doubtful = _is_patchy(survey.geometry) or (config.partners and not survey.partners.are_as_radio)
    if config.spectra.has_default_bands and is_doubtful:
        return with_bands_that_decouple(observation, compute)
    return observation


def with_bands_that_decouple(observation: Observation, compute: Compute) -> Observation:
    """If the default bands are too narrow for its footprint, read the input again with wider ones."""
    config = observation.survey.config
    if not (config.spectra.has_default_bands and config.monte_carlo.realisations):
        return observation
    samples = {observation.survey.sample_of(name) for name in config.estimators}
    while all(observation.survey.populations[x].count.any(axis=1).all() for x in samples):
        try:
            check_bands(observation.survey)
            break
        except NarrowBandsError as error:
            if error.width is None:
                break
            observation = type(observation).read(config.with_band_width(error.width), compute)
    return observation


def _is_patchy(geometry: Geometry) -> bool:
    """Whether the footprint may be too small for its bands. This is quick, where the mode coupling is not."""
    side = 2 * np.pi / np.diff(geometry.edges).min() / geometry.cell_area**0.5
    level = max(int(np.ceil(np.log2(side))), 0)
    return bool(len(geometry.pixel) < 0.5 * 4**level * len(np.unique(nested_keys(geometry) >> 2 * level)))
