"""The first run, its time left and the report, beside those of the last release."""

import itertools
import os
import re
import shutil
import subprocess
import sys
import time

import numpy as np

from support.suites import COMMAND

from .release import RELEASE, unpack
from .timing import seconds, show, spread

FEW = ("--set", "monte_carlo.mocks=2", "--set", "monte_carlo.realisations=2")
#: A log has a line every 15 s. This gives one for each batch.
_EVERY_BATCH = """
from radiowl.workflow.cli import main
from radiowl.workflow.control import progress
progress._LOG_SECONDS = 0
main()
"""


def time_left(folder, cache):
    """What a run says that it has left over what it had, from a tenth of its realisations on."""
    command = [sys.executable, "-c", _EVERY_BATCH, "run", "quickstart", "-o", f"{cache}.zarr"]
    env = os.environ | {"NUMBA_CACHE_DIR": str(cache)}
    with subprocess.Popen(
        command, cwd=folder, env=env, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE
    ) as run:
        lines = [(time.monotonic(), line.decode()) for line in run.stderr]
    end, said = time.monotonic(), []
    total = sum(
        {line.split(":")[0]: int(x[1]) for _, line in lines if (x := re.search(r"/(\d+),", line))}.values()
    )
    for moment, line in lines:
        if x := re.match(r"mocks and noise: (\d+)/\d+, 0:(\d+):(\d+) left", line):
            said.append((int(x[1]), (60 * int(x[2]) + int(x[3])) / (end - moment)))
    ratios = [ratio for done, ratio in said if done >= total / 10]
    return f"{ratios[0]:.2f}, then {min(ratios):.2f} to {max(ratios):.2f}"


def main(folder):
    (release := folder / "release").mkdir()
    unpack(RELEASE, release)
    sides, numbers = ({}, {"PYTHONPATH": str(release)}), itertools.count()

    def timed(side, *words, cache=None):
        shutil.rmtree(folder / "quickstart.zarr", ignore_errors=True)
        env = os.environ | side | {"NUMBA_CACHE_DIR": str(folder / (cache or f"empty-{next(numbers)}"))}
        return seconds(
            subprocess.run, [*COMMAND, *words], cwd=folder, env=env, capture_output=True, check=True
        )

    def compare(label, repeats, *words, cache=None):
        now, before = np.transpose([[timed(x, *words, cache=cache) for x in sides] for _ in range(repeats)])
        show(label, f"{spread(now, ' s')} against {spread(before, ' s')}: {spread(now / before)} of the time")

    timed(sides[1], "run", "quickstart", "-o", "old.zarr", cache="kept")  # It cannot read today's stores.
    timed(sides[0], "run", "quickstart", "-o", "new.zarr", *FEW, cache="kept")
    compare("radiowl --help", 5, "--help")
    compare("quickstart of two mocks, with nothing compiled", 2, "run", "quickstart", *FEW)
    compare("report of quickstart", 3, "report", "old.zarr", cache="kept")
    for number in range(3):
        said = time_left(folder, folder / f"cold-{number}")
        show("time left as said, over the truth, with nothing compiled", said)
