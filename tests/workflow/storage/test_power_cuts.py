"""A power cut can leave any file empty. The same command mends the store."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from astropy.table import Table

from radiowl.errors import InputError
from radiowl.workflow import open_suite
from support import mock_catalogue
from support.suites import digests, run_suite, write_suite, write_toml

IDENTITY = ("zarr.json", "survey/zarr.json")


@pytest.fixture(scope="module", params=["forecast", "catalogue"])
def small(request, tmp_path_factory):
    """A suite of one bin and one iterated estimator, and its store."""
    folder = tmp_path_factory.mktemp(request.param)
    settings = {
        "monte_carlo.estimators": ["fao_linear"],
        "monte_carlo.realisations": 4,
        "monte_carlo.tolerance": 9,
    }
    if request.param == "forecast":
        suite = write_suite(folder, settings | {"monte_carlo.mocks": 4}, bins=1)
    else:
        Table(mock_catalogue.small()).write(folder / "sources.fits")
        settings |= {
            "catalogue": {"path": "sources.fits", "frame": "north-east"},
            "sky.geometry": "flat",
            "spectra.lmax": 1500,
        }
        suite = write_toml(folder / "suite.toml", settings)
    run_suite(suite, folder / "whole.zarr")
    return suite, folder / "whole.zarr"


def check_mending(command, suite, whole, names, store):
    """Return whether it took --overwrite. It leaves the store whole, so the next check needs no new copy."""
    if not store.exists():
        shutil.copytree(whole, store)
    for name in names:
        os.truncate(store / name, 0)
    assert command("status", store)[0] in (0, 2)
    assert command("export", store, "-o", "out.csv")[0] in (0, 2)
    status, output = command("run", suite, "-o", store)
    if refused := status == 2:
        assert {*IDENTITY, *(str(x.relative_to(whole)) for x in whole.glob("maps/*/zarr.json"))} <= set(names)
        assert "--overwrite" in output
        status, output = command("run", suite, "-o", store, "--overwrite")
    assert status == 0, (names, output)
    assert digests(store) == digests(whole), names
    return refused


@pytest.mark.slow
@pytest.mark.longest
def test_any_one_file(command, small, tmp_path):
    for name in digests(small[1]):
        assert not check_mending(command, *small, [name], tmp_path / "cut.zarr")
    print(len(digests(small[1])), "files")


@pytest.mark.extended
@pytest.mark.parametrize(
    "seeds", [range(2), pytest.param(range(2, 40), marks=pytest.mark.slow)], ids=["few", "many"]
)
def test_a_random_third_of_the_files(command, small, tmp_path, seeds):
    names, refusals = list(digests(small[1])), 0
    for seed in seeds:
        chosen = np.random.default_rng(seed).choice(names, len(names) // 3, replace=False).tolist()
        refusals += check_mending(command, *small, chosen, tmp_path / "cut.zarr")
    print(f"{refusals} of {len(seeds)} lost every copy of the identity")


@pytest.mark.slow
def test_only_losing_every_copy_of_the_identity_needs_overwrite(command, small, tmp_path, computed):
    assert not check_mending(command, *small, IDENTITY[:1], tmp_path / "cut.zarr")
    assert not check_mending(command, *small, IDENTITY, tmp_path / "cut.zarr")  # The maps still know.
    assert computed == {}
    assert not check_mending(command, *small, [*IDENTITY, "survey/count/c.0.0"], tmp_path / "cut.zarr")
    assert check_mending(command, *small, list(digests(small[1])), tmp_path / "cut.zarr")


def test_a_store_without_its_root_is_still_no_other_suites(command, suite, store):
    os.truncate(store / "zarr.json", 0)
    with pytest.raises(InputError, match=r"zarr\.json is missing or cut short"):
        open_suite(store)
    status, output = command("run", suite, "-o", store, "--set", "seed=2")
    assert (status, "was made with seed = 1" in output) == (2, True)


def test_overwrite_spares_a_lost_store_that_holds_a_users_file(command, suite, store):
    for name in digests(store):
        os.truncate(store / name, 0)
    (store / "notes.txt").write_text("mine")
    assert command("run", suite, "-o", store, "--overwrite")[0] == 2
    assert (store / "notes.txt").read_text() == "mine"


def test_empty_metadata_beside_work_to_redo(command, suite, finished, tmp_path):
    names = ["realisations/noise/cl/c.0.0.0.0.0", "realisations/fao_linear_1/cl/zarr.json"]
    assert not check_mending(command, suite, finished, names, tmp_path / "cut.zarr")


def test_a_damaged_suite_that_is_no_longer_used_does_not_spoil_the_store(suite, store):
    os.truncate(store / "realisations/fao_linear_1/pair/c.0", 0)
    tree = run_suite(suite, store, {"monte_carlo.iterate": []})
    assert set(tree["realisations"].children) >= {"mocks", "noise", "fao_linear_2"}
    xr.testing.assert_equal(xr.open_datatree(store, engine="zarr").load(), tree.load())


def test_every_file_is_synced_before_it_gets_its_name(small, tmp_path, monkeypatch):
    synced, renamed, replace = set(), set(), Path.replace

    def spy(source, target):
        synced.remove(source.stat().st_ino)
        renamed.add(str(target.relative_to(tmp_path / "out.zarr")))
        return replace(source, target)

    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.add(os.fstat(descriptor).st_ino))
    monkeypatch.setattr(Path, "replace", spy)
    run_suite(small[0], tmp_path / "out.zarr")
    assert renamed == set(digests(tmp_path / "out.zarr"))
    assert {(tmp_path / "out.zarr" / name).parent.stat().st_ino for name in renamed} <= synced
