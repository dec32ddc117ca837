"""Separate cosmic shear from intrinsic alignment with radio polarisation.

This package is the science: NumPy in, NumPy out. `radiowl.workflow` runs it on whole surveys.
Only the names in `__all__`, here and in `radiowl.analytic`, are public.
"""

from importlib import import_module
from pkgutil import extend_path
from typing import TYPE_CHECKING, Any

from .lazy import import_name

# In a checkout, radiowl.workflow lives in another directory.
__path__ = extend_path(__path__, __name__)

if TYPE_CHECKING:
    from . import analytic
    from .errors import InputError, RadiowlWarning
    from .estimators.formulas import Estimate
    from .estimators.on_arrays import estimate
    from .statistics.power import BandPowers, bandpowers

__all__ = ["BandPowers", "Estimate", "InputError", "RadiowlWarning", "analytic", "bandpowers", "estimate"]

_HOMES = {
    "BandPowers": "statistics.power",
    "Estimate": "estimators.formulas",
    "InputError": "errors",
    "RadiowlWarning": "errors",
    "analytic": "analytic",
    "bandpowers": "statistics.power",
    "estimate": "estimators.on_arrays",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("radiowl")
    return import_name(__name__, name, _HOMES)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
