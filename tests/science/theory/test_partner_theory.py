"""The spectra of an optical survey and of lenses, and how their fields are drawn beside the radio's."""

import numpy as np
import pyccl
import pytest

from radiowl.theory.alignments import FREE_SHAPE, Alignments
from radiowl.theory.calibration import CalibrationErrors, miscalibrated
from radiowl.theory.cosmology import Cosmology
from radiowl.theory.field_table import FieldTable
from radiowl.theory.limber import Limber
from radiowl.theory.matrices import largest_difference, positive_power, roots_beside
from radiowl.theory.matter import matter_of
from radiowl.theory.partners import Partners
from radiowl.theory.redshifts import photometric_bins

COSMOLOGY = Cosmology(0.262, 0.0443, 0.714, 0.798, 0.962, -1, 0, "eisenstein_hu")
RADIO = photometric_bins([0, 1, 8], 0.05, alpha=2, beta=1.25, z0=0.778)
OPTICAL = photometric_bins([0, 0.35, 20], 0.05, alpha=2, beta=0.78, z0=0.13)
LENSES = photometric_bins([0.2, 0.4, 0.6], 0.03, alpha=2, beta=0.94, z0=0.26)
PARTNERS = Partners(OPTICAL, Alignments(0.7, -1, 1.5, None), LENSES, [1.2, 1.7])
FIELDS, ELL, NLA = FieldTable.of(2, 2, 2), np.array([2.0, 10, 100, 2000]), Alignments(2, -1, 0, None)


@pytest.fixture(scope="module")
def limber():
    return Limber(RADIO, ELL, matter_of(COSMOLOGY), 0.25, PARTNERS)


def test_every_kind_of_spectrum_is_pyccls(limber):
    universe = pyccl.Cosmology(
        Omega_c=0.2177, Omega_b=0.0443, h=0.714, sigma8=0.798, n_s=0.962, transfer_function="eisenstein_hu"
    )

    def shear(x, **options):
        z = np.linspace(0, x.furthest, 10_001)  # radiowl joins a table's rows by lines, and pyccl by curves.
        return pyccl.WeakLensingTracer(
            universe, dndz=(z, np.interp(z, x.z, x.density)), n_samples=2000, **options
        )

    tracers = [
        *map(shear, RADIO),
        *(shear(x, has_shear=False, ia_bias=(x.z, 2 + 0 * x.z)) for x in RADIO),
        *(shear(x, ia_bias=(x.z, 0.7 * ((1 + x.z) / 1.62) ** 1.5)) for x in OPTICAL),
        *(
            pyccl.NumberCountsTracer(universe, has_rsd=False, dndz=(x.z, x.density), bias=(x.z, b + 0 * x.z))
            for x, b in zip(LENSES, [1.2, 1.7], strict=True)
        ),
    ]
    ours, worst = limber.spectra(NLA), 0
    scale = np.sqrt(np.einsum("lii->li", ours))
    for label, i, j in zip(FIELDS.pair_labels, *FIELDS.pairs, strict=True):
        theirs = pyccl.angular_cl(universe, tracers[i], tracers[j], ELL)
        # Bins that hardly overlap have next to no cross-spectrum, which neither code resolves.
        size = np.maximum(np.abs(theirs), 0.01 * scale[:, i] * scale[:, j])
        worst = max(worst, np.max(np.abs(ours[:, i, j] - theirs) / size))
        assert worst < 0.005, label
    print(f"largest difference from pyccl: {worst:.2%}")


def test_free_functions_of_one_are_the_nla_model_and_reach_the_crosses_of_the_ia(limber):
    plain, ones = limber.spectra(NLA), np.ones(FREE_SHAPE)
    assert largest_difference(limber.spectra(Alignments(2, -1, 0, None, ones)), plain) < 1e-12
    doubled = limber.spectra(Alignments(2, -1, 0, None, ones * np.array([2, 1])[:, None, None]))
    is_ia = np.array([label[0] == "I" for label in FIELDS.labels])
    assert doubled == pytest.approx(plain * (1 + (is_ia[:, None] ^ is_ia)), rel=1e-9, abs=0)


def test_a_partners_calibration_touches_that_bin_alone(limber):
    nothing = CalibrationErrors(*np.zeros((8, 2)))

    def change(**errors):
        spectra = (
            miscalibrated(x, lambda z: limber.spectra(NLA, z)) for x in (nothing._replace(**errors), nothing)
        )
        return np.divide(*spectra)[2] - 1

    expected = np.ones(8)
    expected[FIELDS.labels.index("O2")] = 1.1
    assert change(optical_shear_bias=np.array([0, 0.1])) == pytest.approx(np.outer(expected, expected) - 1)
    moved = change(lens_z_shift=np.array([0.02, 0]), polarised_z_shift=np.array([0, 1e-14]))
    assert [label for label, row in zip(FIELDS.labels, moved, strict=True) if abs(row[0]) > 1e-6] == ["D1"]


@pytest.mark.parametrize(
    ("amplitude", "mismatch", "tolerance"), [(2, 0, 1e-6), (0, 0, 1e-6), (2, 1e-3, 5e-3)]
)
def test_fields_that_are_drawn_beside_others_have_the_right_spectra(limber, amplitude, mismatch, tolerance):
    """With no IA some fields have no power. The given fields may also be those of another code."""
    cl, given = limber.spectra(Alignments(amplitude, -1, 0, None)), FIELDS.of_radio
    mixing = np.eye(4) + mismatch * np.kron(np.eye(2), [[1, -1], [1, 0.5]])
    root = positive_power(mixing @ cl[:, given, given] @ mixing.T, 0.5)
    whole = np.concatenate([np.pad(root, [(0, 0), (0, 0), (0, 4)]), roots_beside(cl, given, root)], axis=1)
    assert largest_difference(whole @ whole.mT, cl) < tolerance
    assert largest_difference((whole @ whole.mT)[:, 4:, 4:], cl[:, 4:, 4:]) < 1e-6
