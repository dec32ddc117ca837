"""One mock's time and peak memory, against those of the last release. It needs the repository's history."""

import json
import os
import subprocess
import sys
from pathlib import Path
from subprocess import PIPE

import numpy as np

from .timing import show, spread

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
_MAKER = """
import json, resource, sys
from benchmarks.timing import mock_maker, seconds
make = mock_maker(json.loads(sys.argv[1]))[2]
for _ in sys.stdin:
    print(seconds(make), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20, flush=True)
"""


def maker(tree, settings):
    """A process that makes a mock for each line that it is sent."""
    env = os.environ | {"PYTHONPATH": str(tree)} if tree != ROOT else os.environ
    command = [sys.executable, "-W", "ignore", "-c", _MAKER, json.dumps(settings)]
    return subprocess.Popen(command, cwd=tree / "tests", env=env, text=True, stdin=PIPE, stdout=PIPE)


def one_mock(process):
    """Its seconds, and the peak memory so far in GB."""
    print(file=process.stdin, flush=True)
    return [float(word) for word in process.stdout.readline().split()]


def main(folder):
    archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    (folder / "workflow").rename(folder / "radiowl/workflow")
    cases = dict(CASES)
    if data := os.environ.get("RADIOWL_REFERENCE_DATA"):
        sky = {"nside": 512, "area_deg2": None, "mask": f"{data}/namaster/sel_quaia.fits"}
        cases["Quaia, nside 512"] = {"sky": sky, "spectra.lmax": 1024, "galaxies.density_arcmin2": 1.0}
    for tree in (folder, ROOT):  # Compiling takes memory, so it has processes of its own.
        for label in ("nside 64", "flat"):
            with maker(tree, CASES[label] | ({"sky.shape": [64, 64]} if label == "flat" else {})) as process:
                one_mock(process)
    for label, settings in cases.items():
        # They take turns, since the machine's speed drifts. The first mock of each also sets things up.
        with maker(folder, settings) as old, maker(ROOT, settings) as new:
            first = [one_mock(old), one_mock(new)]
            repeats = int(np.clip(25 / first[0][0], 2, 9))
            (before, now), (old_peak, peak) = np.transpose(
                [[one_mock(old), one_mock(new)] for _ in range(repeats)]
            )
        show(
            label,
            f"{np.median(now):.3g} s against {np.median(before):.3g} s: {spread(before / now, '×')}, in "
            f"{peak[-1] / old_peak[-1]:.2f}× {old_peak[-1]:.2f} GB",
        )
