"""How one realisation's cost grows, and what the flat sky costs."""

import numpy as np

from .timing import mock_maker, run_command, seconds, show, spread

FLAT = {"sky.geometry": "flat", "sky.shape": [1003, 1003], "sky.cell_arcmin": 3.435}
SMALL = {"sky.area_deg2": 330}
CASES = {
    "flat sky of the same size": ({}, FLAT),
    "10× the galaxies": ({}, {"galaxies.density_arcmin2": 40}),
    "10× the cells, from 330 deg²": (SMALL, {}),
    "10× the cells, flat": (FLAT | {"sky.shape": [317, 317]}, FLAT),
    "10 bins against 3, on 330 deg²": (SMALL, SMALL | {"theory.bin_edges": [*np.arange(10) * 0.4, 8.0]}),
}


def main(folder):
    for label, pair in CASES.items():
        makers = [mock_maker(changes)[2] for changes in pair]
        first, second = np.array([[seconds(make) for make in makers] for _ in range(2)]).T
        show(label, f"{spread(second, ' s')} against {spread(first, ' s')}: {spread(second / first, '×')}")
    settings = SMALL | {"monte_carlo.mocks": 1, "monte_carlo.realisations": 2, "monte_carlo.iterate": []}
    few, many = (
        run_command(
            "run",
            "paper",
            "-o",
            folder / f"{n}.zarr",
            "--threads",
            1,
            settings=settings | {"galaxies.density_arcmin2": n},
        )
        for n in (4, 40)
    )
    show(
        "peak memory with 10× the galaxies, on 330 deg²",
        f"{many.peak_bytes / 1e9:.3f} GB against {few.peak_bytes / 1e9:.3f} GB",
    )
