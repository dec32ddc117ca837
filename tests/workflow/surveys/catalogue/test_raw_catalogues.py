"""Responses, patterns and noisy distortions, from a pipeline's file to the maps and to S8."""

import re
import shlex
from pathlib import Path

import healpy as hp
import numpy as np
import pandas as pd
import pyccl
import pytest

from radiowl import InputError
from radiowl.catalogues.templates import Equations, leakage_terms
from radiowl.workflow import estimate, load_config, simulate
from radiowl.workflow.execution.threads import Threads
from radiowl.workflow.notes import Notes
from radiowl.workflow.readers.catalogues.sources import SourceFiles
from radiowl.workflow.stages.origins import survey_of
from radiowl.workflow.surveys.catalogue.census import take_census
from radiowl.workflow.surveys.catalogue.pattern_report import correction_groups
from radiowl.workflow.surveys.preparation import prepare
from support import mock_catalogue as mock
from support.catalogue_suites import weight_of
from support.raw_catalogue import IN_SHAPES, LEAKAGE, SETTINGS, TEMPLATES, patterns, raw_sources

DOCS = Path(__file__).parents[4] / "docs/guides"
PLAIN = {"catalogue.frame": "north-east", "monte_carlo.estimators": ["standard"]}
pytestmark = pytest.mark.filterwarnings("ignore::radiowl.RadiowlWarning")


def suite(folder, table, *changes):
    pd.DataFrame(table).to_parquet(folder / "a.parquet")
    settings = {"catalogue.path": folder / "a.parquet", "monte_carlo.estimators": ["standard"]}
    for change in changes:
        settings |= change
    return load_config("catalogue", settings)


def means(config, patterns=lambda ra, dec: ()):
    """For each estimator: its mean shear, and its mean along each pattern of unit modulus."""
    sky, found = simulate(config).compute(), {}
    survey = survey_of(sky)
    along = np.array([np.ones(survey.cells), *patterns(*survey.geometry.positions())])
    for name in config.monte_carlo.estimators:
        maps, weight = estimate(sky, name), weight_of(sky, name).values[0]
        found[name] = (
            (along / abs(along))
            @ (weight * (maps["gamma1"] + 1j * maps["gamma2"]).values[0, 0])
            / weight.sum()
        )
    return found


def mirrored(count, shear, seed=1):
    """Opposite pairs, so that the shapes' noise cancels in their mean. In the IAU's frame."""
    rng = np.random.default_rng(seed)
    own = rng.normal(0, 0.22, count).view(complex)
    own = np.where(abs(own) < 0.9, own, 0.1)
    own = np.r_[own, -own]
    return dict(zip(("ra", "dec"), mock.square_degree(count), strict=True)), (own + shear) / (
        1 + np.conj(shear) * own
    )


@pytest.mark.parametrize(
    ("columns", "first", "second"),
    [
        ({"response": "R"}, 0.7, 0.7),
        ({"shear_bias": "m"}, 0.7, 0.7),
        ({"response": ["R11", "R22"]}, 0.6, 0.8),
    ],
)
def test_the_response_is_divided_out(tmp_path, columns, first, second):
    place, e = mirrored(4000, 0.05 + 0.03j)
    table = place | {"e1": first * e.real, "e2": second * e.imag, "R": 0.7, "m": -0.3, "R11": 0.6, "R22": 0.8}
    (shear,) = means(suite(tmp_path, table, PLAIN, {"catalogue.columns": columns}))["standard"]
    assert shear == pytest.approx(0.05 - 0.03j, abs=3e-4)


@pytest.mark.slow
def test_shapes_that_are_scaled_with_their_response_give_every_estimator_the_same(tmp_path):
    """In each bin, and with another response for the sources that have no angle."""
    rng, count = np.random.default_rng(0), 20_000
    e, alpha = mock.observe(1, count, 0.02, polarised=lambda modulus: 0.6)
    table = mock.as_columns(*mock.square_degree(count), e, alpha) | {"bin": rng.integers(1, 3, count)}
    table |= {"e_e": rng.uniform(0.03, 0.07, count), "R": np.choose(table["bin"] - 1, [0.7, 1.2])}
    table["R"] *= np.where(np.isnan(alpha), 0.8, 1)
    names = ["standard", "cbb", "fao_linear", "hybrid_linear", "robust"]
    columns = {"bin": "bin", "shape_error": "e_e"}
    settings = PLAIN | {"monte_carlo.estimators": names, "catalogue.columns": columns, "sky.cell_arcmin": 20}
    plain = estimate(simulate(suite(tmp_path, table, settings)), names).compute()
    table |= {name: table[name] * table["R"] for name in ("e1", "e2", "e_e")}
    scaled = estimate(simulate(suite(tmp_path, table, settings, {"catalogue.columns.response": "R"})), names)
    for name in ("gamma1", "ia2"):
        np.testing.assert_allclose(scaled[name], plain[name], atol=2e-4)


def test_a_column_that_is_no_response_is_refused_and_its_cure_works(tmp_path):
    place, e = mirrored(400, 0.05)
    table = place | {"e1": e.real, "e2": e.imag, "m": 0.01}
    with pytest.raises(InputError, match=r"response to shear is 0\.01.*columns\.shear_bias"):
        prepare(suite(tmp_path, table, PLAIN, {"catalogue.columns.response": "m"}))
    assert not prepare(suite(tmp_path, table, PLAIN, {"catalogue.columns.shear_bias": "m"})).notes


@pytest.mark.parametrize("told", [{"galaxies.shape_error": 0.2}, {"catalogue.columns.shape_error": "sigma"}])
def test_noisy_distortions_give_the_right_shear_once_their_noise_is_told(tmp_path, told):
    place, e = mirrored(40_000, 0.03)
    noise = np.random.default_rng(2).normal(0, 0.2, len(e)).view(complex)
    chi = 2 * e / (1 + abs(e) ** 2) + np.r_[noise, -noise]
    table, declared = (
        place | {"e1": chi.real, "e2": chi.imag, "sigma": 0.2},
        {"catalogue.shape_definition": "distortion"},
    )
    assert "as distortions" in prepare(suite(tmp_path, table, PLAIN)).notes[0]
    assert "as galaxies.shape_error" in prepare(suite(tmp_path, table, PLAIN, declared)).notes[0]
    config = suite(tmp_path, table, PLAIN, declared, told)
    assert not prepare(config).notes
    assert means(config)["standard"][0] == pytest.approx(0.03, rel=0.005)


def test_noisy_distortions_that_are_listed_twice_are_kept_once(tmp_path):
    place, e = mirrored(2000, 0.03)
    chi = 2 * e / (1 + abs(e) ** 2) + np.random.default_rng(2).normal(0, 0.2, 4000).view(complex)
    once = pd.DataFrame(place | {"e1": chi.real, "e2": chi.imag, "sigma": 0.2})
    settings = {"shape_definition": "distortion", "duplicates": "keep_one", "duplicate_arcsec": 0.01}
    for told in ({"galaxies.shape_error": 0.2}, {"catalogue.columns.shape_error": "sigma"}):
        config = suite(tmp_path, pd.concat([once, once]), PLAIN, {"catalogue": settings}, told)
        assert prepare(config).rows["used"] == 2000


@pytest.mark.slow
@pytest.mark.parametrize(
    ("noise", "told"),
    [(0.1, {"galaxies.shape_error": 0.1}), (0.2, {"catalogue.columns.shape_error": "sigma"})],
)
def test_noisy_distortions_are_converted_for_the_estimators_that_use_angles(tmp_path, noise, told):
    (place, own), rng, names = (
        mirrored(200_000, 0),
        np.random.default_rng(3),
        ["standard", "robust", "adaptive"],
    )
    place |= {"intrinsic_angle": np.degrees(np.angle(own)) / 2 + rng.normal(0, 5, len(own)), "sigma": noise}
    error, found = rng.normal(0, noise, 2 * len(own)).view(complex), []
    settings = {"catalogue.shape_definition": "distortion", "monte_carlo.estimators": names}
    settings |= {"galaxies.angle_error_deg": 5, "galaxies.unresolved_shear": 0.02, "sky.cell_arcmin": 20}
    for shear in (0.02, -0.02):
        e = (own + shear) / (1 + shear * own)
        chi = 2 * e / (1 + abs(e) ** 2) + error
        config = suite(tmp_path, place | {"e1": chi.real, "e2": chi.imag}, PLAIN, settings, told)
        found.append([x[0].real for x in means(config).values()])
    standard, *others = np.subtract(*found) / 0.04
    print(f"noise {noise}: responses of {standard:.3f} and {np.round(others, 3)}")
    assert others == pytest.approx([1, 1], abs=0.01)
    assert standard == pytest.approx(1 - 1.5 * noise**2, abs=0.01)
    assert ("standard about 6% too low" in "".join(prepare(config).notes)) == (noise > 0.1)


def fitted(config, notes=None):
    """The store's /templates, without the seconds that the checks of the angles take."""
    notes = Notes() if notes is None else notes
    found = take_census(config, SourceFiles.open(config, notes), notes, Threads(1).compute)
    return correction_groups(found, notes)["templates"]


def test_templates_are_fitted_and_what_is_left_has_no_mean(tmp_path):
    table = raw_sources(1, *mock.square_degree(30_000))
    found = fitted(suite(tmp_path, table, SETTINGS, TEMPLATES))
    for kind, truth in (("leakage", LEAKAGE), ("shape", IN_SHAPES)):
        value, error = (found[f"{kind}_{x}"].item() for x in ("amplitude", "error"))
        assert abs(value - truth) < 3 * error < 0.3 * truth
    assert found["shape_rms"].item() == pytest.approx(
        0.05 * found["shape_amplitude"].item() / 2**0.5 / 0.7, rel=0.01
    )


def test_uniform_leakage_is_noticed_and_its_cure_works(tmp_path):
    """5% is so much that the first fit clips most bright sources, and must be refined."""
    table = raw_sources(1, *mock.square_degree(10_000), beam=0)
    clean, leaky, cured = Notes(), Notes(), Notes()
    fitted(suite(tmp_path, table, SETTINGS), clean)
    table["U"] += 0.05 * table["I"]
    fitted(suite(tmp_path, table, SETTINGS), leaky)
    found = fitted(suite(tmp_path, table, SETTINGS, {"catalogue.leakage_templates": [[1, 0], [0, 1]]}), cured)
    assert np.all(abs(found["leakage_amplitude"] - [0, 0.05]) < 3 * found["leakage_error"])
    assert ["[1, 0] and [0, 1]" in "".join(notes) for notes in (clean, leaky, cured)] == [False, True, False]


@pytest.mark.parametrize("column", ["psf_e1", "beam_u", "R11"])
def test_one_rows_code_in_a_template_or_a_response_is_warned_of_and_cured(tmp_path, column):
    table, notes, cured = raw_sources(1, *mock.square_degree(10_000)), Notes(), Notes()
    table.loc[7, [column, "flags"]] = -999, 0
    fitted(suite(tmp_path, table, SETTINGS, TEMPLATES), notes)
    assert any(f"{column} reaches -999" in x and "missing = [-999]" in x for x in notes)
    fitted(suite(tmp_path, table, SETTINGS, TEMPLATES, {"catalogue.missing": [-999]}), cured)
    assert not cured


def test_one_bright_polarised_source_does_not_set_the_fit():
    table = raw_sources(1, *mock.square_degree(20_000))
    templates, fits = table[["beam_q", "beam_u"]].to_numpy().T[None], []
    for _ in range(2):
        fits.append(
            Equations.of(leakage_terms(table[["Q", "U"]].to_numpy().T, table["I"].to_numpy(), 1.0, templates))
        )
        table.loc[0, ["I", "Q", "U"]] = 1e6, 7e5 * table["beam_q"][0], 7e5 * table["beam_u"][0]
    assert abs(fits[1].amplitudes() - fits[0].amplitudes()) < 0.2 * fits[0].covariance() ** 0.5


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"catalogue.shape_templates": [["psf_e1", "psf_e2"], [1, 0], ["twice", "psf_2"]]},
            r"\(psf_e1, psf_e2\) and \(twice, psf_2\) cannot be told apart",
        ),
        ({"catalogue.leakage_templates": [[0, 0]]}, r"\(0, 0\) is zero for every source"),
        (
            {"catalogue.leakage_templates": [["beam_x", "beam_u"]]},
            "no column beam_x. In catalogue.leakage_templates",
        ),
        ({"catalogue.leakage_templates": ["beam_q", "beam_u"]}, "a list of pairs"),
        (TEMPLATES | {"catalogue.columns.stokes_i": None}, "describe Q/I and U/I"),
    ],
)
def test_bad_templates_are_refused(tmp_path, changes, message):
    table = raw_sources(1, *mock.square_degree(500)).eval("twice = 2 * psf_e1\npsf_2 = 2 * psf_e2")
    with pytest.raises(InputError, match=message):
        prepare(suite(tmp_path, table, SETTINGS, changes))


@pytest.mark.slow
def test_a_raw_catalogue_gives_back_its_shear_without_the_beam(tmp_path):
    """Opposite shears on the same galaxies give the response. Those with no beam give the false shear."""
    places, names = mock.square_degree(1_000_000), ["standard", "robust", "adaptive"]

    def measured(shear, beam, *changes):
        table = raw_sources(1, *places, shear, beam=beam)
        return means(suite(tmp_path, table, SETTINGS, {"monte_carlo.estimators": names}, *changes), patterns)

    up, down, clean, untreated = (
        measured(0.02, 1, TEMPLATES), measured(-0.02, 1, TEMPLATES), measured(0.02, 0), measured(0.02, 1),
    )  # fmt: skip
    for name in names:
        response = (up[name][0] - down[name][0]).real / 0.04
        before, after = (np.linalg.norm((x[name] - clean[name])[1:]) for x in (untreated, up))
        print(f"{name}: response {response:.4f}; false shear from {before:.5f} to {after:.5f}")
        assert response == pytest.approx(1, abs=0.01)
        assert before > 20 * after


@pytest.mark.slow
def test_the_amplitudes_errors_are_honest(tmp_path):
    """Each sky has its own shear, which resembles a template by chance. 60 skies give a width to 9%."""
    pulls = []
    for seed in range(60):
        rng = np.random.default_rng(seed)
        ra, dec = rng.uniform(150, 154, 20_000), rng.uniform(-2, 2, 20_000)
        shear = rng.normal(0, 0.04, (16, 32)).view(complex)[
            (4 * (ra - 150)).astype(int), (4 * (dec + 2)).astype(int)
        ]
        table = raw_sources(seed, ra, dec, shear)
        found = fitted(
            suite(tmp_path, table, SETTINGS, TEMPLATES, {"sky": {"shape": [72, 72], "centre_deg": [152, 0]}})
        )
        truths = {"leakage": LEAKAGE, "shape": IN_SHAPES}
        pulls.append(
            [((found[f"{x}_amplitude"] - y) / found[f"{x}_error"]).item() for x, y in truths.items()]
        )
    print(
        "pulls of leakage and of shapes: mean",
        np.mean(pulls, axis=0).round(2),
        "width",
        np.std(pulls, axis=0).round(2),
    )
    assert np.all(np.abs(np.mean(pulls, axis=0)) < 3 / 60**0.5)
    assert np.all(np.abs(np.std(pulls, axis=0) - 1) < 0.27)


@pytest.mark.slow
def test_the_manuals_recipe_takes_a_raw_catalogue_to_s8(command, tmp_path):
    z, ell, rng = np.linspace(0.01, 3, 300), np.arange(1025), np.random.default_rng(1)
    nz = z**2 * np.exp(-((z / 0.7) ** 1.5))
    np.savetxt(tmp_path / "nz.txt", np.c_[z, nz], header="z_mid n")
    cosmology = pyccl.Cosmology(
        Omega_c=0.3 - 0.05, Omega_b=0.05, h=0.71, n_s=0.96, sigma8=0.75, transfer_function="eisenstein_hu"
    )
    tracer, (of_mode, order) = pyccl.WeakLensingTracer(cosmology, dndz=(z, nz)), hp.Alm.getlm(ell[-1])
    unit = rng.normal(size=len(order)) + 1j * rng.normal(size=len(order)) * (order > 0)
    alm = unit * np.sqrt(
        pyccl.angular_cl(cosmology, tracer, tracer, ell)[of_mode] / np.where(order > 0, 2, 1)
    )
    ra, dec = mock.positions(rng, 2_000_000)
    raw_sources(1, ra, dec, mock.field_at(alm, ra, dec)).to_parquet(tmp_path / "raw.parquet")

    recipe = (DOCS / "raw_catalogues.md").read_text(encoding="utf-8").partition("\n## ")[0]
    (tmp_path / "raw.toml").write_text(
        re.search(r"```toml\n(.*?)```", recipe, re.DOTALL)[1], encoding="utf-8"
    )
    for line in re.search(r"```sh\n(.*?)```", recipe, re.DOTALL)[1].splitlines():
        status, output = command(*shlex.split(line, comments=True)[1:])
        print(output)
        assert status == 0
    s8 = pd.read_csv(tmp_path / "s8.csv").query("parameter == 'S8' and analysis == 'shear'")
    assert np.all(abs(s8["value"] - 0.75) < 3 * s8["error"])
    assert s8["error"].min() < 0.05
