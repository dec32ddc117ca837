"""Writing a mock's galaxies with `radiowl sources`, on one core. It needs 3 GB of scratch disk."""

from .timing import run_command, show

#: Two bins on 1,000 deg², which hold 7.2 million galaxies at 1 to the arcmin² in each.
SETTINGS = {"sky.nside": 512, "sky.area_deg2": 1000, "spectra.lmax": 1024, "monte_carlo.iterate": []}


def main(folder):
    run_command(
        "sources", "quickstart", "-o", folder / "compile.parquet", settings={"galaxies.density_arcmin2": 1e-3}
    )
    for suffix, density in ((".parquet", 1.4), (".fits", 1.4), (".csv", 1.4), (".fits", 5.6)):
        path = folder / f"mock-{density:.0f}-{suffix[1:]}{suffix}"
        usage = run_command(
            "sources", "quickstart", "-o", path, settings=SETTINGS | {"galaxies.density_arcmin2": density}
        )
        show(
            f"{7.2 * density:.0f} million rows of {suffix}",
            f"{usage.seconds:.0f} s, in {usage.peak_bytes / 1e6:.0f} MB",
        )
        path.unlink()
