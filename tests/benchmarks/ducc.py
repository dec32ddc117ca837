"""A paper-size mock and a realisation of the noise, against their transforms alone by ducc0 at its best.

That is in float32, and on the rings of the footprint alone. It has no galaxies, estimators or spectra.
"""

import ducc0
import numpy as np

from radiowl.sky.healpix import polar_cap
from radiowl.transforms.rings import ring_table
from radiowl.workflow import load_config
from radiowl.workflow.execution.heap import reuse_freed_memory

from .timing import makers, processor_seconds, show, spread


def main(folder):
    reuse_freed_memory()
    config, ours = load_config("paper"), makers("paper")
    cells, table = len(polar_cap(config.sky.nside, config.sky.area_deg2)), ring_table(config.sky.nside)
    rings = {name: x[table["ringstart"] < cells] for name, x in table.items()}
    options = {"lmax": 2 * config.sky.nside, "spin": 2, "nthreads": 1, **rings}
    field = np.random.default_rng(0).standard_normal((2, cells), np.float32)
    alm = ducc0.sht.adjoint_synthesis(map=field, **options)
    # Each bin has a shear and an IA: true ones in the mock, and each estimator's in both realisations.
    syntheses = 2 * (len(config.theory.bin_edges) - 1)
    analyses = syntheses * (1 + 2 * len(config.estimators))
    steps = (
        lambda: ducc0.sht.synthesis(alm=alm, **options),
        lambda: ducc0.sht.adjoint_synthesis(map=field, **options),
        lambda: [make() for make in ours],
    )
    synthesis, analysis, whole = np.transpose([list(map(processor_seconds, steps)) for _ in range(6)][1:])
    theirs = syntheses * synthesis + analyses * analysis
    show("ducc0: one synthesis, and one analysis", f"{spread(synthesis, ' s')}, {spread(analysis, ' s')}")
    show(
        f"its {syntheses + analyses} transforms against all of radiowl's work",
        f"{spread(theirs, ' s')} against {spread(whole, ' s')}: {spread(theirs / whole, '×')}",
    )
