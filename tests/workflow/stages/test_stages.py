"""simulate, estimate and spectra."""

import pickle

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import radiowl
from radiowl.workflow import estimate, load_config, open_suite, simulate, spectra
from radiowl.workflow.surveys import model_sampler
from support import mock_catalogue, readings
from support.suites import write_suite

FIELDS = ["gamma1", "gamma2", "ia1", "ia2"]


def assert_close(first, second):
    """To float32 rounding of the largest band power."""
    np.testing.assert_allclose(first, second, rtol=0, atol=3e-6 * float(np.nanmax(np.abs(second))))


def test_nothing_is_computed_until_asked_even_at_full_size(monkeypatch):
    def refuse(*_, **__):
        raise AssertionError("computed")

    monkeypatch.setattr("radiowl.workflow.surveys.simulated.drawn_counts.draw_counts", refuse)
    monkeypatch.setattr("radiowl.workflow.readers.theory_files.pyccl_spectra", refuse)
    with dask.config.set(scheduler=refuse):
        lazy = simulate(load_config("paper"), realisations=10_000)
        maps = estimate(lazy, "cbb")
        cl = spectra(maps)["cl"]
    assert list(maps) == FIELDS
    assert maps["gamma1"].dims == ("realisation", "bin", "cell")
    assert maps["gamma1"].data.chunksize == (1, 1, 2 * 709 * 710)
    assert dict(cl.sizes) == {"realisation": 10_000, "mode": 4, "pair": 21, "band": 32}


def test_a_slice_draws_only_its_own_galaxies(suite, monkeypatch):
    calls, kernel = [], model_sampler.observe_skies

    def spy(draws, *rest):
        calls.append((draws.key.realisation, draws.bin_index))
        kernel(draws, *rest)

    monkeypatch.setattr(model_sampler, "observe_skies", spy)
    lazy = simulate(load_config(suite))
    after = estimate(lazy, "fao").sel(realisation=7, bin=2).compute()
    before = estimate(lazy.sel(realisation=7, bin=2), "fao").compute()
    assert calls == [(7, 1), (7, 1)]
    xr.testing.assert_identical(before, after)


def test_spectra_of_a_slice_are_a_slice_of_the_spectra(suite):
    maps = estimate(simulate(load_config(suite), realisations=3), "cbb")
    part = spectra(maps.sel(realisation=2, bin=2))["cl"]
    assert part["pair"].values.tolist() == ["G2-G2", "G2-I2", "I2-I2"]
    assert_close(part, spectra(maps)["cl"].sel(realisation=2, pair=part["pair"]))
    with pytest.raises(radiowl.InputError, match="every cell"):
        spectra(maps.isel(cell=slice(100)))


@pytest.mark.parametrize("chunks", [{"cell": 333}, {"realisation": 2, "cell": 64}])
def test_chunks_change_no_bit(suite, chunks):
    config, names = load_config(suite, {"galaxies.polarised_fraction": 0.5}), ["standard", "cbb", "fao"]
    plain, chunked = (estimate(simulate(config, realisations=3, chunks=x), names) for x in (None, chunks))
    assert chunked.chunksizes["cell"][0] == chunks["cell"]
    xr.testing.assert_equal(plain.compute(), chunked.compute())
    xr.testing.assert_equal(spectra(plain).compute(), spectra(chunked).compute())


@pytest.mark.parametrize("name", ["standard", "bb", "fao_linear", "hybrid_linear"])
def test_spectra_with_shared_transforms_are_the_bandpowers_of_the_maps(suite, name):
    lazy = simulate(load_config(suite, {"galaxies.polarised_fraction": 0.6}), realisations=1).isel(
        realisation=0
    )
    maps = estimate(lazy, ["bb", "standard", "cbb_linear", "fao_linear", "hybrid_linear"])
    cl, one = spectra(maps)["cl"].sel(estimator=name), maps.sel(estimator=name).compute()
    whole, weight = np.zeros((4, 3072), complex), np.zeros((4, 3072))
    whole[:, one["pixel"]] = np.r_[
        one["gamma1"] + 1j * one["gamma2"], np.nan_to_num(one["ia1"] + 1j * one["ia2"])
    ]
    weight[:, one["pixel"]] = np.tile(lazy["weight_all" if name == "standard" else "weight"], (2, 1))
    i, j = np.triu_indices(4)
    expected = radiowl.bandpowers(whole, weight, [2, 10, 18, 26, 33]).cl[:, i, j]
    if name == "standard":
        expected[:, j > 1] = np.nan
    assert_close(cl, expected)


def test_changed_maps_give_changed_spectra(suite):
    maps = estimate(simulate(load_config(suite), realisations=1), "hybrid")
    plain = spectra(maps)["cl"].compute()
    turned = spectra(maps.assign(gamma1=-2 * maps["gamma2"], gamma2=2 * maps["gamma1"]))["cl"]
    assert_close(turned.sel(mode="BB", pair="G1-G2"), 4 * plain.sel(mode="EE", pair="G1-G2"))


def test_the_stages_give_the_realisations_that_run_stores(suite, finished):
    tree, lazy = open_suite(finished), simulate(load_config(suite))
    assert_close(spectra(estimate(lazy, "cbb"))["cl"], tree["realisations/mocks/cl"].sel(estimator="cbb"))
    assert_close(spectra(lazy)["cl"].mean("realisation"), tree["spectra/truth"].sel(estimator="cbb"))
    stored = tree["maps/bb"].to_dataset()
    assert np.array_equal(stored["ia2"], estimate(lazy, "bb")["ia2"][:1])
    assert_close(spectra(stored)["cl"], tree["realisations/mocks/cl"].sel(estimator="bb")[:1])


def test_maps_survive_saving_and_pickling(suite, tmp_path):
    maps = estimate(simulate(load_config(suite), realisations=1), "cbb")
    maps.to_zarr(tmp_path / "maps.zarr", consolidated=False, zarr_format=2)
    for copy in (
        xr.open_zarr(tmp_path / "maps.zarr", consolidated=False),
        pickle.loads(pickle.dumps(maps.compute())),
    ):
        assert np.array_equal(spectra(copy)["cl"], spectra(maps)["cl"])


def test_saved_maps_refuse_an_input_file_that_has_changed(tmp_path):
    maps = pickle.loads(pickle.dumps(estimate(simulate(load_config(write_suite(tmp_path))), "cbb")))
    write_suite(tmp_path, amplitude=1e-5)
    with pytest.raises(radiowl.InputError, match="spectra_file has changed"):
        spectra(maps)


def test_settings_apply_bin_by_bin(suite):
    changes = {
        "galaxies.counts": ["fixed", "poisson"],
        "galaxies.density_arcmin2": [0.002, 0.00002],
        "galaxies.sigma_e": [0.1, 0.2],
        "galaxies.polarised_fraction": [0.25, 1],
    }
    lazy = simulate(load_config(suite, changes), realisations=4).compute()
    assert (set(lazy["count"][0].values), set(lazy["count_all"][0].values)) == ({24}, {97})
    empty = lazy["weight"][1] == 0
    assert empty.mean() == pytest.approx(np.exp(-0.967), abs=0.04)
    assert not estimate(lazy, "cbb")["gamma1"].sel(bin=2, cell=empty.values).any()
    for mean, count in (("e", "count"), ("e_all", "count_all")):
        noise = (lazy[mean].real - lazy["gamma1"] - lazy["ia1"]) * np.sqrt(lazy[count])
        assert noise.where(lazy[count] > 0).std(["realisation", "cell"]).values == pytest.approx(
            [0.1, 0.2], rel=0.04
        )


def test_two_chunkings_of_one_catalogue_share_a_graph(tmp_path):
    pd.DataFrame(mock_catalogue.small()).to_parquet(tmp_path / "a.parquet")
    changes = {
        "catalogue": {"path": tmp_path / "a.parquet", "frame": "north-east"},
        "galaxies.angle_error_deg": 10,
    }
    whole, pieces = (simulate(load_config("catalogue", changes), chunks=x) for x in (None, {"cell": 50}))
    assert whole["e"].any()
    assert not (whole["e"] - pieces["e"]).compute().any()


@pytest.mark.filterwarnings("ignore::radiowl.RadiowlWarning")
def test_a_part_of_concatenated_skies_is_estimated_with_its_own_model(suite):
    first, second = (
        simulate(load_config(suite, {"galaxies.angle_error_deg": x}), realisations=1) for x in (5, 20)
    )
    both = xr.concat([first, second], "angle")
    with pytest.raises(radiowl.InputError, match="each needs its own settings"):
        estimate(both, "cbb_linear")
    found, expected = (estimate(x, "cbb_linear") for x in (both.isel(angle=1), second))
    np.testing.assert_array_equal(found["ia1"], expected["ia1"])


def test_computed_skies_that_were_concatenated_are_not_estimated_in_silence(suite):
    skies = [
        simulate(load_config(suite, {"galaxies.angle_error_deg": x}), realisations=1).compute()
        for x in (5, 20)
    ]
    second = xr.concat(skies, "angle").isel(angle=1)
    with pytest.raises(radiowl.InputError, match="settings of another"):
        estimate(second, "cbb_linear")
    found, expected = (estimate(x, "cbb_linear") for x in (second.assign_attrs(skies[1].attrs), skies[1]))
    np.testing.assert_array_equal(found["ia1"], expected["ia1"])
    maps = xr.concat([estimate(x, "cbb_linear").compute() for x in skies], pd.Index([5, 20], name="angle"))
    with pytest.warns(radiowl.RadiowlWarning, match="settings of the first Dataset"):
        spectra(maps.sel(angle=20))


def test_sums_that_no_estimator_needs_are_drawn_only_if_asked_for_and_are_the_same(suite, monkeypatch):
    rows, kernel = [], model_sampler.observe_skies
    monkeypatch.setattr(model_sampler, "observe_skies", lambda *x: (rows.append(x[5]), kernel(*x)))
    usual, few = (
        simulate(load_config(suite, changes)).sel(realisation=1, bin=1)
        for changes in ({}, {"monte_carlo.estimators": ["cbb_linear"], "monte_carlo.iterate": []})
    )
    estimate(few, "cbb_linear").compute()
    assert rows == [["e", "conj_e_p2"]]
    names = ["e", "p", "p2", "conj_e_p2", "o", "e_all"]
    xr.testing.assert_equal(few[names].compute(), usual[names].compute())


def test_without_signal_simulate_gives_the_realisations_of_the_runs_noise(suite, finished):
    noise, mocks = (simulate(load_config(suite), realisations=[0, 2], signal=x) for x in (False, True))
    stored = (
        open_suite(finished)["realisations/noise"].to_dataset()["cl"].sel(estimator="cbb", realisation=[0, 2])
    )
    assert_close(spectra(estimate(noise, "cbb"))["cl"], stored)
    assert not noise["gamma1"].any()
    # The sums of an estimator that the suite does not list come from the same galaxies, drawn again.
    listed = simulate(
        load_config(suite, {"monte_carlo.estimators": ["robust"]}), realisations=[0, 2], signal=False
    )
    ours, expected, other = dask.compute(*(estimate(x, "robust")["gamma1"] for x in (noise, listed, mocks)))
    assert np.array_equal(ours, expected)
    assert not np.allclose(ours, other, atol=1e-3)


@pytest.mark.extended
@pytest.mark.filterwarnings("ignore::radiowl.RadiowlWarning")
def test_without_signal_a_catalogue_gives_its_sources_turned_at_random(tmp_path):
    pd.DataFrame(mock_catalogue.small(20_000, shear=0.05)).to_parquet(tmp_path / "c.parquet")
    config = load_config("catalogue", readings.SETTINGS | {"catalogue.path": tmp_path / "c.parquet"})
    observed, turned = (
        simulate(config),
        simulate(config, signal=False, realisations=20, chunks={"realisation": 20}),
    )
    means = [
        abs(x["e_all"].weighted(x["weight_all"]).mean(["bin", "cell"])).values for x in (observed, turned)
    ]
    assert means[0] == pytest.approx(0.05, abs=0.006)
    assert len(set(means[1])) == 20
    assert means[1].max() < 0.008
