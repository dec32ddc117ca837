"""Small files as people really save them."""

import numpy as np
import pytest

from radiowl.errors import InputError, RadiowlWarning
from radiowl.workflow import load_config
from radiowl.workflow.notes import Notes
from radiowl.workflow.readers.redshift_files import read_redshifts
from radiowl.workflow.readers.theory_files import read_spectra
from support.variants import ENCODINGS, TABLE_VARIANTS

NZ = "z,nz\n0.1,0.5\n0.2,1.25\n0.3,2\n0.4,1.5e-2\n"
CL = "ell,G1-G1,G1-I1,I1-I1\n2,1.5e-8,-2.5e-9,1e-9\n30,1.25e-8,-1.5e-9,1e-9\n100,0.5e-8,-0.5e-9,1e-9\n"
SUITE = '# Café\nseed = 3\n\n[sky]\nnside = 64\n\n[galaxies]\nlensing = "additive"\nsigma_e = 0.25\n'


@pytest.mark.parametrize("variant", TABLE_VARIANTS.values(), ids=TABLE_VARIANTS)
def test_tables_read_the_same_however_they_are_saved(tmp_path, variant):
    (tmp_path / "nz.csv").write_bytes(variant(NZ))
    (redshifts,) = read_redshifts(str(tmp_path / "nz.csv"), "centre", Notes())
    np.testing.assert_allclose(
        [redshifts.z, redshifts.density], [np.arange(6) / 10, [0, 0.5, 1.25, 2, 0.015, 0]], atol=1e-15
    )
    (tmp_path / "cl.csv").write_bytes(variant(CL))
    ell, cl = read_spectra(str(tmp_path / "cl.csv"), None, Notes())
    assert ell.tolist() == [2, 30, 100]
    assert cl[1].tolist() == [[1.25e-8, -1.5e-9], [-1.5e-9, 1e-9]]


@pytest.mark.parametrize(
    "text",
    [
        "0.1 0.5\n0.2 1.25\n0.3 2\n",
        "0,1 0,5\n0,2 1,25\n0,3 2\n",
        "Bin 1\n0.1 0.5\n0.2 1.25\n0.3 2",
        "# Source redshift\n0.1 0.5\n0.2 1.25\n0.3 2",
        "nz z\n.5 .1\n1.25 .2\n2 .3\n",
    ],
)
def test_a_redshift_table_needs_no_header(tmp_path, text):
    (tmp_path / "nz.txt").write_text(text)
    (redshifts,) = read_redshifts(str(tmp_path / "nz.txt"), "centre", Notes())
    assert redshifts.density.tolist() == [0, 0.5, 1.25, 2, 0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("z,nz\n0,1,0,5\n0,2,1,25\n0,3,2,0\n", "Decimal commas need semicolons"),
        ("z;nz\n0,1;0,5\n0,2;1.250\n0,3;2,0\n", "'1.250' in column nz"),
        ("0.1 oops\n0.2 1\n0.3 1\n0.4 1\n", "'oops'"),
        ("z,nz\n0.1,1\n0.2,\n0.3,1\n", "no value in data row 2"),
        ("z,nz\n0.1,1\n0.2,1\n0.3,1\ntotal,3\n", "'total'"),
        ("z,nz\nabout 0.1,1\n0.2,1\n0.3,1\n0.4,1\n", "'about 0.1'"),
        ("z,nz\n#DIV/0!,1\n0.2,1\n0.3,1\n0.4,1\n", "'#DIV/0!'"),
        ("", "no rows of numbers"),
    ],
)
def test_an_ambiguous_table_is_refused_with_the_cause(tmp_path, text, message):
    (tmp_path / "nz.txt").write_text(text)
    with pytest.raises(InputError, match=message):
        read_redshifts(str(tmp_path / "nz.txt"), "centre", Notes())


@pytest.mark.parametrize(
    "variant", [*ENCODINGS.values(), lambda text: text.upper().encode()], ids=[*ENCODINGS, "upper"]
)
def test_a_suite_file_reads_the_same_however_it_is_saved(tmp_path, variant):
    (tmp_path / "suite.toml").write_bytes(variant(SUITE))
    config = load_config(tmp_path / "suite.toml")
    assert (config.seed, config.sky.nside, config.galaxies.lensing, config.galaxies.sigma_e) == (
        3,
        64,
        "additive",
        0.25,
    )


@pytest.mark.parametrize(
    ("text", "cure"), [(SUITE.replace("0.25", "0,25"), "with a point"), ("My suite\n" + SUITE, "with #")]
)
def test_a_suite_file_that_is_not_toml_says_why(tmp_path, text, cure):
    (tmp_path / "suite.toml").write_text(text)
    with pytest.raises(InputError, match=cure):
        load_config(tmp_path / "suite.toml")


def test_kids_histograms_have_their_published_means(reference_data):
    for number, expected in enumerate([0.257, 0.403, 0.564, 0.792, 0.984], 1):
        (bin_,) = read_redshifts(str(reference_data / f"kids1000/nz_bin{number}.asc"), "left", Notes())
        mean = np.trapezoid(bin_.z * bin_.density, bin_.z) / np.trapezoid(bin_.density, bin_.z)
        assert mean == pytest.approx(expected, abs=1e-3)
    with pytest.warns(RadiowlWarning, match="left edge"):
        read_redshifts(str(reference_data / "kids1000/nz_bin1.asc"), "centre", Notes())
