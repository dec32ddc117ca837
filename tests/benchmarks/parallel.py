"""Two threads and two workers against one, at the paper's size."""

import subprocess
import sys

import numpy as np

from .timing import run_command, seconds, show, spread

MOCKS = 4

#: Transforms and nothing else, to show what this machine's second core is worth.
_TRANSFORMS = """
import ducc0, numpy as np
alm = np.ones((2, 513 * 1025), "c8")
for _ in range(30):
    ducc0.sht.synthesis_2d(alm=alm, spin=2, lmax=1024, geometry="GL", ntheta=1025, nphi=2050)
"""


def independent(count):
    for process in [subprocess.Popen([sys.executable, "-c", _TRANSFORMS]) for _ in range(count)]:
        assert process.wait() == 0


def main(folder):
    one, two = np.array([[seconds(independent, count) for count in (1, 2)] for _ in range(2)]).T
    show("the ceiling: two unrelated processes", spread(2 * one / two, "×"))
    settings = {"monte_carlo.realisations": 2, "monte_carlo.iterate": [], "monte_carlo.keep_maps": 0}
    mocks = 0

    def extend(more, *where):
        nonlocal mocks
        mocks += more
        changes = settings | {"monte_carlo.mocks": mocks}
        return run_command("run", "paper", "-o", folder / "paper.zarr", *where, settings=changes).seconds

    def further(*where):
        """Seconds for MOCKS more mocks, once every thread or worker has started and done its first."""
        return extend(2 + MOCKS, *where) - extend(2, *where)

    extend(1)
    for flag in ("--threads", "--workers"):
        one, two = np.array([[further(flag, count) for count in (1, 2)] for _ in range(2)]).T
        show(
            f"{MOCKS} mocks, {flag} 1 against 2",
            f"{spread(one, ' s')} against {spread(two, ' s')}: {spread(one / two, '×')}",
        )
