"""A paper-size mock on a lognormal sky, and on maps from files, against a Gaussian one."""

import healpy
import numpy as np

from .timing import mock_maker, seconds, show, spread

FLAT = {"sky.geometry": "flat", "sky.shape": [1003, 1003], "sky.cell_arcmin": 3.435}


def main(folder):
    rng = np.random.default_rng(0)
    for number in (1, 2, 3):
        healpy.write_map(folder / f"{number}.fits", rng.normal(0, 0.01, 12 * 1024**2), dtype="f4")
    files = {"fields.kind": "files", "fields.shear": str(folder / "{bin}.fits"), "monte_carlo.mocks": 1}
    cases = {
        "lognormal": ({}, {"fields.kind": "lognormal"}),
        "lognormal, flat": (FLAT, {"fields.kind": "lognormal"}),
        "three full-sky maps of convergence at nside 1024": ({}, files),
    }
    for label, (sky, fields) in cases.items():
        makers = mock_maker(sky)[2], mock_maker(sky | fields)[2]
        gaussian, other = np.transpose([[seconds(make) for make in makers] for _ in range(6)][1:])
        show(
            label,
            f"{np.median(other):.3g} s against {np.median(gaussian):.3g} s: {spread(other / gaussian, '×')}",
        )
