"""What leakage of Stokes I into Q and U would do to a survey, as a store and a forecast hold it."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from radiowl.arrays import Real


class Leakage(NamedTuple):
    estimators: list[str]
    #: For a `LEAKAGE` that is the same everywhere: (estimator, bin).
    false_shear: Real
    #: Of one component of the signal in a cell, for each bin.
    signal_rms: Real

    def dataset(self) -> xr.Dataset:
        return xr.Dataset(
            {"false_shear": (("estimator", "bin"), self.false_shear), "signal_rms": ("bin", self.signal_rms)},
            {"estimator": np.array(self.estimators, object), "bin": np.arange(len(self.signal_rms)) + 1},
        )


def leakage_group(leakage: Leakage | None) -> dict[str, xr.Dataset]:
    return {"leakage": leakage.dataset()} if leakage else {}
