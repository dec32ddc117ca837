"""One mock's time and peak memory, against those of the last release. It needs Linux, and the git history."""

import json
import os
import subprocess
import sys
from pathlib import Path
from subprocess import PIPE

import numpy as np

from .timing import show, spread

RELEASE, ROOT = "e681f2e", Path(__file__).parents[2]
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
#: For these, a mock with any twins and a realisation of the noise are timed together.
SUITES = ("paper", "ska1-discs")
#: It runs in the release too, whose ensembles had another name.
_MAKER = """
import json, os, re, sys, time
from benchmarks.timing import *
try:
    from radiowl.workflow.execution.ensembles import Ensembles
except ImportError:
    from radiowl.workflow.execution.suites import Suites as Ensembles
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
if isinstance(settings := json.loads(sys.argv[1]), dict):
    make = mock_maker(settings)[2]
else:
    reuse_freed_memory()
    survey, ensembles = (prepared := prepare(load_config(settings))).survey, Ensembles(prepared)
    check_survey(survey, prepared.notes)
    mocks = ensembles.observed(gaussian_fields(prepared.theory.compute(survey.lmax)), None)
    make = lambda: [realise(survey, x, np.arange(1)) for x in (mocks, *ensembles.zero_signal())]
make()
print(flush=True)
input()
while True:
    start = time.process_time()
    make()
    # ru_maxrss would start from the parent's.
    peak = re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]
    print(time.process_time() - start, int(peak) / 2**20, flush=True)
"""


def maker(tree, settings):
    """A process that makes one mock, waits for a line, and then makes mocks until it is stopped."""
    env = os.environ | {"PYTHONPATH": str(tree)} if tree != ROOT else os.environ
    command = [sys.executable, "-W", "ignore", "-c", _MAKER, json.dumps(settings)]
    return subprocess.Popen(command, cwd=tree / "tests", env=env, text=True, stdin=PIPE, stdout=PIPE)


def side_by_side(release, settings, least_seconds=15):
    """Each side's rows of processor seconds and peak GB.

    They share one core at the same time, so a host whose speed drifts slows both alike.
    """
    with maker(release, settings) as old, maker(ROOT, settings) as new:
        try:
            for process in (old, new):
                assert process.stdout.readline()
            for process in (old, new):
                print(file=process.stdin, flush=True)
            before = [old.stdout.readline().split()]
            while sum(float(row[0]) for row in before) < least_seconds:
                before.append(old.stdout.readline().split())
            now = [new.stdout.readline()]
        finally:
            old.kill()
            new.kill()
        return np.array(before, float), np.array([x.split() for x in now + new.stdout.readlines()], float)


def unpack(commit, folder):
    """So that it is imported where PYTHONPATH names this folder."""
    archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    (folder / "workflow").rename(folder / "radiowl/workflow")


def main(folder):
    unpack(RELEASE, folder)
    cases = {f"{name}: a mock and a realisation of the noise": name for name in SUITES} | CASES
    if data := os.environ.get("RADIOWL_REFERENCE_DATA"):
        sky = {"nside": 512, "area_deg2": None, "mask": f"{data}/namaster/sel_quaia.fits"}
        cases["Quaia, nside 512"] = {"sky": sky, "spectra.lmax": 1024, "galaxies.density_arcmin2": 1.0}
    for small in (CASES["nside 64"], CASES["flat"] | {"sky.shape": [64, 64]}):
        side_by_side(folder, small, 0)  # Compiling takes memory, so it has processes of its own.
    for label, settings in cases.items():
        least_seconds = 30 if settings in SUITES else 15
        (before, old_peak), (now, peak) = (rows.T for rows in side_by_side(folder, settings, least_seconds))
        show(
            label,
            f"{spread(now, ' s')} against {spread(before, ' s')}: {before.mean() / now.mean():.2f}×, in "
            f"{peak[-1] / old_peak[-1]:.2f}× {old_peak[-1]:.2f} GB",
        )
