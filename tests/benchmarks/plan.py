"""`radiowl plan` against measured runs on two threads."""

import numpy as np
from distributed.system import MEMORY_LIMIT

from radiowl.workflow import load_config
from radiowl.workflow.execution.planning import make_plan
from radiowl.workflow.surveys.preparation import prepare

from .timing import run_command, show

FEW = {"monte_carlo.mocks": 2, "monte_carlo.realisations": 2, "monte_carlo.iterate": []}
CASES = {
    "quickstart": ("quickstart", {}),
    "paper, 8 mocks and 8 realisations": ("paper", {"monte_carlo.mocks": 8, "monte_carlo.realisations": 8}),
    "paper-twins, 8 and 4": ("paper-twins", {"monte_carlo.mocks": 8, "monte_carlo.realisations": 4}),
    "full sky, nside 1024, 3 bins": ("paper", FEW | {"sky.area_deg2": 41253}),
    "ska-mid, 8 and 8": ("ska-mid", FEW | {"monte_carlo.mocks": 8, "monte_carlo.realisations": 8}),
    "ska1-faraday, 8 and 8": ("ska1-faraday", {"monte_carlo.mocks": 8, "monte_carlo.realisations": 8}),
    "ska1-lsst": ("ska1-lsst", FEW),
    "a cap at nside 2048, lmax 3000": (
        "paper",
        FEW | {"sky.nside": 2048, "sky.area_deg2": 1000, "spectra.lmax": 3000},
    ),
    "paper with 10 bins": (
        "paper",
        FEW | {"theory.bin_edges": [*(np.arange(10) * 0.4).round(1).tolist(), 8.0]},
    ),
}


def main(folder):
    for label, (suite, settings) in CASES.items():
        plan = make_plan(prepare(load_config(suite, settings)))
        sharing = plan.needs.sharing(2, MEMORY_LIMIT)
        usage = run_command(
            "run", suite, "-o", folder / "out.zarr", "--overwrite", "--threads", 2, settings=settings
        )
        stored = sum(path.stat().st_size for path in (folder / "out.zarr").rglob("*") if path.is_file())
        show(
            label,
            f"{usage.peak_bytes / 1e9:.2f} GB (plan {plan.peak_bytes(sharing) / 1e9:.2f}), "
            f"{usage.seconds:.0f} s (plan {plan.seconds(sharing):.0f}), "
            f"disk {stored / 1e6:.0f} MB (plan {plan.disk_bytes / 1e6:.0f})",
        )
