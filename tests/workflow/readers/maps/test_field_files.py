"""One sky, in each form that a simulation may save it, gives one shear."""

import gzip
import warnings

import healpy
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from radiowl.errors import InputError
from radiowl.sky.flat import Flat
from radiowl.sky.healpix import Healpix, polar_cap
from radiowl.workflow.readers.maps.field_files import read_field
from radiowl.workflow.settings.skies import Fields
from support.maps import flat_peak, random_sky

CAP = Healpix(16, polar_cap(16, 9000), np.array([2, 33]))
#: Cells of 3′, and a peak that is 12′ wide and off centre.
FIELD = Flat(np.radians(3 / 60), (48, 60), (30.0, -50.0), np.arange(48 * 60), np.array([2, 2000]))
PEAK = {"width": 12, "north": 10, "west": -20}


def shear_of(path, geometry, **settings):
    found = read_field(str(path), Fields(kind="files", shear=str(path), **settings), geometry)
    out = np.empty((2, len(geometry.pixel)), np.float32)
    found.write_shear(geometry, out)
    return out, found.doubts


def nested(maps):
    return np.array([healpy.reorder(one, r2n=True) for one in maps])


def save(path, array):
    with path.open("wb") as file:
        np.save(file, array)


def cut_sky(path, sky):
    outside = np.arange(sky.shape[1]) > CAP.pixel[-1]
    healpy.write_map(path, np.where(outside, healpy.UNSEEN, sky[1:]), partial=True)


def zipped(path, sky):
    healpy.write_map(path, sky[0])
    path.write_bytes(gzip.compress(path.read_bytes()))


def table(path, **columns):
    Table(columns, meta={"ORDERING": "RING"}).write(path)


#: nside, how to write κ, γ₁ and γ₂, and the settings that this needs.
SPHERES = {
    "convergence": (16, lambda path, sky: healpy.write_map(path, sky[0]), {}),
    "finer, in float32": (64, lambda path, sky: healpy.write_map(path, sky[0], dtype="f4"), {}),
    "nside 24, with a mean": (24, lambda path, sky: save(path, sky[0] + 0.05), {}),
    "nested": (32, lambda path, sky: healpy.write_map(path, nested(sky[:1]), nest=True), {}),
    "gzip": (16, zipped, {}),
    "shear": (16, lambda path, sky: healpy.write_map(path, sky[1:]), {}),
    "finer shear": (32, lambda path, sky: healpy.write_map(path, sky[1:]), {}),
    "all three": (32, lambda path, sky: healpy.write_map(path, sky), {}),
    "part of the sky": (16, cut_sky, {}),
    "named columns": (16, lambda path, sky: table(path, Gamma2=sky[2], gamma1=sky[1], w=sky[0] ** 2), {}),
    "a mask beside it": (16, lambda path, sky: table(path, KAPPA=sky[0], MASK=sky[0] ** 0), {}),
    "IAU angles": (16, lambda path, sky: save(path, sky[1:] * [[1], [-1]]), {"frame": "north-east"}),
    "npy, nested": (32, lambda path, sky: save(path, nested(sky)), {"ordering": "nested"}),
    "npy, complex": (32, lambda path, sky: save(path, sky[1] + 1j * sky[2]), {}),
    "npy, by pixel": (16, lambda path, sky: save(path, sky[1:].T.astype(">f4")), {}),
}


@pytest.mark.parametrize("form", SPHERES)
def test_healpix_maps(form, tmp_path):
    nside, write, settings = SPHERES[form]
    write(tmp_path / "map.fits", random_sky(nside))
    expected = random_sky(16)[1:, CAP.pixel]
    found, doubts = shear_of(tmp_path / "map.fits", CAP, **settings)
    assert np.std(found - expected) < 3e-3 * expected.std()
    assert not doubts


def on_sky(path, image, east_first=True):
    header = {
        "CTYPE1": "RA---TAN",
        "CTYPE2": "DEC--TAN",
        "CDELT1": (-2 if east_first else 2) / 60,
        "CDELT2": 2 / 60,
    }
    fits.writeto(path, image if east_first else image[..., ::-1], fits.Header(header))


def extensions(path, image):
    parts = [
        fits.ImageHDU(x, name=name) for x, name in zip(image, ("KAPPA", "GAMMA1", "GAMMA2"), strict=True)
    ]
    fits.HDUList([fits.PrimaryHDU(), *parts]).writeto(path)


#: The shape, the pixel in arcmin, how to write κ, γ₁ and γ₂, and the settings that this needs.
IMAGES = {
    "convergence": ((48, 60), 3, lambda path, x: save(path, x[0]), {}),
    "odd sides": ((101, 115), 2, lambda path, x: save(path, x[0]), {"pixel_arcmin": 2.0}),
    "wider than the box": ((300, 301), 2, lambda path, x: on_sky(path, x[0]), {}),
    "east on the right": ((100, 120), 2, lambda path, x: on_sky(path, x, east_first=False), {}),
    "LensTools": ((90, 90), 2, lambda path, x: fits.writeto(path, x[0], fits.Header({"ANGLE": 3.0})), {}),
    "shear on the cells": ((48, 60), 3, extensions, {}),
    "finer shear": ((96, 120), 1.5, lambda path, x: save(path, x[1:]), {"pixel_arcmin": 1.5}),
    "shear along x and y": (
        (48, 60),
        3,
        lambda path, x: save(path, -x[1] + 1j * x[2]),
        {"frame": "west-north"},
    ),
}


@pytest.mark.parametrize("form", IMAGES)
def test_images(form, tmp_path):
    shape, pixel, write, settings = IMAGES[form]
    write(tmp_path / "map.fits", flat_peak(shape, pixel, **PEAK))
    expected = flat_peak(FIELD.shape, 3, **PEAK)[1:].reshape(2, -1)
    found, doubts = shear_of(tmp_path / "map.fits", FIELD, **settings)
    # A convergence is known only within its image. Beyond, its mean shears the field's edges a little.
    assert np.std(found - expected) < (0.15 if form == "convergence" else 0.05) * expected.std()
    assert not doubts


def cut_short(path):
    healpy.write_map(path, np.zeros(12 * 16**2))
    path.write_bytes(path.read_bytes()[:-9000])


BAD = {
    "is cut short": cut_short,
    "is not a FITS or .npy file": lambda path: path.write_bytes(b""),
    "has 1000 values, not 12 nside²": lambda path: save(path, np.zeros(1000)),
    "looks NESTED. Set fields.ordering": lambda path: save(path, nested(random_sky(32, lmax=95))[0]),
    "how its pixels are ordered. Set": lambda path: Table({"x": np.zeros(3072)}).write(path),
    "has the columns kappa1, kappa2": lambda path: table(path, kappa1=np.zeros(12), kappa2=np.zeros(12)),
    r"shape \(5, 8, 8\)": lambda path: save(path, np.zeros((5, 8, 8))),
    'Set sky.geometry = "flat"': lambda path: save(path, np.zeros((8, 8))),
    r"shape \(4, 3072\)": lambda path: save(path, np.zeros((4, 3072))),
    "its header is damaged": lambda path: path.write_bytes(b"\x93NUMPY\x01\x00\x04\x00{'a\n"),
    "holds no data": lambda path: fits.PrimaryHDU().writeto(path),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_files_are_named(message, tmp_path):
    BAD[message](tmp_path / "map.fits")
    with warnings.catch_warnings(action="error"), pytest.raises(InputError, match=f"map.fits.*{message}"):
        shear_of(tmp_path / "map.fits", CAP)


def test_one_extension_of_several_must_be_named(tmp_path):
    images = [fits.ImageHDU(flat_peak(FIELD.shape, 3, width)[1:]) for width in (6, 12)]
    fits.HDUList([fits.PrimaryHDU(), *images]).writeto(tmp_path / "bins.fits")
    with pytest.raises(InputError, match=r"several extensions. Name .*bins.fits\[1\]"):
        shear_of(tmp_path / "bins.fits", FIELD)
    np.testing.assert_allclose(
        shear_of(tmp_path / "bins.fits[2]", FIELD)[0], images[1].data.reshape(2, -1), rtol=1e-6
    )
