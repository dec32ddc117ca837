"""Mocks that are written by `radiowl sources`, and then analysed as any catalogue is."""

import numpy as np
import pytest

from radiowl.estimators.formulas import ESTIMATORS
from radiowl.workflow import load_config, run
from radiowl.workflow.outputs.source_files import write_sources
from support.suites import write_spectra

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


@pytest.mark.parametrize("sky", SKIES)
@pytest.mark.parametrize("galaxies", GALAXIES)
def test_every_estimators_spectra_agree_with_the_simulations(tmp_path, sky, galaxies):
    suite = GALAXIES[galaxies] | {
        "sky": SKIES[sky],
        "theory": {"spectra_file": str(write_spectra(tmp_path / "cl.txt", bins=1, amplitude=4e-5))},
        "spectra": {"edges": [20, 55, 90, 125]},
        "monte_carlo": {
            "estimators": list(ESTIMATORS),
            "mocks": MOCKS,
            "realisations": 100,
            "self_pairs": True,
        },
    }
    config = load_config(suite, {"galaxies.density_arcmin2": 0.08, "monte_carlo.iterate": []})
    tree, place = run(config, tmp_path / "mocks.zarr", progress=False), {"mode": "EE", "pair": "G1-G1"}
    spectra = tree["spectra"].to_dataset().sel(place)
    # A catalogue also measures guard bands, so its windows differ. Each is compared with its own theory.
    simulated = (tree["realisations/mocks"].to_dataset()["cl"].sel(place) - spectra["noise"]) / spectra[
        "theory"
    ]
    differences = []
    for number in range(MOCKS):
        write_sources(config, tmp_path / "mock.parquet", number, None, "west-north", [])
        as_catalogue = load_config(tmp_path / "mock.toml", {"monte_carlo.realisations": 8})
        found = (
            run(as_catalogue, tmp_path / f"{number}.zarr", progress=False)["spectra"].to_dataset().sel(place)
        )
        differences.append((found["cl"] / found["theory"] - simulated.isel(realisation=number)).mean("band"))
    print("theory", (found["theory"] / spectra["theory"]).values[0])
    mean, error = np.mean(differences, axis=0), np.std(differences, axis=0, ddof=1) / MOCKS**0.5
    print(
        *(f"{name}: {x:.2%} ± {y:.2%}" for name, x, y in zip(ESTIMATORS, mean, error, strict=True)), sep="\n"
    )
    # A catalogue's rotations and a simulation's zero-signal ensemble differ at the order of the signal's
    # variance over the shapes', which is 1% here. The pixel window, if it were divided out, would add 15%.
    assert np.all(np.abs(mean) < 4 * error + 0.01)
    assert np.all(error < 0.01)
