"""What selection, calibration and templates add to a catalogue's read, on one core. It needs 8 GB of disk."""

import multiprocessing
import os
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from radiowl.workflow import load_config
from radiowl.workflow.execution.heap import reuse_freed_memory
from radiowl.workflow.execution.threads import Threads
from radiowl.workflow.notes import Notes
from radiowl.workflow.readers.catalogues.sources import SourceFiles
from radiowl.workflow.surveys.catalogue.census import take_census
from support.raw_catalogue import COLUMNS, TEMPLATES, raw_sources

from .timing import run_command, show, spread

PLAIN = {
    "catalogue.frame": "north-east",
    "sky.geometry": "healpix",
    "sky.nside": 512,
    "monte_carlo.estimators": ["standard"],
    "monte_carlo.realisations": 0,
} | {f"catalogue.columns.{role}": name for role, name in COLUMNS.items()}
CALIBRATED = PLAIN | {
    "catalogue.select.flags": 0,
    "catalogue.select.I.min": 10,
    "catalogue.columns.response": ["R11", "R22"],
}
CASES = PLAIN, CALIBRATED, CALIBRATED | TEMPLATES


def write(path, millions):
    """In no order over 5,000 deg². A tenth of the rows are flagged."""
    rng = np.random.default_rng(0)
    block = raw_sources(1, *rng.random((2, 10**6)))
    block = block.astype(
        {name: "f4" for name in block if name not in ("ra", "dec", "flags")} | {"flags": "i2"}
    )
    with pq.ParquetWriter(path, pa.table(block).schema, use_dictionary=["flags"]) as writer:
        for _ in range(millions):
            dec = np.degrees(np.arcsin(rng.uniform(-0.873, 0, 10**6)))
            writer.write_table(pa.table(block.assign(ra=rng.uniform(0, 100, 10**6), dec=dec)))


def census_seconds(settings):
    config, start = load_config("catalogue", settings), time.process_time()
    with warnings.catch_warnings(action="ignore"):  # The plain read is told of its flags.
        take_census(config, SourceFiles.open(config, Notes()), Notes(), Threads(1).compute)
    return time.process_time() - start


def share_one_core(settings):
    """The cases run at the same time, so a host whose speed drifts slows them alike."""
    reuse_freed_memory()
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    census_seconds(settings)


def main(folder):
    file, small = ({"catalogue.path": str(folder / name)} for name in ("raw.parquet", "small.parquet"))
    write(folder / "small.parquet", 1)
    census_seconds(CASES[-1] | small)  # compiles
    context, cases = multiprocessing.get_context("spawn"), [x | file for x in CASES]
    with ProcessPoolExecutor(len(cases), context, share_one_core, (CASES[-1] | small,)) as pool:
        for millions, repeats in ((10, 3), (100, 1)):
            write(folder / "raw.parquet", millions)
            plain, calibrated, whole = np.transpose(
                [list(pool.map(census_seconds, cases)) for _ in range(repeats)]
            )
            show(f"{millions} million rows, as they are", spread(plain, " s"))
            show("  selected and calibrated", f"{spread(calibrated / plain)} of that")
            show("  with two templates too", f"{spread((whole - calibrated) / plain)} more reads")
            command = "run", "catalogue", "-o", folder / "out.zarr", "--overwrite", "--threads", 1
            peak = run_command(*command, settings=cases[-1]).peak_bytes
            show("  peak memory of a run with all", f"{peak / 1e6:.0f} MB")
