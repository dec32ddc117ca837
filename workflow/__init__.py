"""Run radiowl on whole surveys: configuration, lazy graphs, the controller and the store.

Only the names in `__all__`, here and in `radiowl.workflow.plots`, are public.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import plots
    from .config import Config
    from .controller import run
    from .errors import RunError
    from .loading import load_config
    from .maps import estimate
    from .opening import open_suite
    from .powers import spectra
    from .sky import simulate

__all__ = [
    "Config",
    "RunError",
    "estimate",
    "load_config",
    "open_suite",
    "plots",
    "run",
    "simulate",
    "spectra",
]

_HOMES = {
    "Config": "config",
    "RunError": "errors",
    "estimate": "maps",
    "load_config": "loading",
    "open_suite": "opening",
    "run": "controller",
    "simulate": "sky",
    "spectra": "powers",
}


def __getattr__(name: str) -> Any:
    """Import on first use, so that the command line starts at once."""
    if name == "plots":
        return import_module(".plots", __name__)
    if name in _HOMES:
        return getattr(import_module(f".{_HOMES[name]}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
