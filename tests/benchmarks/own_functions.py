"""One mock of `standard` with a user's systematic and a user's estimator, on one core."""

import subprocess
import sys

from .timing import show, spread

#: One bin on 1,000 deg², which holds 3.6 million galaxies at 1 to the arcmin².
SETTINGS = {"theory.bin_edges": [0, 8], "monte_carlo.estimators": ["standard"], "spectra.lmax": 1024}
SKIES = {
    "HEALPix": {"sky.nside": 512, "sky.area_deg2": 1000},
    "flat": {"sky.geometry": "flat", "sky.shape": [276, 276], "sky.cell_arcmin": 6.87, "spectra.lmax": 1000},
}
_MAKER = """
import re, sys
from benchmarks.timing import mock_maker, seconds
from support.user_functions import clipped, offset
survey, _, make = mock_maker({settings}, systematic=offset, estimators={{"clipped": clipped}})
make()
rates = [survey.populations["all"].count.sum() / seconds(make) / 1e6 for _ in range(3)]
print(*rates, int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) / 1e3)
"""


def measure(settings):
    command = [sys.executable, "-W", "ignore", "-c", _MAKER.format(settings=SETTINGS | settings)]
    *rates, peak = map(float, subprocess.check_output(command, text=True).split())
    return rates, peak


def main(folder):
    for name, sky in SKIES.items():
        measure(sky | {"galaxies.density_arcmin2": 0.1})  # Compiling takes memory.
        for density in (4, 16):
            rates, peak = measure(sky | {"galaxies.density_arcmin2": density})
            show(
                f"{name}, {3.6 * density:.0f} million galaxies",
                f"{spread(rates, ' million a second')}, in {peak:.0f} MB",
            )
