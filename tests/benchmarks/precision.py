"""ska1-discs at a precision of 0.05, against the last release's full run of it, on two threads.

That run takes over half an hour, so its time is scaled up from that of the fewest mocks that it treats alike.
"""

import os

from radiowl.workflow import load_config, open_suite

from .release import RELEASE, unpack
from .timing import run_command, show

FEW = 8


def main(folder):
    unpack(RELEASE, folder)
    few = {"monte_carlo.mocks": FEW, "monte_carlo.realisations": FEW}
    release = {"cwd": folder, "env": os.environ | {"PYTHONPATH": str(folder)}}
    command = "run", "ska1-discs", "--threads", 2, "-o"
    small = few | {
        "sky.nside": 64,
        "spectra.lmax": 128,
        "galaxies.density_arcmin2": 0.002,
        "theory.bin_edges": [0, 20],
    }
    run_command(*command, folder / "old.zarr", settings=small, **release)  # It compiles.
    run_command(*command, folder / "new.zarr", settings=small)

    some = run_command(*command, folder / "old.zarr", "--overwrite", settings=few, **release).seconds
    ours = run_command(*command, folder / "new.zarr", "--overwrite", settings={"monte_carlo.precision": 0.05})
    none = run_command(*command, folder / "old.zarr", settings=few, **release).seconds
    full = none + (some - none) * load_config("ska1-discs").monte_carlo.mocks / FEW
    tree = open_suite(folder / "new.zarr")
    show(
        f"{tree['realisations/mocks'].sizes['realisation']} mocks, for a precision of "
        f"{tree['spectra/precision'].values[tree['spectra/precision'].notnull()].max():.3f}",
        f"{ours.seconds:.0f} s against {full:.0f} s: {ours.seconds / full:.3f}",
    )
