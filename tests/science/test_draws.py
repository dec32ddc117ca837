import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from radiowl import draws
from radiowl.draws import Key, Purpose
from radiowl.galaxies.kernel import simulate_sums
from radiowl.galaxies.model import GalaxyModel
from support import reference

# From the known-answer file of Random123 (Salmon et al. 2011): counter, key, output.
VECTORS = [
    ((0, 0, 0, 0), (0, 0), (0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8)),
    ((0xFFFFFFFF,) * 4, (0xFFFFFFFF,) * 2, (0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD)),
    (
        (0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344),
        (0xA4093822, 0x299F31D0),
        (0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1),
    ),
]


@pytest.mark.parametrize(("counter", "key", "output"), VECTORS)
def test_philox_gives_its_published_vectors(counter, key, output):
    seed = key[1] << 32 | key[0]
    assert draws.philox(*map(np.uint64, counter), np.uint64(seed)) == output
    assert tuple(reference.philox(*counter, seed)) == output


@given(st.floats(-0.5, 0.5, width=32))
def test_polynomials_are_sine_and_cosine(turns):
    assert complex(*draws.phasor(np.float32(turns))) == pytest.approx(np.exp(2j * np.pi * turns), abs=1e-6)


@given(st.floats(2.0**-24, 1, width=32))
def test_polynomial_is_the_logarithm(u):
    assert draws.rayleigh(np.float32(u)) == pytest.approx(np.sqrt(-2 * np.log(u)), rel=5e-7)


def test_draws_are_uncorrelated_across_everything_that_keys_them():
    cells = 100_000

    def shapes(key=Key(1), bin_index=0, first=0, purpose=Purpose.POLARISED, count=1):  # noqa: B008
        model, pixel = GalaxyModel(angle_error=0.3), first + np.arange(cells)
        return (
            count
            * simulate_sums(
                np.zeros((4, cells)), np.full(cells, count), pixel, model, key, bin_index, purpose
            )[0]
        )

    base = shapes()
    samples = [
        base,
        shapes(first=1),
        shapes(first=64),
        shapes(bin_index=1),
        shapes(Key(1, realisation=1)),
        shapes(Key(1, stream=1)),
        shapes(Key(2)),
        shapes(Key(1 + 2**32)),
        shapes(purpose=Purpose.UNPOLARISED),
        shapes(count=2) - base,  # the second galaxy of a pair
        shapes(count=3) - shapes(count=2),
    ]
    correlation = np.corrcoef([part for e in samples for part in (e.real / abs(e), e.imag / abs(e), abs(e))])
    assert np.abs(correlation - np.eye(len(correlation))).max() < 4.5 / np.sqrt(cells)
