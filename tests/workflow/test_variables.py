"""Every variable says what it is, and the manual's table of them is right."""

import shutil
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
import xarray as xr

from radiowl.workflow import estimate, fit, forecast, load_config, open_suite, simulate, spectra
from radiowl.workflow.variables import GROUPS, LABELS
from support import raw_catalogue
from support.suites import FITTED, run_suite

pytestmark = pytest.mark.filterwarnings("ignore::radiowl.RadiowlWarning")


def unnamed(dataset):
    return [name for name, x in dataset.variables.items() if not x.attrs.get("long_name")]


def test_the_lazy_stages_name_their_variables_and_give_the_cells_positions(suite, finished):
    sky = simulate(load_config(suite, {"monte_carlo.estimators": ["robust", "optimal", "adaptive"]}))
    maps = estimate(sky, ["cbb", "bb"])
    assert unnamed(sky) + unnamed(maps) + unnamed(spectra(maps)) == []
    assert (sky["ia1"].long_name, maps["ia1"].long_name) == (
        "true intrinsic alignment γ₁",
        "intrinsic alignment γ₁",
    )
    np.testing.assert_allclose(
        [sky["ra"], sky["dec"]], hp.pix2ang(16, sky["pixel"].values, lonlat=True), atol=1e-9
    )
    assert sky["ra"].units == open_suite(finished)["survey/ra"].units == "deg"


def test_a_store_of_an_older_release_is_described_when_it_is_opened(tmp_path):
    shutil.unpack_archive(Path(__file__).parent / "released/format-1.zip", tmp_path)
    assert [x for node in open_suite(tmp_path / "catalogue.zarr").subtree for x in unnamed(node)] == []


def test_a_config_shows_what_differs_from_the_defaults():
    config = load_config({"radio": {}, "sky": {"nside": 1024}, "galaxies": {"shapes": "discs"}})
    assert [x.strip() for x in repr(config).splitlines()[1:]] == [
        'galaxies.shapes = "discs"',
        "monte_carlo.iterate = []",
        "radio = {}",
    ]


@pytest.mark.extended
def test_plain_xarray_finds_every_stored_variable_as_the_table_describes_it(tmp_path):
    np.savetxt(tmp_path / "ia.txt", [[0, 1], [8, 1]])
    changes = FITTED | {
        "sky.nside": 32,
        "radio": {},
        "theory.ia_file": tmp_path / "ia.txt",
        "monte_carlo.twins": True,
        "monte_carlo.precision": 1,
        "faraday": {"rms": 1},
        "derotation.measure": True,
        "optical.bin_edges": [0, 20],
        "lenses.bin_edges": [0.2, 0.8],
    }
    changes |= {
        "monte_carlo.estimators": ["standard", "robust", "adaptive"],
        "galaxies.density_arcmin2": 0.01,
    }
    tree = run_suite("quickstart", tmp_path / "mocks.zarr", changes)
    sweep = forecast(load_config("quickstart", changes), {"galaxies.angle_error_deg": [10, 20]})
    assert unnamed(fit(tree)) + unnamed(sweep) == []
    assert sweep["galaxies.angle_error_deg"].units == "deg"

    ra, dec = np.random.default_rng(5).uniform([150, 0], [154, 2], (40_000, 2)).T
    raw_catalogue.raw_sources(0, ra, dec, peak_fraction=0.2).assign(half=ra > 152).astype(
        {"half": int}
    ).to_parquet(tmp_path / "raw.parquet")
    settings = raw_catalogue.SETTINGS | raw_catalogue.TEMPLATES | {"catalogue.columns.bin": "half"}
    settings |= {"catalogue.path": tmp_path / "raw.parquet", "monte_carlo.realisations": 4}
    optical = {"path": tmp_path / "raw.parquet", "frame": "north-east", "select": {"flags": 0}}
    settings["optical.catalogue"] = optical | {
        "columns": {"response": ["R11", "R22"]},
        "shape_templates": [["psf_e1", "psf_e2"]],
    }
    run_suite(
        "catalogue", tmp_path / "raw.zarr", settings | {"monte_carlo.estimators": ["standard", "adaptive"]}
    )

    found = set()
    for store in ("mocks.zarr", "raw.zarr"):
        for node in xr.open_datatree(tmp_path / store, engine="zarr").subtree:
            assert unnamed(node) == []
            group = node.path.split("/")[1]
            for name in set(node.variables) - set(LABELS):
                assert " ".join(node[name].dims) == GROUPS[group].variables[name].dims, name
                found.add((group, name))
    assert found == {(path, name) for path, group in GROUPS.items() for name in group.variables}
