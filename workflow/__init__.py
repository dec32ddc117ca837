"""Run radiowl on whole surveys: configuration, lazy graphs, the controller and the store.

Only the names in `__all__`, here and in `radiowl.workflow.plots`, are public. So is
`CobayaLikelihood`, which needs the cobaya extra.
"""

from typing import TYPE_CHECKING, Any

from radiowl.lazy import import_name

if TYPE_CHECKING:
    from . import plots
    from .control.controller import run
    from .failures import RunError
    from .inference.fit import fit
    from .inference.forecast import forecast
    from .inference.likelihood import Likelihood
    from .settings.config import Config
    from .settings.loading import load_config
    from .stages.estimate import estimate
    from .stages.mass_maps import mass_map
    from .stages.simulate import simulate
    from .stages.source_table import sources
    from .stages.spectra import spectra
    from .storage.opening import open_suite
    from .subsets.nulls import null_tests
    from .subsets.stacks import stack

__all__ = [
    "Config",
    "Likelihood",
    "RunError",
    "estimate",
    "fit",
    "forecast",
    "load_config",
    "mass_map",
    "null_tests",
    "open_suite",
    "plots",
    "run",
    "simulate",
    "sources",
    "spectra",
    "stack",
]

_HOMES = {
    "Config": "settings.config",
    "CobayaLikelihood": "inference.for_cobaya",
    "Likelihood": "inference.likelihood",
    "RunError": "failures",
    "fit": "inference.fit",
    "forecast": "inference.forecast",
    "estimate": "stages.estimate",
    "load_config": "settings.loading",
    "mass_map": "stages.mass_maps",
    "null_tests": "subsets.nulls",
    "open_suite": "storage.opening",
    "plots": "plots",
    "run": "control.controller",
    "simulate": "stages.simulate",
    "sources": "stages.source_table",
    "spectra": "stages.spectra",
    "stack": "subsets.stacks",
}


def __getattr__(name: str) -> Any:
    return import_name(__name__, name, _HOMES)


def __dir__() -> list[str]:
    return list(__all__)
