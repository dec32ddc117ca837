"""Two threads and two workers against one, at the paper's size."""

import itertools

import numpy as np

from .timing import run_command, show, spread

MOCKS = 6


def main(folder):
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
        one, two = np.array([[extend(flag, count) for count in (1, 2)] for _ in range(3)]).T
        show(
            f"{MOCKS} mocks, {flag} 1 against 2",
            f"{spread(one, ' s')} against {spread(two, ' s')}: {spread(one / two, '×')}",
        )
