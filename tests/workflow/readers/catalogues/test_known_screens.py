"""A catalogue's known Faraday rotation: maps of it, sub-bands, and the warnings about what is left."""

import healpy
import numpy as np
import pandas as pd
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS

from radiowl import InputError, RadiowlWarning
from radiowl.faraday.screens import wavelength_squared
from radiowl.workflow import load_config, run, sources
from radiowl.workflow.outputs.first_suite import first_suite
from radiowl.workflow.surveys.preparation import prepare
from support.turned_discs import STOKES, Field

pytestmark = [pytest.mark.extended, pytest.mark.filterwarnings("ignore::radiowl.RadiowlWarning")]

RNG = np.random.default_rng(0)
RA, DEC, ANGLE = RNG.uniform(148, 152, 500), RNG.uniform(28, 32, 500), RNG.uniform(0, np.pi, 500)
PLACES = SkyCoord(RA, DEC, unit="deg")
BANDS = [0.95e9, 1.2e9, 1.6e9]
ONE_BAND = {"catalogue.frequency_hz": 1.4e9, "catalogue.columns": {"stokes_q": "Q0", "stokes_u": "U0"}}
SUB_BANDS = {
    "catalogue.frequency_hz": BANDS,
    "catalogue.columns": {f"stokes_{x.lower()}": [f"{x}{k}" for k in range(3)] for x in "QU"},
}


def screen(places):
    return 30 + 4 * (places.icrs.ra.deg - 150) - 3 * (places.icrs.dec.deg - 30)


def table_behind(rm, frequencies=(1.4e9,)):
    """Each source's polarisation lies exactly across its major axis."""
    e = 0.3 * np.exp(2j * ANGLE)
    columns = {"ra": RA, "dec": DEC, "e1": e.real, "e2": e.imag}
    for k, frequency in enumerate(frequencies):
        stokes = -np.exp(2j * (ANGLE + rm * (299_792_458 / frequency) ** 2))
        columns |= {f"Q{k}": stokes.real, f"U{k}": stokes.imag}
    return pd.DataFrame(columns)


def suite(folder, table, *changes):
    table.to_parquet(folder / "a.parquet")
    config = {"catalogue": {"path": str(folder / "a.parquet"), "frame": "north-east"}}
    config |= {"monte_carlo": {"estimators": ["standard"], "realisations": 0}, "sky": {"nside": 32}}
    return load_config(config, {key: x for change in changes for key, x in change.items()})


def turns_left(config):
    """In degrees. It is NaN for a source with no angle."""
    listed = sources(config)
    return np.degrees(np.angle((listed["e"] * listed["p"].conj()).values)) / 2


def write_healpix(path, frame="icrs", nest=False, partial=False, **options):
    places = SkyCoord(*healpy.pix2ang(64, np.arange(12 * 64**2), nest, lonlat=True), unit="deg", frame=frame)
    values = np.where(places.separation(SkyCoord(150, 30, unit="deg")).deg < 8, screen(places), healpy.UNSEEN)
    healpy.write_map(path, values, nest, partial=partial, dtype=float, **options)


def write_image(path, frame="icrs", unit="rad/m2", width=40, further_axes=0):
    system, centre = WCS(naxis=2), SkyCoord(150, 30, unit="deg").transform_to(frame).spherical
    system.wcs.ctype = ["GLON-SIN", "GLAT-SIN"] if frame == "galactic" else ["RA---SIN", "DEC--SIN"]
    system.wcs.crval, system.wcs.cdelt = [centre.lon.deg, centre.lat.deg], [-0.2, 0.2]
    system.wcs.crpix = [20, 20]
    if frame == "fk4":
        system.wcs.radesys, system.wcs.equinox = "FK4", 1950
    values = screen(system.pixel_to_world(*np.meshgrid(np.arange(width), np.arange(40))))
    values = np.degrees(values) if unit.startswith("DEG") else values
    image = fits.PrimaryHDU(values[(None,) * further_axes], system.to_header())
    image.header["BUNIT"] = unit
    image.writeto(path)


@pytest.mark.parametrize(
    ("write", "options", "settings"),
    [
        (write_healpix, {"coord": "C"}, {}),
        (write_healpix, {"frame": "galactic", "coord": "G", "nest": True}, {}),
        (write_healpix, {"frame": "galactic", "partial": True}, {"derotation.rm_frame": "galactic"}),
        (write_healpix, {"frame": "barycentricmeanecliptic", "coord": "E"}, {}),
        (write_image, {"unit": "RAD/M/M", "further_axes": 2}, {}),
        (write_image, {"frame": "galactic", "unit": "DEG/M2"}, {}),
        (write_image, {"frame": "fk4"}, {}),
    ],
)
def test_a_map_is_read_in_its_own_frame_and_interpolated(tmp_path, write, options, settings):
    """Its nearest pixel would leave up to 5° on the sphere, and 2° in the image."""
    write(tmp_path / "rm.fits", **options)
    config = suite(
        tmp_path, table_behind(screen(PLACES)), ONE_BAND, settings, {"derotation.rm": tmp_path / "rm.fits"}
    )
    assert turns_left(config) == pytest.approx(0, abs=0.1)


def test_a_sources_own_rm_goes_before_a_number(tmp_path):
    own = np.where(np.arange(500) % 2, np.nan, 100 + ANGLE)
    table = table_behind(np.nan_to_num(own, nan=-12)).assign(RM=own)
    config = suite(tmp_path, table, ONE_BAND, {"derotation.rm": -12, "catalogue.columns.rm": "RM"})
    assert turns_left(config) == pytest.approx(0, abs=1e-3)


def test_a_source_outside_the_map_loses_its_angle_and_is_counted(tmp_path):
    write_image(tmp_path / "rm.fits", width=20)
    config = suite(tmp_path, table_behind(screen(PLACES)), ONE_BAND, {"derotation.rm": tmp_path / "rm.fits"})
    lost = np.isnan(turns_left(config))
    assert lost[RA < 149.85].all()
    assert not lost[RA > 149.95].any()
    with pytest.warns(RadiowlWarning, match=f"{lost.sum()} of 500 sources are outside the map"):
        assert prepare(config).rows["shortfalls"] == {"outside the map of derotation.rm": lost.sum()}


def test_a_code_in_a_map_is_warned_of_and_can_be_named(tmp_path):
    write_image(tmp_path / "rm.fits")
    with fits.open(tmp_path / "rm.fits", mode="update") as hdus:
        hdus[0].data[:, 20:] = -999
    config = suite(tmp_path, table_behind(screen(PLACES)), ONE_BAND, {"derotation.rm": tmp_path / "rm.fits"})
    with pytest.warns(RadiowlWarning, match="800 pixels of -999.*catalogue.missing"):
        prepare(config)
    left = turns_left(load_config(config, {"catalogue.missing": [-999]}))
    assert np.isnan(left[RA < 149.85]).all()
    assert left[RA > 150] == pytest.approx(0, abs=0.1)


def test_a_sub_band_without_a_frequency_leaves_the_others_in_use(tmp_path):
    table = table_behind(30, BANDS).assign(F0=BANDS[0], F1=np.where(RA > 150, np.nan, BANDS[1]), F2=BANDS[2])
    columns = {"catalogue.frequency_hz": None, "catalogue.columns.frequency": ["F0", "F1", "F2"]}
    config = suite(tmp_path, table, SUB_BANDS, columns)
    assert turns_left(load_config(config, {"derotation.rm": 30})) == pytest.approx(0, abs=1e-3)
    with pytest.warns(RadiowlWarning, match="averaged as they are"):
        prepare(config)


def test_nothing_about_a_map_is_guessed(tmp_path):
    def read(name, **settings):
        changes = {"derotation": {"rm": str(tmp_path / name)} | settings}
        return turns_left(suite(tmp_path, table_behind(7), ONE_BAND, changes))

    healpy.write_map(
        tmp_path / "rm.fits", np.full((2, 48), [[1.0], [7.0]]), column_names=["std", "mean"], dtype=float
    )
    with fits.open(tmp_path / "rm.fits") as hdus:
        fits.HDUList([*hdus, hdus[1].copy()]).writeto(tmp_path / "two.fits")
    with pytest.raises(InputError, match="several extensions"):
        read("two.fits")
    with pytest.raises(InputError, match=r"columns std, mean\. Set derotation\.rm_column"):
        read("two.fits[2]")
    with pytest.raises(InputError, match="does not say which coordinates"):
        read("two.fits[2]", rm_column="mean")
    assert read("two.fits[2]", rm_column="MEAN", rm_frame="galactic") == pytest.approx(0, abs=1e-3)
    write_image(tmp_path / "flux.fits", unit="JY/BEAM")
    with pytest.raises(InputError, match="a rotation measure is in rad/m²"):
        read("flux.fits")
    with pytest.raises(InputError, match=r"absent\.fits"):
        read("absent.fits")


def test_sub_bands_are_derotated_and_averaged_by_inverse_variance(tmp_path):
    table, noise = table_behind(30, BANDS), np.array([1, 2, 4.0])
    table[["Q2", "U2"]] = table_behind(30 + 0.5 / wavelength_squared(BANDS[2]), BANDS)[["Q2", "U2"]]
    table = table.assign(**{f"N{k}": x for k, x in enumerate(noise)})
    table.loc[:9, "Q0"], table.loc[5:9, "U1"], table.loc[9, "N2"] = np.nan, np.nan, np.nan
    config = suite(
        tmp_path,
        table,
        SUB_BANDS,
        {"derotation.rm": 30, "catalogue.columns.stokes_error": ["N0", "N1", "N2"]},
    )
    weights = noise**-2 * (np.arange(500)[:, None] >= [10, 0, 0])
    weights[5:10, 1] = 0
    total = weights @ np.exp([0, 0, 1j])
    total[9] = np.nan
    assert turns_left(config) == pytest.approx(np.degrees(np.angle(total)) / 2, abs=1e-3, nan_ok=True)
    snr = abs(total) / weights.sum(axis=1) ** 0.5
    assert sources(config)["polarised_snr"].values == pytest.approx(snr, rel=1e-5, nan_ok=True)
    assert prepare(config).rows["shortfalls"] == {
        "without the sub-band of Q0": 9,
        "without the sub-band of Q1": 4,
    }


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"catalogue.frequency_hz": 1.4e9}, "Give their 3 frequencies"),
        ({"catalogue.columns.stokes_u": ["U0", "U1"]}, "one column for each sub-band"),
        ({"catalogue.columns.stokes_q": ["Q0", "Q1", "Q9"]}, "Q9"),
        ({"catalogue.columns.stokes_q": ["Q0", "Q1", "Q1"]}, "Q1"),
        ({"catalogue.frequency_hz": [950, 1200, 1600]}, "frequency_hz"),
        ({"faraday.rms": 1}, r"Remove \[faraday\]"),
    ],
)
def test_sub_bands_that_do_not_go_together_are_refused(tmp_path, changes, words):
    with pytest.raises(InputError, match=words):
        prepare(suite(tmp_path, table_behind(30, BANDS), SUB_BANDS, {"derotation.rm": 30}, changes))


def in_sub_bands(table, rm, seed=0):
    """Each sub-band has √3 times the noise of their mean, which is the table's own."""
    parts = np.random.default_rng(seed).standard_normal((3, len(table), 2)).view(complex)[..., 0]
    for k, own in enumerate(3**0.5 * (parts - parts.mean(axis=0))):
        stokes = (table["Q"] + 1j * table["U"] + own) * np.exp(2j * rm * (299_792_458 / BANDS[k]) ** 2)
        table = table.assign(**{f"Q{k}": np.real(stokes), f"U{k}": np.imag(stokes)})
    return table.assign(noise=3**0.5)


@pytest.mark.slow
def test_three_sub_bands_behind_our_galaxy_have_a_response_of_one(tmp_path, reference_data):
    path, field = reference_data / "faraday/opp14_foreground.fits", Field(32, 1000, (130.0, 10.0))
    shears = []
    for shear in (0.03, -0.03):
        table = field.sources(1, shear, own_rm=0)
        galactic = SkyCoord(table["ra"], table["dec"], unit="deg").galactic
        rm = healpy.get_interp_val(healpy.read_map(path, hdu=4), galactic.l.deg, galactic.b.deg, lonlat=True)
        known = {"derotation": {"rm": f"{path}[4]", "rm_frame": "galactic"}}
        config = field.suite(tmp_path, in_sub_bands(table, rm), SUB_BANDS | known)
        shears.append(field.shear_of(run(config, tmp_path / f"{shear}.zarr", progress=False)).mean())
    print(f"RM {rm.mean():.1f} ± {rm.std():.1f}, response {(response := np.subtract(*shears) / 0.06):.4f}")
    assert 25 < abs(rm.mean()) < 35
    assert abs(response - 1) < 0.02


SMALL = Field(24, 60, peak_fraction=0.1)


def warnings_of(folder, table, changes):
    return " ".join(prepare(SMALL.suite(folder, table, changes)).notes)


def test_the_check_of_rotation_names_the_cure_and_then_tests_what_is_left(tmp_path):
    table = SMALL.sources(1, rm=SMALL.screen(6, 3))
    said = warnings_of(tmp_path, table, {})
    assert said.count("derotation.measure = true") == 2
    assert "A turn rotates the shear itself" in said
    assert "turn" not in warnings_of(tmp_path, table, {"derotation.measure": True})
    wide_band = {"catalogue.frequency_hz": 1.5e9, "derotation.rm": 30}
    assert "frequency of the band's mean λ²" in warnings_of(tmp_path, SMALL.sources(1, rm=30), wide_band)


@pytest.mark.parametrize(
    ("rm", "every", "changes", "words"),
    [
        (
            0,
            1,
            {"catalogue.offset_deg": 0},
            r"mean of [+-](89|90)°.*catalogue\.offset_deg that is wrong by 90°",
        ),
        (10, 1, {"catalogue.frame": "east-north"}, r"mean of -6[345]°.*the shear has the wrong sign"),
        (10, 1, {"sky": {"shape": [8, 8], "cell_arcmin": 120, "centre_deg": [151, 1]}}, "too few"),
        (7 * RNG.standard_normal((24, 24)), 1, {}, "changes too fast"),
        (0, 2000, {"monte_carlo.estimators": ["standard"]}, "too few to measure"),
    ],
)
def test_the_measurement_warns_of_what_it_cannot_do(tmp_path, rm, every, changes, words):
    with pytest.warns(RadiowlWarning, match=words):
        prepare(
            SMALL.suite(tmp_path, SMALL.sources(1, rm=rm)[::every], {"derotation.measure": True} | changes)
        )


def test_init_measures_the_turn_if_there_is_polarisation(tmp_path):
    table = SMALL.sources(1)
    for name, columns in (("radio", []), ("optical", list(STOKES.values()))):
        table.drop(columns=columns).to_parquet(tmp_path / f"{name}.parquet")
        assert ("measure = true" in first_suite(str(tmp_path / f"{name}.parquet"))) == (name == "radio")
