"""The kernel's real discs, against independent NumPy code and the published counts."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from radiowl.draws import Key, Purpose
from radiowl.estimators.predictions.linearised import model_weights
from radiowl.estimators.sums import SUMS, kernel_rows
from radiowl.galaxies.discs import RadioSources, disc_shapes
from radiowl.galaxies.kernel import simulate_sums
from radiowl.galaxies.model import GalaxyModel
from radiowl.galaxies.one_at_a_time import draw_one_by_one
from radiowl.galaxies.own_errors import SHAPE_NODES
from radiowl.galaxies.shapes import rayleigh_shapes
from support.real_discs import Population, radio_discs

DISCS = GalaxyModel(disc_shapes(), np.radians(18), shape_error=0.02, alignment="turn", radio=RadioSources())


@pytest.mark.parametrize("thickness", [0.2, 0.4])
def test_discs_have_the_shapes_of_their_thickness(thickness):
    ratio = np.sqrt(thickness**2 + (1 - thickness**2) * np.linspace(0, 1, 100_001) ** 2)
    for n in (1, 2):
        assert disc_shapes(thickness).moment(n) == pytest.approx(
            np.mean(((1 - ratio) / (1 + ratio)) ** n), rel=1e-3
        )


@pytest.mark.parametrize(("peak", "cut"), [(0.0145, 5), (0.044, 3), (0.044, 8)])
def test_the_share_above_a_cut_is_that_of_drawn_sources(peak, cut):
    passes = Population(1, 10**6, kind=radio_discs(peak)).observe().told["polarised_snr"] > cut
    share = RadioSources(peak, cut=cut).share_above_cut(disc_shapes())
    assert abs(share - passes.mean()) < 3 * passes.std() / 1000


@pytest.mark.extended
@pytest.mark.parametrize(("cut", "lumps"), [(0, 0), (3, 0.05)])
def test_the_kernel_draws_the_sources_that_numpy_does(cut, lumps):
    model = replace(DISCS, lumpiness=lumps, radio=RadioSources(0.044, cut=cut))
    ours, seen = (
        draw_one_by_one(model, 100_000, Key(2)),
        Population(2, 500_000, kind=radio_discs(0.044), lumps=lumps).observe(),
    )
    u, their_u, passes = (
        ours.e * ours.p.conj(),
        seen.e * np.exp(-2j * seen.alpha),
        seen.told["polarised_snr"] > cut,
    )
    pairs = {
        "|e|": (abs(u), abs(their_u)),
        "misalignment": (np.angle(u), np.angle(their_u)),
        "e along p": (u.real, their_u.real),
        "P": (ours.polarised_snr, seen.told["polarised_snr"]),
        "I": (ours.total_snr, seen.told["total_snr"]),
    }
    for name, (first, second) in pairs.items():
        assert stats.ks_2samp(first, second[passes]).pvalue > 1e-3, name


@pytest.mark.extended
def test_the_sources_on_both_sides_of_a_cut_make_up_the_whole():
    """Those above it are more inclined, so IA turns them further."""
    model, cells = replace(DISCS, radio=RadioSources(0.044, cut=2, share_with_stokes=0.7)), 2000
    fields = np.array([0, 0, 0.01, 0])[:, None] * np.ones(cells)

    def response(purpose):
        high, low = (
            simulate_sums(x, np.full(cells, 500), np.arange(cells), model, Key(3), 0, purpose)[0].mean()
            for x in (fields, -fields)
        )
        return (high - low).real / 0.02

    above, below = response(Purpose.POLARISED), response(Purpose.UNPOLARISED)
    share = 0.7 * model.radio.share_above_cut(model.shapes)
    assert above > below + 0.02
    assert share * above + (1 - share) * below == pytest.approx(1, abs=0.006)  # 3σ


@pytest.mark.extended
@pytest.mark.parametrize("shapes", [disc_shapes(), rayleigh_shapes()], ids=["discs", "Rayleigh"])
def test_alignment_that_turns_gives_the_mean_shape_and_changes_no_modulus(shapes):
    model, cells, ia = GalaxyModel(shapes, alignment="turn"), 500_000, 0.01 - 0.02j
    fields = np.array([0, 0, ia.real, ia.imag])[:, None] * np.ones(cells)
    high, low = (
        simulate_sums(x, np.ones(cells), np.arange(cells), model, Key(4))[0] for x in (fields, -fields)
    )
    np.testing.assert_allclose(abs(high), abs(low), atol=1e-5)
    assert np.mean(high - low) / 2 == pytest.approx(ia, rel=0.01)


@pytest.mark.extended
def test_the_kernels_sums_are_those_of_a_catalogue_with_each_sources_errors():
    model, cells = DISCS, 2000
    weights = model_weights(frozenset(["robust", "adaptive"]), replace(model, radio=None), model)
    arguments = np.zeros((4, cells)), np.ones(cells), np.arange(cells), model, Key(5)
    sums = {
        x: simulate_sums(*arguments, weights=weights.for_kernel, rows=kernel_rows({x: SUMS[x]}))
        for x in weights.sums
    }
    fresh = replace(weights.adaptive, coefficients=weights.adaptive.for_fresh_galaxies[None])
    vars(weights.robust)["of_galaxies"] = np.ones((1, SHAPE_NODES))  # The kernel weighs all sources alike.
    for name in ("robust", "adaptive"):
        terms = SUMS[name].terms(draw_one_by_one(model, cells, Key(5)), replace(weights, adaptive=fresh))
        for row, expected in zip(sums[name], terms, strict=True):
            np.testing.assert_allclose(row, expected[:, 0], atol=1e-3 * expected.std())


@pytest.mark.extended
def test_a_cell_has_the_same_bits_however_long_its_neighbours_wait_for_a_source():
    rng, model = np.random.default_rng(6), replace(DISCS, lumpiness=0.03, radio=RadioSources(cut=3))
    fields, count, pixel = rng.normal(0, 0.03, (4, 300)), rng.poisson(20, 300), np.arange(300)
    whole = simulate_sums(fields, count, pixel, model, Key(3))
    for cells in (slice(0, 1), slice(17, 100), slice(299, 300)):
        part = simulate_sums(fields[:, cells], count[cells], pixel[cells], model, Key(3))
        assert np.array_equal(part, whole[:, cells])
