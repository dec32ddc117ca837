"""Suites on lognormal skies and on the user's maps: what they give, refuse and keep."""

import warnings
from unittest.mock import patch

import healpy
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits

from radiowl.errors import InputError, RadiowlWarning
from radiowl.workflow import forecast, load_config, simulate
from radiowl.workflow.execution import threads
from radiowl.workflow.readers import theory_files
from support.maps import FLAT, MAPS_ONLY, files_suite, flat_peak, peak, random_sky, true_shear, write_skies
from support.suites import digests, run_suite, write_suite

PATTERN = "{realisation}_{bin}.npy"
LOGNORMAL = {"fields.kind": "lognormal", "fields.shift": [0.03, 0.04]}
SMALL = {
    "monte_carlo.estimators": ["cbb_linear"],
    "monte_carlo.mocks": 9,
    "monte_carlo.realisations": 6,
}
pytestmark = pytest.mark.filterwarnings("ignore::radiowl.errors.RadiowlWarning")


def about(centre, tree, field_centre):
    """The true shear, turned so that tangential is real, and each cell's distance in degrees."""
    cells, centre = (
        SkyCoord(tree["survey/ra"].values, tree["survey/dec"].values, unit="deg"),
        SkyCoord(*centre, unit="deg"),
    )
    angle = cells.position_angle(centre).rad  # from north towards east, where the shear's run west
    if field_centre:  # A flat field's north is carried over from its centre.
        middle = SkyCoord(*field_centre, unit="deg")
        angle += middle.position_angle(cells).rad - cells.position_angle(middle).rad
    first, second = true_shear(tree["maps/truth"])
    return -(first + 1j * second) * np.exp(2j * angle), cells.separation(centre).deg


@pytest.mark.parametrize(
    ("is_image", "sky"),
    [
        (False, {"sky.nside": 64, "sky.area_deg2": 12_000}),
        (
            False,
            FLAT
            | {
                "sky.shape": [40, 40],
                "sky.cell_arcmin": 30.0,
                "sky.centre_deg": [42.0, 61.0],
                "spectra.lmax": 128,
            },
        ),
        (True, FLAT | {"sky.shape": [40, 40], "sky.cell_arcmin": 30.0, "sky.centre_deg": [40.0, 60.0]}),
    ],
    ids=["healpix", "healpix to flat", "flat"],
)
def test_a_mass_peak_gives_tangential_shear(is_image, sky, tmp_path):
    centre, width = (40.0, 60.0), 1.5
    if is_image:
        np.save(tmp_path / "peak.npy", flat_peak((80, 80), 0.5, width)[0])
    else:
        places = healpy.pix2ang(64, np.arange(12 * 64**2), lonlat=True)
        distance = np.degrees(healpy.rotator.angdist(places, centre, lonlat=True))
        np.save(tmp_path / "peak.npy", peak(distance, width)[0])
    tree = run_suite(files_suite(tmp_path, "peak.npy", MAPS_ONLY | sky), tmp_path / "out.zarr")
    turned, distance = about(centre, tree, sky.get("sky.centre_deg"))
    near, expected = distance < 6, peak(distance, width)[1]
    print(f"\nerror of {np.abs(turned - expected)[near].max() / expected.max():.2%} of the peak's shear")
    np.testing.assert_allclose(turned[near], expected[near], atol=0.02 * expected.max())
    assert not tree["maps/truth/ia1"].values.any()
    assert not tree["theory/cl"].sel(pair=["G1-I1", "I1-I1"]).values.any()


def test_each_mock_and_bin_has_its_own_files(tmp_path):
    (tmp_path / "ia").mkdir()
    write_skies(tmp_path, 2, 2)
    for mock, index in np.ndindex(2, 2):
        np.save(tmp_path / f"ia/{mock:03d}-{index + 1}.npy", random_sky(16, 7 + 2 * mock + index)[1:])
    changes = {"fields.ia": "ia/{realisation:03d}-{bin}.npy", "monte_carlo.mocks": 2}
    config = load_config(files_suite(tmp_path, PATTERN, changes, bins=2))
    sky = simulate(config).sel(realisation=1, bin=1)
    pixel = sky["pixel"].values
    np.testing.assert_allclose(sky["ia2"], random_sky(16, 9)[2, pixel], rtol=1e-6)
    assert np.corrcoef(sky["gamma1"], random_sky(16, 100)[1, pixel])[0, 1] > 0.9999
    with pytest.raises(InputError, match=r"Raise monte_carlo\.mocks to 3"):
        simulate(config, realisations=[2])


@pytest.fixture(params=["lognormal", "files"])
def other_suite(request, tmp_path):
    if request.param == "lognormal":
        return write_suite(tmp_path, LOGNORMAL | SMALL)
    write_skies(tmp_path, 9, 2)
    return files_suite(tmp_path, PATTERN, SMALL, bins=2)


@pytest.mark.slow
def test_a_stopped_suite_resumes_and_extends_to_the_same_store(other_suite, tmp_path, monkeypatch):
    whole = run_suite(other_suite, tmp_path / "whole.zarr", threads=2)
    realise = threads.realise

    def stop(survey, suite, numbers, *rest):
        if numbers.max() > 2:
            raise KeyboardInterrupt
        return realise(survey, suite, numbers, *rest)

    with monkeypatch.context() as patch:
        patch.setattr(threads, "realise", stop)
        with pytest.raises(KeyboardInterrupt):
            run_suite(other_suite, tmp_path / "parts.zarr", {"monte_carlo.mocks": 5})
    run_suite(other_suite, tmp_path / "parts.zarr", {"chunks.realisation": 3, "chunks.cell": 700})
    assert digests(tmp_path / "parts.zarr") == digests(tmp_path / "whole.zarr")

    # The zero-signal ensemble never sees the fields.
    gaussian = run_suite(other_suite, tmp_path / "gaussian.zarr", {"fields.kind": "gaussian"})
    np.testing.assert_array_equal(whole["realisations/noise/cl"], gaussian["realisations/noise/cl"])
    assert not np.allclose(whole["maps/truth/gamma1"], gaussian["maps/truth/gamma1"], atol=1e-5)


def test_maps_count_in_the_store_s_identity(tmp_path):
    write_skies(tmp_path, 3)
    changes = MAPS_ONLY | {"monte_carlo.mocks": 3}
    run_suite(files_suite(tmp_path, PATTERN, changes), tmp_path / "out.zarr")
    for mock in range(3):
        (tmp_path / f"{mock}_1.npy").rename(tmp_path / f"moved{mock}.npy")
    suite = files_suite(tmp_path, "moved{realisation}.npy", changes)
    run_suite(suite, tmp_path / "out.zarr")
    lazy = simulate(load_config(suite))
    np.save(tmp_path / "moved2.npy", random_sky(16, 5)[0])
    with pytest.raises(InputError, match=r"other maps in fields\.shear for mock 2"):
        run_suite(suite, tmp_path / "out.zarr")
    with pytest.raises(InputError, match=r"moved2\.npy has changed since it was checked"):
        lazy["gamma1"].compute()


def with_gap(nside, pixels, value=np.nan, components=0):
    sky = random_sky(nside, 1)
    sky[:, pixels] = value
    return sky[components]


#: What the last mock's file holds, or None if it is missing.
BAD_MAPS = {
    "maps for 2 of the 3 mocks. Add the rest, or set monte_carlo.mocks = 2": None,
    "holes inside the footprint, the first at RA 45.00°, Dec 87.08°": with_gap(16, 0, healpy.UNSEEN),
    "holes inside the footprint, the first at RA 45.00°, Dec 89.27°": with_gap(64, 0),
    "is too coarse": random_sky(8)[0],
    "which no weak lensing has": 1 + random_sky(16)[0],
}


@pytest.mark.parametrize("message", BAD_MAPS)
def test_bad_maps_are_refused_before_any_work(message, command, tmp_path, computed):
    write_skies(tmp_path, 2)
    if BAD_MAPS[message] is not None:
        np.save(tmp_path / "2_1.npy", BAD_MAPS[message])
    status, output = command("run", files_suite(tmp_path, PATTERN, {"monte_carlo.mocks": 3}))
    output = " ".join(output.split())
    assert (status, message in output, "2_1.npy" in output) == (2, True, True), output
    assert not computed
    assert not (tmp_path / "small.zarr").exists()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"fields.shear": "0_1.npy"}, 'Set kind = "files", or remove it'),
        ({"fields.kind": "files"}, "needs maps. Set shear"),
        ({"fields.kind": "files", "fields.shear": "{realisation}_1.npy"}, "Put {bin} in it"),
        ({"fields.kind": "files", "fields.shear": "0_{bin}.npy"}, "set monte_carlo.mocks = 1"),
        ({"fields.kind": "files", "fields.shear": "{mock}_{bin}.npy"}, "{realisation} counts from 0"),
        ({"fields": {"kind": "files", "shear": PATTERN, "ia": PATTERN}}, "Give the IA its own maps"),
        ({"fields.kind": "lognormal"}, "needs an n(z)"),
        (LOGNORMAL | {"fields.shift": [0.1]}, "fields.shift has 1 values"),
        (LOGNORMAL | {"fields.shift": 1e-4}, "have these spectra: at ℓ ="),
        (LOGNORMAL | {"catalogue.path": "a.fits"}, "a [catalogue] has none"),
    ],
)
def test_bad_settings_name_their_cure(changes, message, command, tmp_path):
    write_skies(tmp_path, 2, 2)
    status, output = command("run", write_suite(tmp_path, changes | {"monte_carlo.mocks": 2}))
    assert (status, message in " ".join(output.split())) == (2, True), output


def warnings_of(suite):
    with warnings.catch_warnings(record=True, action="always", category=RadiowlWarning) as caught:
        simulate(load_config(suite))
    return [str(x.message) for x in caught]


SOUTH = slice(1510, None)  # The footprint is the rings before these pixels.
DOUBTFUL_MAPS = {
    "does not reach 5° past the footprint's edge": with_gap(16, SOUTH),
    "past the footprint's edge": with_gap(16, SOUTH, 0),
    "is exactly 0 in part of the footprint": with_gap(16, slice(40), 0),
    'Try fields.frame = "north-east"': random_sky(16)[1:] * [[1], [-1]],
    "Make [theory] describe the maps": 3 * random_sky(16)[0],
    'radial about the peaks of its own convergence. Set fields.frame = "east-north"': random_sky(16)
    * [[1], [-1], [-1]],
    "resampling it loses some power": with_gap(32, slice(6100, None), components=[1, 2]),
    "much power past spectra.lmax": random_sky(16, lmax=45)[1:],
    "multipoles past 24 are not exact": random_sky(12)[0],
}


@pytest.mark.parametrize("message", DOUBTFUL_MAPS)
def test_doubtful_maps_warn(message, tmp_path):
    np.save(tmp_path / "map.npy", DOUBTFUL_MAPS[message])
    (warning,) = warnings_of(files_suite(tmp_path, "map.npy", MAPS_ONLY))
    assert "map.npy" in warning
    assert message in warning


@pytest.mark.parametrize(
    "values", [random_sky(16)[0], random_sky(32), with_gap(16, SOUTH, components=[1, 2])]
)
def test_good_maps_do_not(values, tmp_path):
    np.save(tmp_path / "map.npy", values)
    assert warnings_of(files_suite(tmp_path, "map.npy", MAPS_ONLY)) == []


def test_copies_of_one_sky_and_few_mocks_warn(tmp_path):
    for mock in range(2):
        np.save(tmp_path / f"{mock}_1.npy", random_sky(16)[0])
    copies, few = warnings_of(files_suite(tmp_path, PATTERN, {"monte_carlo.mocks": 2}))
    assert "1_1.npy is a copy of" in copies
    assert "with 2 they may be too small" in few


def test_a_failed_simulation_and_a_wrong_frame_of_the_ia_warn(tmp_path):
    write_skies(tmp_path, 3)
    np.save(tmp_path / "2_1.npy", np.zeros(12 * 16**2))
    for mock in range(3):
        np.save(tmp_path / f"ia{mock}.npy", random_sky(16, 9 + mock)[1:] * [[1], [-1]])
    changes = MAPS_ONLY | {"monte_carlo.mocks": 3, "fields.ia": "ia{realisation}.npy"}
    frame, failed = warnings_of(files_suite(tmp_path, PATTERN, changes))
    assert "ia0.npy has B modes" in frame
    assert "2_1.npy has an rms of 0, where" in failed


def test_mocks_can_be_added_to_one_file_of_many_extensions(tmp_path):
    suite = files_suite(tmp_path, "all.fits[{realisation}]", MAPS_ONLY | {"fields.ordering": "ring"})
    for mock in range(2):
        with pytest.raises(InputError, match=r"does not exist|an extension that its file lacks"):
            run_suite(suite, tmp_path / "out.zarr", {"monte_carlo.mocks": mock + 1})
        fits.append(tmp_path / "all.fits", random_sky(16, mock)[0])
        assert (
            run_suite(suite, tmp_path / "out.zarr", {"monte_carlo.mocks": mock + 1}).attrs["status"]
            == "complete"
        )


def test_files_without_ia_overrule_its_amplitude():
    with pytest.warns(RadiowlWarning, match="ia_amplitude is taken as 0"):
        config = load_config("quickstart", {"fields.kind": "files", "fields.shear": PATTERN})
    assert config.theory.ia_amplitude == 0
    with pytest.raises(InputError, match="has no effect"):
        forecast(config, {"theory.ia_amplitude": [1.0, 2.0]})


def test_a_forecast_says_that_its_errors_are_gaussian():
    changes = {"sky.nside": 64, "spectra.band_width": 32, "monte_carlo.estimators": ["standard"]}
    config = load_config("quickstart", changes | {"fields.kind": "lognormal", "theory.bin_edges": [0, 8]})
    assert any("errors are Gaussian" in message for message in forecast(config).attrs["warnings"])
    with pytest.raises(InputError, match="whose fields are Gaussian"):
        forecast(config, {"fields.shift": [0.01, 0.02]})


@pytest.mark.parametrize(
    "fields", [{"kind": "lognormal"}, {"kind": "files", "shear": "{realisation}_{bin}.npy"}]
)
@pytest.mark.filterwarnings("ignore::radiowl.RadiowlWarning")
def test_the_theory_is_computed_once(fields, tmp_path):
    write_skies(tmp_path, 1)
    theory = {"theory.spectra_file": None, "theory.bin_edges": [0, 8]}
    suite = write_suite(tmp_path, MAPS_ONLY | theory | {"fields": fields}, bins=1)
    with patch.object(theory_files, "pyccl_spectra", wraps=theory_files.pyccl_spectra) as spectra:
        run_suite(suite, tmp_path / "out.zarr")
    assert spectra.call_count == 1
