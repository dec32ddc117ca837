"""The stages that radiowl shares with GLASS and Heracles, at the paper's size.

Both work on whole-sky maps and do more than this job needs. Their downloads are turned off.
"""

from importlib.metadata import version
from unittest import mock

import glass
import healpy as hp
import numpy as np
import scipy.special
from convolvecl import mixmat_eb  # what heracles.mixing_matrices calls

from radiowl.draws import Key
from radiowl.galaxies.kernel import simulate_sums
from radiowl.sky.fields import draw_coefficients
from radiowl.statistics.power import harmonics, pseudo_powers

from .timing import mock_maker, seconds, show, spread


def main(folder):
    # Heracles 25.1 imports a function that SciPy 1.17 has removed, and that these stages do not call.
    with mock.patch.object(scipy.special, "lpn", None, create=True):
        import heracles
        from heracles.healpy import HealpixMapper

    print(f"GLASS {version('glass')}, Heracles {version('heracles')}")
    survey, theory, _ = mock_maker()
    geometry, lmax, rng = survey.geometry, survey.lmax, np.random.default_rng(0)
    nside, pixel, weight = geometry.nside, geometry.pixel, np.ones(survey.cells, "f4")
    fields, drawn = np.zeros((4, survey.cells), "f4"), np.empty((2, len(geometry.modes.ell)), np.complex64)
    mapper, kept = HealpixMapper(nside, lmax, deconvolve=False), {}
    lon, lat = (np.repeat(x[:50_000], 47) for x in geometry.positions())

    def glass_field():
        (kept["kappa"],) = glass.generate([glass.grf.Normal()], [theory[:, 0, 0]], nside, rng=rng)
        (kept["shear"],) = glass.from_convergence(kept["kappa"], lmax, shear=True, discretized=False)

    def our_field():
        draw_coefficients(geometry.modes, np.sqrt(theory[:, :1, :1]) * np.eye(2), Key(1), drawn)
        geometry.synthesise(drawn[0], fields[:2])

    def glass_galaxies():
        shapes = glass.ellipticity_gaussian(len(lon), 0.2121, rng=rng, xp=np)
        glass.galaxy_shear(lon, lat, shapes, kept["kappa"], kept["shear"].real, kept["shear"].imag)

    def our_galaxies():
        simulate_sums(fields[:, :50_000], np.full(50_000, 47), pixel[:50_000], survey.models[0], Key(1))

    def heracles_analysis():
        whole = mapper.create(2, spin=2)
        whole[:, pixel] = fields[:2]
        kept["alm"] = mapper.transform(whole)

    def our_analysis():
        (kept["ours"],) = harmonics(geometry, [([tuple(fields[:2])], weight)], alone=True)

    def heracles_spectra():
        kept["cl"] = heracles.angular_power_spectra({("G", k): kept["alm"] for k in range(6)}, debias=False)

    def our_spectra():
        kept["pseudo"] = pseudo_powers(geometry, [[kept["ours"]] * 6])[0]

    def heracles_coupling():
        mixmat_eb(np.ones(2 * lmax + 1), l1max=lmax, l2max=lmax, spin=(2, 2))

    def our_coupling():
        geometry.coupling(transformed, transformed, 0)

    mixmat_eb(np.ones(9), l1max=4, l2max=4, spin=(2, 2))  # compiles it
    transformed, map2alm = geometry.correlate(weight), hp.map2alm
    cases = {
        "GLASS: one shear field": (glass_field, our_field),
        "GLASS: 2.35 million lensed shapes (no angles, no sums)": (glass_galaxies, our_galaxies),
        "Heracles: one analysis": (heracles_analysis, our_analysis),
        "Heracles: 21 pairs of spectra": (heracles_spectra, our_spectra),
        "Heracles: one coupling matrix": (heracles_coupling, our_coupling),
    }
    offline = {"use_pixel_weights": False, "iter": 0, "datapath": None}
    with mock.patch("healpy.map2alm", lambda *arguments, **options: map2alm(*arguments, **options | offline)):
        for label, pair in cases.items():
            pair[1]()
            theirs, ours = np.array([[seconds(function) for function in pair] for _ in range(2)]).T
            show(label, f"{spread(theirs, ' s')} against {spread(ours, ' s')}: {spread(theirs / ours, '×')}")
    ee = np.add.reduceat(np.asarray(kept["cl"]["G", "G", 0, 1])[0, 0], survey.edges[:-1]) / np.diff(
        survey.edges
    )
    np.testing.assert_allclose(kept["pseudo"][0, 0, 1], ee, rtol=1e-4)
