"""One mock's time and peak memory, against those of the last release. It needs the repository's history."""

import json
import os
import subprocess
import sys
from pathlib import Path

from .timing import show

RELEASE, ROOT = "410ebc6", Path(__file__).parents[2]
ONE_BIN = {"theory.bin_edges": [0, 8], "monte_carlo.iterate": []}
CASES = {
    "paper": {},
    "full sky, nside 1024": {"sky.area_deg2": 41253},
    "one bin, standard": ONE_BIN | {"monte_carlo.estimators": ["standard"]},
    "one bin, cbb": ONE_BIN | {"monte_carlo.estimators": ["cbb"]},
    "flat": {"sky.geometry": "flat", "sky.shape": [1003, 1003], "sky.cell_arcmin": 3.435},
    "nside 64": {
        "sky.nside": 64,
        "spectra.lmax": 128,
        "spectra.band_width": 32,
        "galaxies.density_arcmin2": 0.016,
    },
}
_MEASURE = """
import json, resource, sys
from benchmarks.timing import mock_maker, seconds
make = mock_maker(json.loads(sys.argv[1]))[2]
times = [seconds(make)]
while len(times) < (2 if times[-1] > 20 else 4 if times[-1] > 0.5 else 20):
    times.append(seconds(make))
print(min(times), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20)
"""


def measure(tree, settings):
    """The least time of a few mocks, in a process of its own."""
    env = os.environ | {"PYTHONPATH": str(tree)} if tree != ROOT else os.environ
    command = [sys.executable, "-c", _MEASURE, json.dumps(settings)]
    return map(float, subprocess.check_output(command, cwd=tree / "tests", env=env, text=True).split())


def main(folder):
    archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    (folder / "workflow").rename(folder / "radiowl/workflow")
    list(measure(folder, CASES["nside 64"]))  # It compiles once.
    cases = dict(CASES)
    if data := os.environ.get("RADIOWL_REFERENCE_DATA"):
        sky = {"nside": 512, "area_deg2": None, "mask": f"{data}/namaster/sel_quaia.fits"}
        cases["Quaia, nside 512"] = {"sky": sky, "spectra.lmax": 1024, "galaxies.density_arcmin2": 1.0}
    for label, settings in cases.items():
        (before, old_peak), (now, peak) = measure(folder, settings), measure(ROOT, settings)
        show(
            label,
            f"{now:.3g} s against {before:.3g} s: {before / now:.2f}×, in {peak / old_peak:.2f}× "
            f"{old_peak:.2f} GB",
        )
