"""The galaxy kernel against NumPy, on this processor and as AVX2."""

import os
import re
import subprocess
import sys

import numpy as np

from radiowl.draws import Key
from radiowl.estimators.formulas import needed_sums
from radiowl.estimators.predictions.linearised import model_weights
from radiowl.estimators.sums import kernel_rows
from radiowl.galaxies import kernel, kernel_loop
from radiowl.galaxies.discs import RadioSources, disc_shapes
from radiowl.galaxies.model import GalaxyModel
from support import reference

from . import baseline
from .timing import seconds, show, spread

CELLS, GALAXIES = 2**15, 46


def compare():
    shear, ia = np.full(CELLS, 0.02 - 0.01j), np.full(CELLS, 0.01j)
    fields, count, pixel = (
        np.array([shear.real, shear.imag, ia.real, ia.imag], "f4"),
        np.full(CELLS, GALAXIES, "f4"),
        np.arange(CELLS),
    )
    paper = {"angle_error": baseline.ANGLE_ERROR, "lensing": "additive"}
    out, rng = np.empty((5, CELLS), np.complex64), np.random.default_rng(0)

    extended = np.empty((11, CELLS), np.complex64)

    def ours(model, counts=count, weights=None, rows=kernel.FIVE_MEANS):
        for _ in range(20):
            sums = extended[: len(rows)] if weights else out
            kernel.simulate_sums(fields, counts, pixel, model, Key(1), out=sums, weights=weights, rows=rows)

    def same_draws():
        parts = np.array_split(pixel, CELLS // 500)
        return np.hstack([reference.cell_sums(shear[x], ia[x], count[x], x, seed=1, **paper) for x in parts])

    model = GalaxyModel(**paper)
    ours(model)
    difference = np.abs(out - same_draws())
    assert np.percentile(difference, 99.9) < 1e-5
    assembly = kernel_loop.draw_cells.inspect_asm(kernel_loop.draw_cells.signatures[0])
    packed = {
        name: len(re.findall(rf"vfn?m(?:add|sub)\d+ps\s.*%{name}", assembly)) for name in ("zmm", "ymm")
    }
    width = max(packed, key=packed.get)
    show("vectorised", f"yes, {512 if width == 'zmm' else 256} bits" if packed[width] > 100 else "NO")

    everything = GalaxyModel(
        angle_error=0.2, outlier_fraction=0.1, shape_error=0.05, observed_angle_error=0.1
    )
    realistic = GalaxyModel(
        angle_error=0.14,
        round_angle_error=0.84,
        outlier_fraction=0.1,
        shape_error=0.05,
        unresolved_shear=0.03,
    )
    both = model_weights(frozenset(["robust", "optimal"]), realistic, realistic).for_kernel
    discs = GalaxyModel(
        disc_shapes(), 0.31, shape_error=0.02, unresolved_shear=0.03, alignment="turn", radio=RadioSources()
    )
    adaptive = model_weights(frozenset(["adaptive"]), discs, discs).for_kernel
    poisson = rng.poisson(GALAXIES, CELLS)
    cases = [
        lambda: seconds(ours, model) / 20,
        lambda: seconds(baseline.galaxy_sums, shear, ia, GALAXIES, rng),
        lambda: seconds(same_draws),
        lambda: seconds(ours, GalaxyModel(angle_error=0.2), poisson) / 20,
        lambda: seconds(ours, everything, poisson) / 20,
        lambda: seconds(ours, realistic) / 20,
        lambda: (
            seconds(ours, realistic, weights=both, rows=kernel_rows(needed_sums(["robust", "optimal"]))) / 20
        ),
        lambda: seconds(ours, discs, weights=adaptive, rows=kernel_rows(needed_sums(["adaptive"]))) / 20,
    ]
    fast, plain, same, real, full, galaxies, estimators, radio = (
        np.array([[case() for case in cases] for _ in range(9)]).T * 1e9 / (CELLS * GALAXIES)
    )
    show("kernel, per galaxy", spread(fast, " ns"))
    show("  with exact lensing and Poisson counts", spread(real, " ns"))
    show("  and with every kind of error", spread(full, " ns"))
    show("realistic galaxies", f"{spread(galaxies, ' ns')}: {spread(galaxies / fast, '×')}")
    show("  and robust and optimal", f"{spread(estimators, ' ns')}: {spread(estimators / fast, '×')}")
    show("[radio] and adaptive", f"{spread(radio, ' ns')}: {spread(radio / estimators, '× that')}")
    show("NumPy with its own generator", f"{spread(plain, ' ns')}: {spread(plain / fast, '×')}")
    show("NumPy on the same draws", f"{spread(same, ' ns')}: {spread(same / fast, '×')}")


def main(folder):
    for cpu in (None, "haswell"):
        print(f"NUMBA_CPU_NAME={cpu}" if cpu else "This processor", flush=True)
        # Without the empty feature list, numba keeps the host's AVX-512. A fresh cache keeps the assembly.
        target = {"NUMBA_CPU_NAME": cpu, "NUMBA_CPU_FEATURES": ""} if cpu else {}
        env = os.environ | target | {"NUMBA_CACHE_DIR": str(folder / str(cpu))}
        subprocess.run(
            [sys.executable, "-c", "from benchmarks.kernel import compare; compare()"], env=env, check=True
        )
