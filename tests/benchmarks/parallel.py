"""Two threads and two workers against one, at the paper's size."""

import itertools
import subprocess
import sys

import numpy as np

from .timing import run_command, seconds, show, spread

MOCKS = 4

#: Transforms and nothing else, to show what this machine's second core is worth.
_TRANSFORMS = """
import ducc0, numpy as np
for _ in range(30):
    ducc0.sht.synthesis_2d(alm=np.ones((2, 513 * 1025), "c8"), spin=2, lmax=1024, geometry="GL", ntheta=1025, nphi=2050)
"""


def independent(count):
    for process in [subprocess.Popen([sys.executable, "-c", _TRANSFORMS]) for _ in range(count)]:
        assert process.wait() == 0


def main(folder):
    one, two = np.array([[seconds(independent, count) for count in (1, 2)] for _ in range(2)]).T
    show("the ceiling: two unrelated processes", spread(2 * one / two, "×"))
    settings = {"monte_carlo.realisations": 2, "monte_carlo.iterate": [], "monte_carlo.keep_maps": 0}
    sizes = itertools.count(1, MOCKS)

    def run(mocks, *where):
        changes = settings | {"monte_carlo.mocks": mocks}
        return run_command("run", "paper", "-o", folder / "paper.zarr", *where, settings=changes)

    def extend(*where):
        """Seconds for MOCKS more mocks, less those of a run that finds nothing to do."""
        mocks = next(sizes)
        return run(mocks, *where).seconds - run(mocks, *where).seconds

    run(next(sizes))
    for flag in ("--threads", "--workers"):
        one, two = np.array([[extend(flag, count) for count in (1, 2)] for _ in range(2)]).T
        show(
            f"{MOCKS} mocks, {flag} 1 against 2",
            f"{spread(one, ' s')} against {spread(two, ' s')}: {spread(one / two, '×')}",
        )
