"""Read and check all of a suite's input, before any simulation."""

from dask.delayed import Delayed

from ..settings.config import Config, require_config
from .catalogue.real_catalogue import RealCatalogue
from .observation import Compute, Observation
from .simulated.mocks import Simulation


def kind_of(config: Config) -> type[Observation]:
    """The one place that tells a simulation from a catalogue."""
    require_config(config)
    return Simulation if config.catalogue is None else RealCatalogue


def prepare(config: Config, compute: Compute = Delayed.compute) -> Observation:
    """`compute` runs any graphs that read the input."""
    return kind_of(config).read(config, compute)
