"""Mocks that are written by `radiowl sources`, and then analysed as any catalogue is."""

import numpy as np
import pytest

from radiowl.estimators.formulas import ESTIMATORS
from radiowl.workflow import load_config, run
from radiowl.workflow.outputs.source_files import write_sources
from support.suites import write_spectra
from support.user_functions import unchanged

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::radiowl.RadiowlWarning")]

MOCKS = 10
SKIES = {
    "healpix": {"nside": 64, "area_deg2": 1000},
    "flat": {"geometry": "flat", "cell_arcmin": 55, "shape": [34, 34], "centre_deg": [30, -50]},
}
GALAXIES = {
    "paper": {"galaxies": {"polarised_fraction": 0.8}},
    "discs": {
        "galaxies": {"shapes": "discs", "alignment": "turn", "angle_error_deg": 12, "shape_error": 0.02},
        "radio": {"peak_fraction": 0.15},
    },
}
GALAXIES["discs behind a screen"] = GALAXIES["discs"] | {
    "faraday": {"mean": 10, "rms": 5, "lmin": 5},
    "derotation": {"measure": True},
}


@pytest.mark.parametrize("sky", SKIES)
@pytest.mark.parametrize("galaxies", GALAXIES)
def test_the_spectra_agree_with_the_simulations(tmp_path, sky, galaxies):
    """A systematic that changes nothing makes the simulation find its noise by turning, as a catalogue does.

    Iterating would also take out the bias that this very strong sky gives some estimators, which a catalogue
    keeps. No model describes real discs, so there the estimators that need one are left out: they depend on
    how the model was fitted.
    """
    names = [name for name, row in ESTIMATORS.items() if galaxies == "paper" or not row.needs_model]
    suite = GALAXIES[galaxies] | {
        "sky": SKIES[sky],
        "theory": {"spectra_file": str(write_spectra(tmp_path / "cl.txt", bins=1, amplitude=4e-5))},
        "spectra": {"edges": [20, 55, 90, 125]},
        "monte_carlo": {
            "estimators": names,
            "mocks": MOCKS,
            "realisations": 100,
            "self_pairs": True,
        },
    }
    config = load_config(suite, {"galaxies.density_arcmin2": 0.08})
    tree = run(config, tmp_path / "mocks.zarr", systematic=unchanged, progress=False)
    place = {"mode": "EE", "pair": "G1-G1", "band": [1, 2]}
    spectra = tree["spectra"].to_dataset().sel(place)
    # A catalogue also measures a guard band below the first, so the two first bands see different modes.
    simulated = (tree["realisations/mocks"].to_dataset()["cl"].sel(place) - spectra["noise"]) / spectra[
        "theory"
    ]
    differences = []
    for number in range(MOCKS):
        write_sources(config, tmp_path / "mock.parquet", number, None, "west-north", [])
        as_catalogue = load_config(tmp_path / "mock.toml", {"monte_carlo.realisations": 8})
        read = run(as_catalogue, tmp_path / f"{number}.zarr", progress=False)
        # Its windows reach past the last band, where a mock has no power.
        theory = (
            (read["windows/window"] * tree["theory/cl"])
            .sum("multipole")
            .sel(pair="G1-G1", band=place["band"])
        )
        found = read["spectra/cl"].sel(place) / theory
        differences.append((found - simulated.isel(realisation=number)).mean("band"))
    mean, error = np.mean(differences, axis=0), np.std(differences, axis=0, ddof=1) / MOCKS**0.5
    noise = tree["realisations/self_pairs"].to_dataset()["cl"].sel(place) / spectra["theory"]
    error = np.hypot(error, noise.mean("band").std("realisation") / noise.sizes["realisation"] ** 0.5)
    print(*(f"{name}: {x:.2%} ± {y:.2%}" for name, x, y in zip(names, mean, error, strict=True)), sep="\n")
    assert np.all(error < 0.01)
    assert np.all(np.abs(mean) < 4 * error)
