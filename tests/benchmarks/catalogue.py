"""Reducing 10⁷ and 10⁸ rows of Parquet and FITS on one core, with a mask. It needs 4 GB of scratch disk."""

import healpy as hp
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from radiowl.workflow import load_config
from radiowl.workflow.execution.threads import Threads
from radiowl.workflow.notes import Notes
from radiowl.workflow.outputs.table_writers import write_table
from radiowl.workflow.readers.catalogues.sources import SourceFiles
from radiowl.workflow.surveys.catalogue.census import take_census
from support import mock_catalogue

from .timing import run_command, seconds, show, spread

SETTINGS = {
    "catalogue.frame": "north-east",
    "catalogue.columns.weight": "w",
    "sky.geometry": "healpix",
    "sky.nside": 512,
    "galaxies.angle_error_deg": 10,
    "monte_carlo.realisations": 0,
}


def blocks(millions):
    """Sources in no order over 5,000 deg², which is the worst case for the cache."""
    rng = np.random.default_rng(0)
    shapes = {name: x.astype("f4") for name, x in mock_catalogue.small(10**6).items()}
    for _ in range(millions):
        yield shapes | {
            "ra": rng.uniform(0, 100, 10**6),
            "dec": np.degrees(np.arcsin(rng.uniform(-0.873, 0, 10**6))),
        }


def write_parquet(path, millions):
    with pq.ParquetWriter(path, pa.table(next(blocks(1))).schema) as writer:
        for block in blocks(millions):
            writer.write_table(pa.table(block))


def write_fits(path, millions):
    write_table(path, blocks(millions), millions * 10**6)


def main(folder):
    holes = np.random.default_rng(0).random(12 * 2048**2, np.float32) > 0.05
    hp.write_map(folder / "mask.fits", holes, dtype=np.uint8)
    for kind, write in (("parquet", write_parquet), ("fits", write_fits)):
        path, usage = folder / f"sources.{kind}", {}
        settings = SETTINGS | {"catalogue.path": str(path), "sky.mask": str(folder / "mask.fits")}
        for millions in (10, 100):
            write(path, millions)
            usage[millions] = run_command(
                "run",
                "catalogue",
                "-o",
                folder / "out.zarr",
                "--overwrite",
                "--threads",
                1,
                settings=settings,
            )
            config = load_config("catalogue", settings)
            sources = SourceFiles.open(config, Notes())
            times = np.array(
                [
                    seconds(take_census, config, sources, Notes(), Threads(1).compute)
                    for _ in range(3 if millions == 10 else 1)
                ]
            )
            whole = (
                f"whole command {usage[millions].seconds:.1f} s, {usage[millions].peak_bytes / 1e6:.0f} MB"
            )
            show(
                f"{kind}, {millions} million rows",
                f"{spread(millions / times, ' million a second')}; {whole}",
            )
        show(
            f"{kind}, peak memory at 10⁸ against 10⁷ rows",
            f"{usage[100].peak_bytes / usage[10].peak_bytes:.2f}×",
        )
        path.unlink()
