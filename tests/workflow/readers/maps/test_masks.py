"""Masks in every form, and how they act on sources."""

import healpy as hp
import numpy as np
import pytest
from astropy.table import Table

from radiowl import InputError, RadiowlWarning
from radiowl.workflow.notes import Notes
from radiowl.workflow.readers.maps.mask_files import read_mask
from radiowl.workflow.settings.sections import Sky
from support.readings import COLUMNS, assert_same, reduce


def read(path, **settings):
    return read_mask(Sky(mask=str(path), **settings), Notes())


def nested_pixels(values):
    return np.flatnonzero(hp.reorder(values, r2n=True))


def whole_map(path, values, nside):
    hp.write_map(path, hp.reorder(values, r2n=True), nest=True)


def partial_map(path, values, nside):
    hp.write_map(path, np.where(values > 0, values, hp.UNSEEN), partial=True)


def pixel_column_first(path, values, nside):
    Table({"PIXEL": np.arange(len(values)), "FRACTION": values}, meta={"ORDERING": "RING"}).write(
        path, format="fits"
    )


def array(path, values, nside):
    with path.open("wb") as file:
        np.save(file, values)


def pixel_table(path, values, nside):
    Table({"hpix": np.flatnonzero(values), "value": values[values > 0]}).write(path, format="ascii.csv")
    return {"mask_nside": nside, "mask_ordering": "ring"}


def pixel_list(path, values, nside):
    np.savetxt(path, nested_pixels(values), fmt="%d")
    return {"mask_nside": nside, "mask_ordering": "nested"}


def healsparse_map(path, values, nside, **options):
    import healsparse

    sparse = healsparse.HealSparseMap.make_empty(2, nside, bool if options else float, **options)
    pixels = nested_pixels(values)
    sparse[pixels] = hp.reorder(values, r2n=True)[pixels].astype(sparse.dtype)
    sparse.write(str(path))


def healsparse_bits(path, values, nside):
    healsparse_map(path, values, nside, bit_packed=True)


def moc(kind, **options):
    def write(path, values, nside):
        from mocpy import MOC

        order, pixels = hp.nside2order(nside), nested_pixels(values).astype(np.uint64)
        MOC.from_healpix_cells(pixels, order, order).save(str(path), kind, **options)

    return write


WITH_VALUES = {
    x.__name__: x for x in (whole_map, partial_map, pixel_column_first, array, pixel_table, healsparse_map)
}
FORMS = WITH_VALUES | {
    "pixel_list": pixel_list,
    "healsparse_bits": healsparse_bits,
    "moc_ranges": moc("fits"),
    "moc_uniq": moc("fits", v1_compatible=True),
    "moc_text": moc("ascii"),
    "moc_json": moc("json"),
}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_mask_gives_the_same_map(tmp_path, form, seed):
    rng, nside = np.random.default_rng(seed), 8 << seed
    values = np.zeros(12 * nside**2)
    values[hp.query_disc(nside, hp.ang2vec(*rng.uniform(0, np.pi, 2)), rng.uniform(0.5, 1.5))] = 1
    values *= (rng.random(len(values)) > 0.05) * (
        rng.uniform(0.2, 1, len(values)) if form in WITH_VALUES else 1
    )
    settings = FORMS[form](tmp_path / "mask", values, nside) or {}
    mask = read(tmp_path / "mask", **settings)
    for other in (4, nside, 64):
        np.testing.assert_allclose(mask.resampled(other), hp.ud_grade(values, other), atol=1e-9)
    ra, dec = rng.uniform(0, 360, 2000), rng.uniform(-90, 90, 2000)
    assert np.array_equal(
        mask.region().contains(ra, dec), values[hp.ang2pix(nside, ra, dec, lonlat=True)] > 0
    )


def test_marks_for_no_data_count_as_zero(tmp_path):
    hp.write_map(tmp_path / "a.fits", np.r_[np.full(6, np.nan), np.full(6, hp.UNSEEN), np.ones(36)])
    assert read(tmp_path / "a.fits").resampled(2).tolist() == [0] * 12 + [1] * 36


@pytest.mark.parametrize("in_file", [True, False])
def test_a_galactic_mask_is_turned_to_equatorial(tmp_path, in_file):
    hp.write_map(tmp_path / "pole.fits", 1.0 * (np.arange(12 * 32**2) < 60), coord="G" if in_file else None)
    depth = read(tmp_path / "pole.fits", mask_frame=None if in_file else "galactic").resampled(32)
    ra, dec = hp.pix2ang(32, np.flatnonzero(depth), lonlat=True)
    assert (ra.mean(), dec.mean()) == pytest.approx((192.86, 27.13), abs=1)  # the north Galactic pole


def test_an_unlabelled_mask_without_its_equator_warns(tmp_path):
    latitude = hp.pix2ang(16, np.arange(3072), lonlat=True)[1]
    hp.write_map(tmp_path / "a.fits", 1.0 * (np.abs(latitude) > 15))
    with pytest.warns(RadiowlWarning, match=r"sky\.mask_frame"):
        read(tmp_path / "a.fits")


def test_one_of_several_masks_is_never_chosen_in_silence(tmp_path):
    hp.write_map(tmp_path / "a.fits", [np.ones(48), np.arange(48) / 48], column_names=["GAL020", "GAL040"])
    with pytest.warns(RadiowlWarning, match=r"GAL020.*sky.mask_column"):
        read(tmp_path / "a.fits")
    np.testing.assert_allclose(
        read(tmp_path / "a.fits", mask_column="gal040").resampled(2), np.arange(48) / 48
    )


def test_a_list_of_pixels_must_have_its_ordering_stated(tmp_path):
    np.savetxt(tmp_path / "a.txt", [3, 4, 20], fmt="%d")
    with pytest.raises(InputError, match=r"sky\.mask_ordering"):
        read(tmp_path / "a.txt", mask_nside=2)


@pytest.mark.parametrize(
    "sky",
    [
        {"sky.geometry": "healpix", "sky.nside": 128},
        {"sky.geometry": "flat", "sky.cell_arcmin": 15, "sky.centre_deg": [150.5, 2.5], "sky.shape": [6, 6]},
    ],
)
def test_sources_in_holes_smaller_than_a_cell_are_dropped(tmp_path, sky):
    values = np.random.default_rng(0).random(12 * 512**2) > 0.3
    hp.write_map(tmp_path / "holes.fits", values, dtype=np.uint8)
    outside = values[hp.ang2pix(512, COLUMNS["ra"], COLUMNS["dec"], lonlat=True)]
    Table(COLUMNS).write(tmp_path / "all.fits")
    Table(COLUMNS)[outside].write(tmp_path / "outside.fits")
    masked = reduce(tmp_path / "all.fits", sky | {"sky.mask": tmp_path / "holes.fits"})
    assert_same(masked, reduce(tmp_path / "outside.fits", sky))


def test_a_map_is_a_map_whatever_its_column_is_called(tmp_path):
    values = 1.0 * (np.arange(48) > 20)
    hp.write_map(tmp_path / "a.fits", values, column_names=["HPX_MASK"])
    assert np.array_equal(read(tmp_path / "a.fits").resampled(2), values)
    with pytest.raises(InputError, match="Name another extension"):
        read(f"{tmp_path}/a.fits[0]")


def test_a_moc_may_list_a_cell_and_its_child(tmp_path):
    (tmp_path / "a.txt").write_text("3/1 4/5")
    assert read(tmp_path / "a.txt").resampled(16).sum() == 4
