"""Import time, and whether a second run compiles again."""

import os
import subprocess

from support.suites import COMMAND, cli, write_suite

from .timing import seconds, show, spread


def main(folder):
    show(
        "radiowl --help",
        spread([seconds(subprocess.run, [*COMMAND, "--help"], capture_output=True) for _ in range(9)], " s"),
    )
    env = os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache"), "NUMBA_DEBUG_CACHE": "1"}
    for label in ("first", "second"):
        results = []
        store = folder / f"{label}.zarr"
        took = seconds(lambda: results.append(cli("run", write_suite(folder), "-o", store, env=env)))  # noqa: B023
        assert results[0].returncode == 0
        show(
            f"{label} run of a tiny suite",
            f"{took:.1f} s, compiling {results[0].stdout.count('data saved')} functions",
        )
