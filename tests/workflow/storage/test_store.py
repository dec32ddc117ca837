"""The store's layout, and what happens to it when a run is repeated, grown or damaged."""

import errno
import os
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import xarray as xr

from radiowl import InputError, RadiowlWarning
from radiowl.workflow import RunError, open_suite
from radiowl.workflow.control.realisations import Records
from radiowl.workflow.storage.store import Store
from support.suites import digests, run_suite, write_suite

BANDS = ("estimator", "mode", "pair", "band")
LAYOUT = {
    "survey": dict.fromkeys(("pixel", "ra", "dec"), ("cell",))
    | dict.fromkeys(("count", "weight", "count_all", "weight_all"), ("bin", "cell")),
    "maps/truth": dict.fromkeys(("gamma1", "gamma2", "ia1", "ia2"), ("realisation", "bin", "cell")),
    "maps/cbb": {"gamma1": ("realisation", "bin", "cell")},
    "spectra": dict.fromkeys(("cl", "noise", "error", "theory", "truth"), BANDS)
    | dict.fromkeys(("bias", "bias_error"), ("estimator", "pair"))
    | {"covariance": ("estimator", "pair", "band", "pair2", "band2"), "ell": ("band",)},
    "iterations": {
        "cl": ("iteration", *BANDS),
        "step": ("iteration", "estimator"),
        "converged": ("estimator",),
    },
    "windows": {"window": ("estimator", "pair", "band", "multipole")},
    "realisations/mocks": {"cl": ("realisation", *BANDS)},
}


def test_xarray_alone_opens_the_store_without_a_warning(finished):
    with warnings.catch_warnings(action="error"):
        tree = xr.open_datatree(finished, engine="zarr").load()
    assert tree.attrs["format_version"] == 1
    assert {"config", "inputs", "versions"} <= set(tree.attrs)
    for group, variables in LAYOUT.items():
        assert {name: tree[group][name].dims for name in variables} == variables
    assert "ell" in tree["spectra"].coords
    xr.testing.assert_equal(tree, open_suite(finished).load())
    seen = (tree["windows/window"] * tree["theory/cl"]).sum("multipole")
    np.testing.assert_allclose(seen, tree["spectra/theory"].sel(mode="EE"), rtol=1e-6)


@pytest.mark.parametrize(
    ("threads", "chunks"),
    [(2, {}), (1, {"realisation": 1, "cell": 500}), (2, {"realisation": 7, "cell": 1000})],
)
def test_threads_and_chunks_change_no_byte(suite, finished, tmp_path, threads, chunks):
    run_suite(suite, tmp_path / "out.zarr", {"chunks": chunks}, threads=threads)
    assert digests(tmp_path / "out.zarr") == digests(finished)


@pytest.mark.extended
def test_a_finished_store_computes_nothing_even_if_its_inputs_have_moved(
    suite, finished, store, computed, tmp_path
):
    run_suite(suite, store)
    assert digests(store) == digests(finished)
    run_suite(write_suite(tmp_path / "elsewhere"), store)
    assert computed == {}


@pytest.mark.extended
def test_growing_from_20_to_40_equals_a_fresh_40(suite, tmp_path, computed):
    def sized(count):
        return {"monte_carlo": {"mocks": count, "realisations": count, "keep_maps": count // 20}}

    run_suite(suite, tmp_path / "grown.zarr", sized(20))
    computed.clear()
    run_suite(suite, tmp_path / "grown.zarr", sized(40))
    assert computed["mocks"] == [1, *range(20, 40)]  # 1 for its maps
    assert computed["noise"] == list(range(20, 40))
    assert computed["fao_linear_1"] == list(range(40))
    run_suite(suite, tmp_path / "fresh.zarr", sized(40))
    assert digests(tmp_path / "grown.zarr") == digests(tmp_path / "fresh.zarr")


@pytest.mark.extended
def test_maps_then_spectra_then_more_iterations(suite, finished, tmp_path, computed):
    path = tmp_path / "out.zarr"
    assert set(run_suite(suite, path, {"monte_carlo.realisations": 0}).children) == {
        "survey",
        "theory",
        "maps",
    }
    with pytest.warns(RadiowlWarning, match="did not converge"):
        run_suite(suite, path, {"monte_carlo.max_iterations": 1})
    computed.clear()
    run_suite(suite, path)
    assert min(computed) == "fao_linear_2"
    assert "mocks" not in computed
    assert digests(path) == digests(finished)


@pytest.mark.parametrize(
    ("name", "suite_name"),
    [
        ("realisations/noise/cl/c.0.0.0.0.0", "noise"),
        ("realisations/mocks/checksum/c.0", "mocks"),
        ("realisations/fao_linear_1/truth/c.0.0.0.0.0", "fao_linear_1"),
        ("realisations/noise/cl/zarr.json", None),
        ("maps/cbb/ia1/c.0.1.0", "mocks"),
        ("spectra/cl/c.0.0.0.0", None),
        ("spectra/pair/c.0", None),
        ("survey/zarr.json", None),
        ("iterations/step/c.0.0", None),
    ],
)
@pytest.mark.parametrize(
    "damage",
    [pytest.param(os.remove, marks=pytest.mark.slow), lambda path: os.truncate(path, 30)],
    ids=["deleted", "truncated"],
)
def test_damage_is_named_and_then_mended(command, suite, finished, store, computed, name, suite_name, damage):
    damage(store / name)
    with pytest.raises(InputError, match=name):
        open_suite(store)
    assert name in command("status", store)[1]
    run_suite(suite, store)
    assert list(computed) == [suite_name] * bool(suite_name)
    assert digests(store) == digests(finished)


@pytest.mark.extended
def test_a_lost_chunk_is_never_zeros_and_a_flipped_bit_is_found(suite, finished, store):
    (store / "maps/cbb/ia1/c.0.1.0").unlink()
    assert xr.open_datatree(store, engine="zarr")["maps/cbb/ia1"].sel(bin=2).isnull().all()
    for name in ("realisations/mocks/cl/c.0.0.0.0.0", "maps/bb/ia2/c.0.0.0"):
        with (store / name).open("r+b") as file:
            file.write(b"\1\2\3")
        run_suite(suite, store)
        assert digests(store) == digests(finished)


@pytest.mark.extended
@pytest.mark.parametrize("failure", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space left on device")])
def test_a_stopped_run_keeps_its_finished_realisations(
    command, suite, finished, tmp_path, computed, monkeypatch, failure
):
    add, path = Records.add, tmp_path / "out.zarr"

    def fail_in_the_noise_ensemble(self, *results):
        add(self, *results)
        if self.ensemble.name == "noise" and self.done.any():
            raise failure

    with monkeypatch.context() as patch:
        patch.setattr(Records, "add", fail_in_the_noise_ensemble)
        with pytest.raises((KeyboardInterrupt, RunError), match=r"^$|The disk is full"):
            run_suite(suite, path, {"chunks.realisation": 1})
    status, output = command("status", path)
    assert (status, "unfinished and not running" in output, "12 of 12" in output) == (0, True, True)
    with pytest.warns(RadiowlWarning, match="unfinished"):
        assert open_suite(path)["realisations/noise/cl"][-1].isnull().all()
    computed.clear()
    run_suite(suite, path)
    assert "mocks" not in computed
    assert 0 not in computed["noise"]
    assert digests(path) == digests(finished)


def test_a_newer_format_is_refused(command, suite, store):
    Store(store).set_attributes("", Store(store).attributes() | {"format_version": 2})
    for arguments in (("status", store), ("report", store), ("run", suite, "-o", store)):
        status, output = command(*arguments)
        assert (status, "has format 2" in output, "Upgrade radiowl" in output) == (2, True, True)


def test_stray_files_and_folder_markers_are_not_suites(suite, finished, store, computed, monkeypatch):
    (store / "realisations/.DS_Store").write_text("")
    sizes = Store.sizes
    monkeypatch.setattr(Store, "sizes", lambda *x: sizes(*x) | {"realisations/": 0})  # as S3's console makes
    run_suite(suite, store)
    assert computed == {}


def test_a_users_own_zarr_with_a_copy_of_our_survey_is_not_a_store(command, suite, finished, tmp_path):
    survey = open_suite(finished)["survey"].to_dataset().load().drop_encoding()
    survey.drop_attrs(deep=False).assign_attrs(identity=survey.attrs["identity"]).to_netcdf(tmp_path / "a.nc")
    survey.to_zarr(tmp_path / "mine.zarr", group="survey", consolidated=False)
    before = digests(tmp_path / "mine.zarr")
    assert command("run", suite, "-o", "mine.zarr", "--overwrite")[0] == 2
    assert digests(tmp_path / "mine.zarr") == before


def test_an_address_with_a_rooted_path_is_listed_whole(finished):
    assert Store(f"local://{finished}").sizes() == Store(finished).sizes()


def test_two_writers_of_one_file_do_not_collide(tmp_path):
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(Store(tmp_path).put, [{"c.0": bytes(10**5)}] * 100))
    assert Store(tmp_path).sizes() == {"c.0": 10**5}
