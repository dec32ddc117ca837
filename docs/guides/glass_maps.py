"""Write lognormal convergence maps with GLASS, for the suite in glass.toml. It downloads nothing."""

from pathlib import Path

import glass
import healpy
import numpy as np

MOCKS, NSIDE, LMAX = 50, 128, 128

# Two bins. Put your own spectra here: from CAMB or pyccl, or `/theory/cl` of a radiowl store.
ell = np.arange(LMAX + 1)
shape = np.where(ell > 0, 1e-6 / (ell + 10.0), 0)
kappa_cl = {"G1-G1": shape, "G2-G2": 3 * shape, "G1-G2": 1.5 * shape}  # in GLASS's order
fields = [glass.grf.Lognormal(shift) for shift in (0.02, 0.05)]

gaussian_cl = glass.solve_gaussian_spectra(fields, list(kappa_cl.values()))
gaussian_cl = glass.regularized_spectra(gaussian_cl)
for mock in range(MOCKS):
    (folder := Path(f"sims/{mock}")).mkdir(parents=True, exist_ok=True)
    maps = glass.generate(fields, gaussian_cl, NSIDE, rng=np.random.default_rng(mock))
    for number, kappa in enumerate(maps, 1):
        healpy.write_map(folder / f"kappa_{number}.fits", kappa, dtype=np.float32, overwrite=True)

# radiowl's spectra are those of the shear.
to_shear = (ell + 2) * (ell - 1) / np.maximum(ell * (ell + 1), 1)
table = np.transpose([ell, *(to_shear * cl for cl in kappa_cl.values())])
np.savetxt("spectra.txt", table[2:], header=" ".join(["ell", *kappa_cl]))
