"""Small suites, and ways to run and compare them."""

import hashlib
import json
import subprocess
import sys
from pathlib import Path

import numpy as np

from radiowl.workflow import load_config, run
from radiowl.workflow.settings.config import flattened

COMMAND = [sys.executable, "-m", "radiowl.workflow"]
#: Changes to quickstart, for a suite that measures its cosmology in seconds.
FITTED = {
    "sky": {"nside": 64, "area_deg2": 10_000},
    "galaxies": {"density_arcmin2": 0.3, "sigma_e": 0.03},
    "theory": {"bin_edges": [0, 1, 8], "ia_amplitude": 2},
    "spectra.band_width": 16,
    "monte_carlo": {"estimators": ["standard", "hybrid_linear"], "mocks": 12, "realisations": 12},
}
FITTED_TRUTH = {"omega_m": 0.262, "S8": 0.798 * (0.262 / 0.3) ** 0.5, "ia_amplitude": 2, "ia_eta": 0}


def write_spectra(path, bins=2, amplitude=2e-5, lmax=1600):
    """Strong power laws, so that small suites measure them well."""
    ell = np.arange(2, lmax + 1)
    fields = [f"{kind}{n}" for kind in "GI" for n in range(1, bins + 1)]
    columns = {"ell": ell}
    for i, a in enumerate(fields):
        for b in fields[i:]:
            level = 1 if a == b else 0.6 if b[0] == "G" else -0.2 if a[0] == "G" else 0
            columns[f"{a}-{b}"] = level * amplitude / (ell + 10)
    np.savetxt(path, np.transpose(list(columns.values())), header=" ".join(columns))
    return path


def write_suite(folder, changes=None, bins=2, amplitude=2e-5):
    """A suite of 1,500 cells whose realisations take a few milliseconds."""
    folder.mkdir(parents=True, exist_ok=True)
    write_spectra(folder / "spectra.txt", bins, amplitude)
    settings = {
        "sky.nside": 16,
        "sky.area_deg2": 20_000,
        "galaxies.density_arcmin2": 0.002,
        "theory.spectra_file": "spectra.txt",
        "spectra.band_width": 8,
        "monte_carlo.mocks": 12,
        "monte_carlo.realisations": 12,
    }
    return write_toml(folder / "small.toml", settings | flattened(changes or {}))


def write_toml(path, settings):
    lines = [
        f"{key} = {json.dumps(value, default=str)}"
        for key, value in flattened(settings).items()
        if value is not None
    ]
    path.write_text("\n".join(lines) + "\n")
    return path


def run_suite(suite, store, changes=(), **options):
    return run(load_config(suite, changes), store, **{"threads": 1, "progress": False} | options)


def cli(*arguments, **options):
    return subprocess.run(
        [*COMMAND, *map(str, arguments)], capture_output=True, text=True, check=False, **options
    )


def digests(store):
    files = sorted(path for path in Path(store).rglob("*") if path.is_file())
    assert files
    return {str(path.relative_to(store)): hashlib.sha256(path.read_bytes()).hexdigest() for path in files}
