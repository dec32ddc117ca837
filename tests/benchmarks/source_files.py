"""Writing a mock's galaxies with `radiowl sources`, on one core. It needs 3 GB of scratch disk."""

from .timing import run_command, show

#: 3 bins on 1,000 deg², which hold 10.8 million galaxies at 1 to the arcmin² in each.
SETTINGS = {"sky.nside": 512, "sky.area_deg2": 1000, "spectra.lmax": 1024, "monte_carlo.iterate": []}


def main(folder):
    run_command(
        "sources", "quickstart", "-o", folder / "compile.parquet", settings={"galaxies.density_arcmin2": 1e-3}
    )
    for suffix, density in ((".parquet", 1), (".fits", 1), (".csv", 1), (".fits", 4)):
        path = folder / f"mock{density}{suffix[1]}{suffix}"
        usage = run_command(
            "sources", "quickstart", "-o", path, settings=SETTINGS | {"galaxies.density_arcmin2": density}
        )
        show(
            f"{10.8 * density:.0f} million rows of {suffix}",
            f"{usage.seconds:.0f} s, in {usage.peak_bytes / 1e6:.0f} MB",
        )
        path.unlink()
