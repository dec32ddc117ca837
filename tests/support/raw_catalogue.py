"""A catalogue as a pipeline would deliver it: failed fits, a response of 0.7, and the beam in e, Q and U."""

import numpy as np
import pandas as pd

from .real_discs import Population, radio_discs

LEAKAGE, IN_SHAPES = 3e-3, 0.3
COLUMNS = {"stokes_q": "Q", "stokes_u": "U", "stokes_i": "I", "stokes_error": "rms", "shape_error": "e_e"}
SETTINGS = {
    "catalogue": {
        "frame": "north-east",
        "select": {"flags": 0},
        "columns": COLUMNS | {"response": ["R11", "R22"]},
    },
    "galaxies.angle_error_deg": 18,
}
TEMPLATES = {
    "catalogue.leakage_templates": [["beam_q", "beam_u"]],
    "catalogue.shape_templates": [["psf_e1", "psf_e2"]],
}


def patterns(ra, dec):
    """Of the leakage and of the beam's shape, in the IAU's frame. They repeat every degree."""
    return np.exp(2j * np.pi * ra), 0.05 * np.exp(2j * np.pi * dec)


def raw_sources(seed, ra, dec, shear=0j, *, beam=1, peak_fraction=0.0145):
    """`shear` runs from north towards west. Bright sources respond more, with some scatter."""
    rng, count = np.random.default_rng([seed, 1]), len(ra)
    of_stokes, of_shapes = patterns(ra, dec)
    population = Population(seed, count, kind=radio_discs(peak_fraction))
    seen = population.observe(shear, leakage=-np.conj(beam * LEAKAGE * of_stokes))
    snr, stokes = seen.told["total_snr"], -np.conj(seen.stokes)
    response = (0.82 - 0.22 * 10 / snr) * (1 + 0.05 * rng.standard_normal(count))
    e, flags = response * np.conj(seen.e) + beam * IN_SHAPES * of_shapes, 4 * (rng.random(count) < 0.1)
    e = np.where(flags, -0.2, e)
    columns = {"ra": ra, "dec": dec, "e1": e.real, "e2": e.imag, "e_e": response * seen.told["shape_error"]}
    columns |= {"Q": stokes.real, "U": stokes.imag, "I": snr, "rms": 1.0, "flags": flags}
    columns |= {"R11": response, "R22": response, "beam_q": of_stokes.real, "beam_u": of_stokes.imag}
    return pd.DataFrame(columns | {"psf_e1": of_shapes.real, "psf_e2": of_shapes.imag})
