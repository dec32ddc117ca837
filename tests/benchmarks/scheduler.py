"""Long suites: time and memory against realisations, graph building, and the cost of a task."""

import subprocess
import sys
import time
import tracemalloc
from contextlib import contextmanager

import numpy as np
import psutil
from distributed import Client

from radiowl.workflow import estimate, load_config, run, simulate, spectra
from support.processes import scheduler
from support.suites import write_suite

from .timing import mock_maker, run_command, seconds, show

WORKERS = 200
#: Many workers in one process, which answer at once with results of the paper's size.
_CROWD = """
import asyncio, sys
import dask
import numpy as np
from distributed import Worker
from radiowl.workflow.execution import batches, cluster
rng = np.random.default_rng(0)
cluster.realise = lambda survey, suite, numbers: batches.Outcome({suite.name: batches.Batch(
    *(1 + rng.random((2, len(numbers), 4, 4, 21, 32))), np.zeros((len(numbers), 4), np.int64)
)}, 1.0)
cluster.threadpool_limits = lambda _: None
dask.config.set({
    "distributed.worker.profile.enabled": False,
    "distributed.worker.memory.monitor-interval": "1h",
    "distributed.admin.system-monitor.interval": "1h",
    "distributed.admin.tick.interval": "1h",
})
async def main():
    options = {"nthreads": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "memory_limit": "8GB"}
    workers = [await Worker(scheduler_file=sys.argv[1], **options) for _ in range(int(sys.argv[2]))]
    await workers[0].finished()
asyncio.run(main())
"""


@contextmanager
def crowd(file):
    command = [sys.executable, "-c", _CROWD, str(file), str(WORKERS)]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        try:
            yield
        finally:
            process.kill()


def traffic(folder, realisation):
    """The paper's bins, bands and estimators, on a smaller footprint, since each worker holds the survey."""
    file, costs, sizes = folder / "scheduler.json", [], (2000, 5000)
    with scheduler(file) as process, crowd(file), Client(scheduler_file=str(file)) as client:
        client.wait_for_workers(WORKERS)

        def clocks():
            return np.array([sum(psutil.Process(process.pid).cpu_times()[:2]), time.process_time()])

        for mocks in (WORKERS, *sizes):
            settings = {"mocks": mocks, "realisations": 2, "iterate": [], "keep_maps": 0}
            sky = {"geometry": "flat", "shape": [128, 128], "cell_arcmin": 5.0}
            config = load_config(
                "paper",
                {"monte_carlo": settings, "sky": sky, "spectra.lmax": 2048, "chunks.realisation": 1},
            )
            before = clocks()
            run(config, folder / f"traffic{mocks}.zarr", progress=False)
            costs.append(clocks() - before)
    for name, cost in zip(("scheduler", "driver"), (costs[2] - costs[1]) / np.ptp(sizes), strict=True):
        show(
            f"processor time of the {name} for one mock",
            f"{1e3 * cost:.2f} ms, or {realisation / cost:,.0f} workers at {realisation:.1f} s a mock",
        )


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
    traffic(folder, min(seconds(make_mock) for _ in range(2)))
