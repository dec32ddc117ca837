"""Long suites: time and memory against realisations, graph building, and the cost of a task."""

import time
import tracemalloc

import psutil
from distributed import Client

from radiowl.workflow import estimate, load_config, run, simulate, spectra
from support.processes import scheduler, worker
from support.suites import write_suite

from .timing import mock_maker, run_command, seconds, show

#: Makes a worker answer at once, with results of the paper's size, so that only the traffic is left.
_INSTANT = """
import numpy as np
from radiowl.workflow.execution import batches, cluster
rng = np.random.default_rng(0)
cluster.realise = lambda survey, suite, numbers: batches.Batch(
    *(1 + rng.random((2, len(numbers), 4, 4, 21, 32))), np.zeros((len(numbers), 4), np.int64)
)
"""


def main(folder):
    suite = write_suite(folder, {"sky.nside": 32, "galaxies.density_arcmin2": 0.008})
    short, long = (
        run_command(
            "run",
            suite,
            "-o",
            folder / f"{n}.zarr",
            settings={"monte_carlo.mocks": n, "monte_carlo.realisations": n},
        )
        for n in (200, 2000)
    )
    show(
        "2,000 small realisations against 200: time",
        f"{long.seconds:.1f} s, {long.seconds / short.seconds:.1f}×",
    )
    show("  peak memory", f"{long.peak_bytes / 1e6:.0f} MB, {long.peak_bytes / short.peak_bytes:.2f}×")

    def build():
        return spectra(estimate(simulate(load_config("paper"), realisations=10_000), "cbb"))

    building = seconds(build)
    tracemalloc.start()
    graph = build()
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    show(
        f"a graph of {graph.sizes['realisation']:,} paper-size realisations",
        f"{building:.2f} s, holding {held / 1e6:.0f} MB",
    )

    make_mock = mock_maker()[2]
    realisation = min(seconds(make_mock) for _ in range(2))
    file, costs = folder / "scheduler.json", []
    with scheduler(file) as process, worker(file), Client(scheduler_file=str(file)) as client:
        client.wait_for_workers(1)
        client.run(exec, _INSTANT, {})
        for mocks in (200, 2200):
            settings = {"mocks": mocks, "realisations": 2, "iterate": [], "keep_maps": 0}
            before = sum(psutil.Process(process.pid).cpu_times()[:2]), time.process_time()
            run(
                load_config("paper", {"monte_carlo": settings}),
                folder / f"traffic{mocks}.zarr",
                progress=False,
            )
            costs.append(
                (
                    sum(psutil.Process(process.pid).cpu_times()[:2]) - before[0],
                    time.process_time() - before[1],
                )
            )
    for name, few, many in zip(("scheduler", "driver"), *costs, strict=True):
        cost = (many - few) / 2000
        show(
            f"processor time of the {name} for one task",
            f"{1e3 * cost:.1f} ms, or {realisation / cost:,.0f} workers at {realisation:.1f} s a task",
        )
