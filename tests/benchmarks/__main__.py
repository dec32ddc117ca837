"""python -m benchmarks [NAME]..., from tests/."""

import os
import platform
import sys
import tempfile
from importlib import import_module
from pathlib import Path

NAMES = [
    "kernel",
    "realisation",
    "ducc",
    "release",
    "precision",
    "skies",
    "peers",
    "parallel",
    "sharing",
    "growth",
    "catalogue",
    "raw_catalogue",
    "source_files",
    "own_functions",
    "faraday",
    "partners",
    "stack",
    "scheduler",
    "plan",
    "startup",
    "inference",
]

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(NAMES):
        sys.exit(f"No benchmark is called {unknown.pop()}. Choose from: {' '.join(NAMES)}")
    # Before NumPy and healpy load: every side of every comparison gets one thread.
    os.environ |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    from llvmlite.binding import get_host_cpu_name

    print(f"{get_host_cpu_name()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    print("Figures are the median (least to greatest) of the repeats.")
    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
    for name in sys.argv[1:] or NAMES:
        if cores:  # The benchmark before may have kept to one core.
            os.sched_setaffinity(0, cores)
        print(f"\n== {name}", flush=True)
        with tempfile.TemporaryDirectory() as folder:
            import_module(f"benchmarks.{name}").main(Path(folder))
