"""The likelihood at a new cosmology, and a forecast, beside those of the last release."""

import os
import subprocess
import sys

import numpy as np

from support.suites import COMMAND

from .release import RELEASE, unpack
from .timing import seconds, show, spread

_CALLS = """
import time
from radiowl.workflow import Likelihood, open_suite
like = Likelihood(open_suite("mocks.zarr"), "optimal")
like()
start = time.perf_counter()
for step in range(1, 31):
    like(omega_m=0.25 + step / 1000, S8=0.75)
print((time.perf_counter() - start) / 30)
"""
#: The likelihood's cost depends on the bins and the bands, and not on the area.
_FEW = ("sky.area_deg2=300", "monte_carlo.mocks=8", "monte_carlo.realisations=8", "monte_carlo.iterate=[]")


def main(folder):
    (release := folder / "release").mkdir()
    unpack(RELEASE, release)
    sides = {"now": os.environ, "before": os.environ | {"PYTHONPATH": str(release)}}

    def call(side, *command):
        done = subprocess.run(command, cwd=folder, env=sides[side], capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    # The release writes the store, since it does not know today's settings.
    few = (x for key in _FEW for x in ("--set", key))
    call("before", *COMMAND, "run", "ska-mid", "-o", "mocks.zarr", *few)
    now, before = np.transpose(
        [[float(call(x, sys.executable, "-c", _CALLS)) for x in sides] for _ in range(3)]
    )
    show(
        "Likelihood of ska-mid",
        f"{spread(1e3 * now, ' ms')} against {spread(1e3 * before, ' ms')}: {np.median(before / now):.1f}× "
        "as fast",
    )
    cases = ("before", "ska-mid"), ("now", "ska-mid"), ("now", "ska1-discs")
    rounds = [[seconds(call, side, *COMMAND, "forecast", suite) for side, suite in cases] for _ in range(4)]
    compiled = np.transpose(rounds[1:])
    for (side, suite), times in zip(cases, compiled, strict=True):
        show(
            f"forecast {suite}, {side}",
            f"{spread(times, ' s')}: {np.median(times / compiled[0]):.2f}× the first",
        )
