"""What a map's header says of its axes, its missing values and its sign."""

import h5py
import healpy as hp
import healsparse
import numpy as np
import pytest
from astropy.io import fits

from radiowl import InputError
from radiowl.sky.flat import Flat
from radiowl.sky.healpix import Healpix
from radiowl.workflow import load_config
from radiowl.workflow.notes import Notes
from radiowl.workflow.readers.maps.field_files import read_field
from radiowl.workflow.readers.maps.image_axes import upright
from radiowl.workflow.readers.maps.mask_files import read_mask
from radiowl.workflow.settings.config import Config, recorded
from radiowl.workflow.settings.loading import with_overrides
from radiowl.workflow.settings.sections import Sky
from radiowl.workflow.settings.skies import Fields
from radiowl.workflow.surveys.preparation import prepare

NONE, STEP = np.zeros(0, int), 0.05
IMAGE = np.arange(8 * 6, dtype="f4").reshape(8, 6) / 1000  # Rows run north, and columns west.
TAN = {
    "CTYPE1": "RA---TAN",
    "CTYPE2": "DEC--TAN",
    "CRVAL1": 30.0,
    "CRVAL2": 40.0,
    "CRPIX1": 3.5,
    "CRPIX2": 4.5,
}
SCALED = TAN | {"CDELT1": -STEP, "CDELT2": STEP}
DEC_FIRST = TAN | {"CTYPE1": "DEC--TAN", "CTYPE2": "RA---TAN"}
HEADERS = {
    "CDELT": (SCALED, IMAGE),
    "PC without CDELT": (TAN | {"PC1_1": STEP, "PC2_2": STEP}, IMAGE[:, ::-1]),
    "CD without its zeros": (TAN | {"CD1_2": -STEP, "CD2_1": STEP}, IMAGE.T),
    "PC01_02": (SCALED | {"PC01_01": 0.0, "PC01_02": 1.0, "PC02_01": 1.0, "PC02_02": 0.0}, IMAGE.T),
    "LONPOLE": (SCALED | {"LONPOLE": 0.0}, IMAGE[::-1, ::-1]),
    "declination first": (DEC_FIRST | {"CDELT1": STEP, "CDELT2": -STEP}, IMAGE.T),
    "CD with PC": (SCALED | {"PC1_1": 1.0, "PC2_2": 1.0, "CD1_1": 1.0, "CD2_2": 1.0}, IMAGE),
    "mas": (TAN | {"CDELT1": -STEP * 3.6e6, "CDELT2": STEP * 3.6e6, "CUNIT1": "mas", "CUNIT2": "mas"}, IMAGE),
    "off the sky, in mas": ({"CDELT1": STEP * 3.6e6, "CUNIT1": "mas"}, IMAGE),
    "one unit for both": (TAN | {"CDELT1": -60 * STEP, "CDELT2": 60 * STEP, "CUNIT1": "Arcmin"}, IMAGE),
    "half a projection": ({"CTYPE1": "RA---TAN", "CDELT1": -STEP, "CDELT2": STEP}, IMAGE),
    "LensTools, with a PC": ({"ANGLE": 6 * STEP, "PC1_1": 1.0, "PC2_2": 1.0, "CDELT3": 1.0}, IMAGE),
    "SIP without CRPIX": (
        {x: y for x, y in SCALED.items() if "CRPIX" not in x} | {"A_ORDER": 2, "B_ORDER": 2, "A_2_0": 0.0},
        IMAGE,
    ),
    "no projection": ({"CTYPE1": "RA", "CTYPE2": "DEC", "CDELT1": STEP, "CDELT2": STEP}, IMAGE[:, ::-1]),
}


def read(path, geometry, **settings):
    return read_field(str(path), Fields(kind="files", shear=str(path), **settings), geometry)


@pytest.mark.parametrize("kind", HEADERS)
def test_an_image_is_turned_north_up_with_its_own_scale(tmp_path, kind):
    header, stored = HEADERS[kind]
    fits.writeto(tmp_path / "a.fits", stored, fits.Header(header))
    found = read(tmp_path / "a.fits", Flat(1e-3, (4, 4), (30, 40), NONE, NONE))
    assert np.degrees(found.grid.cell) == pytest.approx(STEP, rel=1e-6)
    np.testing.assert_array_equal(found.values.reshape(found.grid.shape), IMAGE)


@pytest.mark.parametrize(
    ("header", "message"),
    [
        (SCALED | {"LONPOLE": 150.0}, "turned or not square"),
        ({"CDELT1": STEP, "CDELT2": STEP, "CROTA2": 30.0}, "turned or not square"),
        (SCALED | {"CTYPE2": "GLAT-TAN"}, "cannot be read: Inconsistent projection"),
    ],
)
def test_an_image_that_cannot_be_put_north_up_is_refused(tmp_path, header, message):
    fits.writeto(tmp_path / "a.fits", IMAGE, fits.Header(header))
    with pytest.raises(InputError, match=message):
        read(tmp_path / "a.fits", Flat(1e-3, (4, 4), (30, 40), NONE, NONE))


def test_a_cube_may_have_a_distortion_in_its_header(tmp_path):
    header = SCALED | {"A_ORDER": 2, "B_ORDER": 2, "A_2_0": 0.0}
    fits.writeto(tmp_path / "a.fits", np.array([IMAGE, -IMAGE]), fits.Header(header))
    found = read(tmp_path / "a.fits", Flat(1e-3, (4, 4), (30, 40), NONE, NONE))
    np.testing.assert_array_equal(found.values, [IMAGE.ravel(), -IMAGE.ravel()])


def test_the_iau_convention_flips_the_second_component(tmp_path):
    shear = np.random.default_rng(0).normal(0, 0.01, (2, 192)).astype("f4")
    hp.write_map(
        tmp_path / "a.fits", shear * [[1], [-1]], column_names=["Q", "U"], extra_header=[("POLCCONV", "IAU")]
    )
    for settings in ({}, {"frame": "north-east"}):
        np.testing.assert_array_equal(
            read(tmp_path / "a.fits", Healpix(4, NONE, NONE), **settings).values, shear
        )
    overruled = read(tmp_path / "a.fits", Healpix(4, NONE, NONE), frame="north-west")
    np.testing.assert_array_equal(overruled.values[1], -shear[1])
    assert "fields.frame says north-west" in overruled.doubts[0]


@pytest.mark.parametrize("stated", [{}, {"frame": "north-west"}])
def test_stored_and_changed_settings_know_whether_the_frame_was_given(stated):
    config = load_config("quickstart", {"fields": {"kind": "files", "shear": "a.fits"} | stated})
    for again in (Config.model_validate(recorded(config)), with_overrides(config, {"seed": 5})):
        assert again.fields.states_frame == bool(stated)


def test_bins_of_convergence_in_one_file_are_refused(tmp_path):
    kappa = hp.smoothing(np.random.default_rng(0).normal(0, 0.02, 12 * 16**2), 0.2, use_pixel_weights=False)
    np.save(tmp_path / "k.npy", [0.5 * kappa, 0.8 * kappa, kappa])
    settings = {"fields": {"kind": "files", "shear": tmp_path / "k.npy"}, "monte_carlo.mocks": 1}
    settings |= {"sky": {"nside": 16, "area_deg2": None}, "theory.bin_edges": [0, 8], "spectra.band_width": 8}
    with pytest.raises(InputError, match="as bins of the convergence would"):
        prepare(load_config("quickstart", settings | {"theory.ia_amplitude": 0}))


def covered(path):
    return float(np.mean(read_mask(Sky(mask=str(path), mask_frame="equatorial"), Notes()).resampled(8) > 0))


@pytest.mark.parametrize(
    ("column", "header"),
    [
        ({"format": "I", "null": 255}, {}),
        ({"format": "E"}, {"BAD_DATA": 255.0}),
        ({"format": "J"}, {"BAD_DATA": 255}),
    ],
)
def test_a_masks_code_for_no_data_is_outside_it(tmp_path, column, header):
    values = np.where(np.arange(768) < 48, 1, 255)
    table = fits.BinTableHDU.from_columns([fits.Column("MASK", array=values, **column)])
    table.header.update({"ORDERING": "RING", "NSIDE": 8} | header)
    table.writeto(tmp_path / "a.fits")
    assert covered(tmp_path / "a.fits") == 48 / 768


@pytest.mark.parametrize(("form", "order"), [("I", 5), ("J", 13), ("K", 29)])
def test_a_mocs_ranges_count_at_the_order_of_their_width(tmp_path, form, order):
    ranges = np.array([0, 1, 5, 7]) * 4**order
    table = fits.BinTableHDU.from_columns([fits.Column("RANGE", form, array=ranges)])
    table.header.update({"ORDERING": "RANGE", "MOCDIM": "SPACE", "COORDSYS": "C"})
    table.writeto(tmp_path / "a.fits")
    assert covered(tmp_path / "a.fits") == 3 / 12


@pytest.mark.parametrize("form", ["parquet", "hdf5"])
def test_other_healsparse_files_are_named_and_the_cure_works(tmp_path, form):
    sparse = healsparse.HealSparseMap.make_empty(2, 8, np.float32)
    sparse[np.arange(192)] = np.ones(192, "f4")
    sparse.write(str(tmp_path / "mask"), format=form, **({"nside_io": 1} if form == "parquet" else {}))
    with pytest.raises(InputError, match=r"is a HealSparse map in .*HealSparseMap\.read\(path\)\.write"):
        prepare(load_config("quickstart", {"sky.mask": tmp_path / "mask"}))
    healsparse.HealSparseMap.read(str(tmp_path / "mask")).write(str(tmp_path / "mask.fits"))
    assert covered(tmp_path / "mask.fits") == 1 / 4


def test_an_npy_file_that_claims_more_than_it_holds_is_cut_short(tmp_path):
    with (tmp_path / "a.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f8", "fortran_order": False, "shape": (12 * 4**20,)}
        )
        file.write(bytes(800))
    with pytest.raises(InputError, match=r"a\.npy is cut short"):
        covered(tmp_path / "a.npy")


@pytest.mark.parametrize("column", ["visits", "share"])
@pytest.mark.parametrize("has_sentinel", [True, False])
def test_a_healsparse_records_primary_column_says_which_pixels_are_valid(tmp_path, column, has_sentinel):
    pixels, kind = np.arange(100, 300), [("visits", "i2"), ("share", "f4")]
    mask = healsparse.HealSparseMap.make_empty(2, 16, kind, primary="share")
    mask[pixels] = np.ones(len(pixels), kind)
    mask.write(path := str(tmp_path / "mask.hsp"))
    if not has_sentinel:
        fits.delval(path, "SENTINEL", ext=1)
    everywhere = hp.pix2ang(16, np.arange(12 * 16**2), nest=True, lonlat=True)
    found = read_mask(Sky(mask=path, mask_column=column), Notes()).at(*everywhere)
    assert np.array_equal(np.flatnonzero(found), pixels)


@pytest.mark.parametrize("ordering", [{"nest": False}, {"nest": True}, {"ORDERING": "NESTED"}])
def test_a_list_of_pixels_in_hdf5_takes_its_nside_from_its_attributes(tmp_path, ordering):
    with h5py.File(tmp_path / "mask.hdf5", "w") as file:
        group = file.create_group("maps/mask")
        group["pixel"], group["value"] = np.arange(100, 300), np.ones(200)
        group.attrs.update(pixelization="healpix", nside=16, **ordering)
    everywhere = hp.pix2ang(16, np.arange(12 * 16**2), nest=ordering != {"nest": False}, lonlat=True)
    found = read_mask(Sky(mask=str(tmp_path / "mask.hdf5")), Notes()).at(*everywhere)
    assert np.array_equal(np.flatnonzero(found), np.arange(100, 300))


def far_from_its_reference(projection, **cards):
    """A header for 200 × 200 pixels of 1′."""
    axes = {
        "CTYPE1": f"RA---{projection}",
        "CTYPE2": f"DEC--{projection}",
        "CDELT1": -1 / 60,
        "CDELT2": 1 / 60,
    }
    return fits.Header(axes | {"CRPIX1": 100.5, "CRPIX2": 100.5, "CRVAL1": 30.0, "CRVAL2": 0.0} | cards)


def test_pixels_are_judged_at_the_centre_of_an_image_that_is_far_from_its_reference():
    image = np.zeros((1, 200, 200))
    at_dec_50 = far_from_its_reference("CAR", CRPIX2=3100.5)
    for header in (at_dec_50, far_from_its_reference("SIN", CRVAL2=65.0, CRPIX1=-70.0)):
        with pytest.raises(InputError, match="turned or not square"):
            upright("a.fits", image, header)
    at_dec_50["CDELT1"] /= np.cos(np.radians(50))
    assert upright("a.fits", image, at_dec_50)[1] == pytest.approx(1, rel=1e-3)
