"""`radiowl plan` against measured runs on two threads."""

import numpy as np
from distributed.system import MEMORY_LIMIT

from radiowl.workflow import load_config
from radiowl.workflow.execution.heap import reuse_freed_memory
from radiowl.workflow.execution.machine_speed import slowness
from radiowl.workflow.execution.planning import make_plan
from radiowl.workflow.surveys.preparation import prepare

from .catalogue import SETTINGS, write_parquet
from .timing import run_command, show

NO_ITERATION = {"monte_carlo.iterate": []}
TEN_BINS = {"theory.bin_edges": [*(np.arange(10) * 0.4).round(1).tolist(), 8.0]}
FINE_CAP = {"sky.nside": 2048, "sky.area_deg2": 1000, "spectra.lmax": 3000}
#: A suite, its mocks and its realisations, and any other settings. Each full-size run takes over a minute.
CASES = {
    "quickstart": ("quickstart", 40, 40, {}),
    "paper": ("paper", 24, 24, {}),
    "paper-twins": ("paper-twins", 20, 10, {}),
    "paper on the full sky": ("paper", 4, 4, NO_ITERATION | {"sky.area_deg2": 41253}),
    "paper at nside 2048": ("paper", 20, 20, NO_ITERATION | FINE_CAP),
    "paper with 10 bins": ("paper", 12, 12, NO_ITERATION | TEN_BINS),
    "ska-mid": ("ska-mid", 24, 24, NO_ITERATION),
    "ska1-discs": ("ska1-discs", 20, 20, {}),
    "ska1-faraday": ("ska1-faraday", 12, 12, {}),
    "ska1-lsst": ("ska1-lsst", 8, 8, {}),
}


def compare(label, suite, settings, folder):
    plan = make_plan(prepare(load_config(suite, settings)))
    sharing = plan.needs.sharing(2, MEMORY_LIMIT)
    slowness.cache_clear()
    planned = plan.seconds(sharing, slowness())
    usage = run_command(
        "run", suite, "-o", folder / "out.zarr", "--overwrite", "--threads", 2, settings=settings
    )
    stored = sum(path.stat().st_size for path in (folder / "out.zarr").rglob("*") if path.is_file())
    show(
        label,
        f"{usage.peak_bytes / 1e9:.2f} GB (plan {plan.peak_bytes(sharing) / 1e9:.2f}), "
        f"{usage.seconds:.0f} s (plan {planned:.0f}, {planned / usage.seconds - 1:+.0%}), "
        f"disk {stored / 1e6:.0f} MB (plan {plan.disk_bytes / 1e6:.0f})",
    )


def main(folder):
    reuse_freed_memory()
    for label, (suite, mocks, realisations, settings) in CASES.items():
        counts = {"monte_carlo.mocks": mocks, "monte_carlo.realisations": realisations}
        compare(f"{label}, {mocks} and {realisations}", suite, settings | counts, folder)
    write_parquet(path := folder / "sources.parquet", 10)
    settings = {"catalogue.path": str(path), "spectra.lmax": 1024, "monte_carlo.realisations": 64}
    compare("a catalogue of 10⁷ rows, 64 realisations", "catalogue", SETTINGS | settings, folder)
