import healpy as hp
import numpy as np
import pytest
from astropy.io import fits

from radiowl import InputError
from radiowl.workflow import load_config
from radiowl.workflow.settings.builtin import NAMES
from support.suites import digests, write_suite


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("galaxies.angle_error=5", "galaxies.angle_error is not a setting. Did you mean angle_error_deg?"),
        ("nside=5", "Did you mean sky.nside?"),
        ("galaxy.sigma_e=0.2", "Did you mean galaxies.sigma_e?"),
        ("sky=5", "It is a section"),
        ("galaxies.sigma_e=-1", "galaxies.sigma_e = -1 should be greater than or equal to 0.01"),
        ("galaxies.angle_error_deg=[10, 90]", "should be less than or equal to 45"),
        ("galaxies.density_arcmin2=nan", "finite"),
        ("galaxies.counts=random", "'poisson' or 'fixed'"),
        (
            "galaxies.density_arcmin2=[1,2,3]",
            "galaxies.density_arcmin2 has 3 values, and the suite has 2 bins",
        ),
        ("galaxies.density_arcmin2=1e-12", "Bin 1 has no galaxies"),
        ("galaxies.angle_error_deg=measure", "needs a [catalogue]"),
        ("sky.nside=true", "valid integer"),
        ("sky.cell_arcmin=3", "has no meaning"),
        ("sky.mask=absent.fits", "absent.fits does not exist"),
        ("spectra.lmax=48", "support ℓ ≤ 47. Lower it, or raise sky.nside"),
        ("spectra.lmin=40", "must be below"),
        ("spectra.edges=[9, 3]", "increase"),
        ("sky.area_deg2=300", "spectra.band_width: bands of 7 multipoles are too narrow"),
        ("monte_carlo.estimators=[cbb, fao_liner]", "Did you mean fao_linear?"),
        ("monte_carlo.iterate=[hybrid]", "Add it to estimators"),
        ("monte_carlo.realisations=1", "2 or more"),
        ("seed", "has no value"),
    ],
)
def test_a_bad_setting_exits_with_2_and_leaves_nothing(command, suite, tmp_path, setting, message):
    status, output = command("run", suite, "--set", setting)
    assert status == 2
    assert message in output
    assert not list(tmp_path.iterdir())


def test_bad_files_are_named(command, suite, tmp_path):
    hp.write_map(tmp_path / "empty.fits", np.full(48, hp.UNSEEN))
    np.savetxt(tmp_path / "nz.txt", [[0.1, 1], [0.2, -0.5], [0.3, 1]])
    (tmp_path / "cl.txt").write_text(
        "ell G1-G1 G1-I1 I1-I1\n2 1e-8 0 1e-8\n20 1e-8 2e-8 1e-8\n99 1e-8 0 1e-8\n"
    )
    (tmp_path / "short.txt").write_text("ell G1-G1 G1-I1 I1-I1\n2 1e-8 0 1e-8\n20 1e-8 0 1e-8\n")
    (tmp_path / "cut.fits").write_bytes((tmp_path / "empty.fits").read_bytes()[:5800])
    fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(np.ones((4, 4)))]).writeto(tmp_path / "image.fits")
    for setting, message in {
        "sky.mask=empty.fits": "empty.fits is empty",
        "sky.mask=cut.fits": "cut.fits is cut short",
        "sky.mask=image.fits": "image.fits is not a HEALPix map",
        "sky.mask=nz.txt": "nz.txt",
        "theory.nz_files=[nz.txt]": "nz.txt: n(z) is negative at z = 0.2",
        "theory.spectra_file=cl.txt": "cl.txt: the spectra are not positive semi-definite at ℓ = 20",
        "theory.spectra_file=short.txt": "short.txt covers ℓ = 2 to 20",
    }.items():
        status, output = command("run", suite, "--set", setting)
        assert (status, message in output) == (2, True), output


@pytest.mark.extended
def test_the_cure_for_narrow_bands_works(command, suite):
    narrow = ("run", suite, "--set", "sky.area_deg2=3000", "--set", "monte_carlo.iterate=[]", "--set")
    status, output = command(*narrow, "spectra.band_width=2")
    assert status == 2
    width = output.partition("as wide: ")[2].split()[0]
    assert command(*narrow, f"spectra.band_width={width}")[0] == 0


@pytest.mark.extended
def test_a_store_with_other_physics_or_files_is_refused_and_untouched(command, suite, store, tmp_path):
    before = digests(store)
    status, output = command("run", suite, "-o", store, "--set", "sky.nside=32")
    assert status == 2
    assert (
        "was made with sky.nside = 16, and this suite has 32. Choose another store, or pass --overwrite."
        in output
    )
    status, output = command("run", write_suite(tmp_path / "other", amplitude=1e-5), "-o", store)
    assert (status, "other contents of theory.spectra_file" in output) == (2, True)
    status, output = command("run", suite, "-o", store, "--set", "monte_carlo.mocks=5")
    assert (status, "would discard finished work" in output) == (2, True)
    assert command("run", suite, "-o", store, "--overwrite", "--set", "spectra.lmax=999")[0] == 2
    assert digests(store) == before

    assert command("run", suite, "-o", store, "--overwrite", "--set", "seed=2")[0] == 0
    assert command("run", suite, "-o", tmp_path / "fresh.zarr", "--set", "seed=2")[0] == 0
    assert digests(store) == digests(tmp_path / "fresh.zarr") != before


def test_overwrite_never_deletes_what_is_not_a_store(command, suite, tmp_path):
    (tmp_path / "thesis").mkdir()
    (tmp_path / "thesis/chapter.tex").write_text("text")
    for target in ("thesis", "thesis/chapter.tex", "thesis/chapter.tex/inside"):
        assert command("run", suite, "-o", target, "--overwrite")[0] == 2
    assert (tmp_path / "thesis/chapter.tex").read_text() == "text"


def test_too_few_galaxies_for_cbb_warns_with_the_nside_that_would_do(command, suite):
    sparse = ("--set", "galaxies.density_arcmin2=0.0005", "--set", "monte_carlo.realisations=0")
    status, output = command("run", suite, *sparse)
    assert status == 0
    assert "Warning: cbb needs 46.8 galaxies" in output
    assert "sky.nside = 8 would do" in output
    output = command("run", suite, *sparse, "--overwrite", "--set", "monte_carlo.estimators=[fao]")[1]
    assert "Cells are sparse for fao" in output


@pytest.mark.parametrize("name", NAMES)
def test_init_prints_a_suite_that_loads_as_the_built_in_one(command, tmp_path, name):
    status, text = command("init", name)
    (tmp_path / f"{name}.toml").write_text(text)
    assert status == 0
    added = {"monte_carlo.self_pairs": True, "derotation.measure": True} if name == "catalogue" else {}
    assert load_config(tmp_path / f"{name}.toml") == load_config(name, added)


def test_an_override_replaces_the_files_setting_that_it_excludes(tmp_path):
    assert load_config("paper", {"sky.mask": "mask.fits"}).sky.area_deg2 is None
    assert load_config("paper", ["sky.geometry=flat"]).sky.area_deg2 is None
    assert load_config("paper", ["sky.area_deg2=none"]).sky.area_deg2 is None
    assert load_config("paper", ["monte_carlo.estimators=[cbb]"]).monte_carlo.iterate == []
    with pytest.raises(ValueError, match="exclude each other"):
        load_config(write_suite(tmp_path, {"sky.mask": "mask.fits"}))


@pytest.mark.parametrize(
    "text", ["seed = " + "[" * 20_000 + "]" * 20_000, "a." * 2000 + "a = 1"], ids=["[", "."]
)
def test_endless_nesting_is_refused(command, tmp_path, text):
    (tmp_path / "deep.toml").write_text(text)
    status, output = command("plan", "deep.toml")
    assert (status, "deep.toml has hundreds of brackets" in output) == (2, True)


def test_settings_may_be_a_dict_or_a_config_and_nothing_else():
    config = load_config({"sky": {"nside": 32}, "galaxies.sigma_e": 0.2})
    assert (config.sky.nside, config.galaxies.sigma_e) == (32, 0.2)
    assert load_config(config) == config == load_config(config.model_dump(exclude_unset=True))
    assert load_config(config, {"sky.nside": 64}).sky.nside == 64
    for arguments in ((5,), (None,), (["quickstart"],), ("quickstart", 5), ({"sky": {"nsid": 3}},)):
        with pytest.raises(InputError):
            load_config(*arguments)
