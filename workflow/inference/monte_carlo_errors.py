"""The Monte-Carlo error of a store's mean spectra, from the scatter of its realisations."""

from collections.abc import Callable, Iterator

import numpy as np
import xarray as xr

from radiowl.arrays import Real
from radiowl.statistics.iteration import from_residual_ia, unmix

from ..readers.theory_files import TrueSpectra
from ..settings.monte_carlo_plan import MonteCarloPlan
from ..storage.opening import stored_group
from ..storage.stored_settings import stored_config
from ..surveys.simulated.simulated_galaxies import SimulatedGalaxies

_BLOCK = 256  # realisations that are read at a time


def _iterations(tree: xr.DataTree, estimator: str) -> int:
    return int(stored_group(tree, "iterations")["step"].sel(estimator=estimator).count())


def undone_residual_ia(
    tree: xr.DataTree, estimator: str, theory: Callable[[], TrueSpectra], of_twins: bool
) -> Real:
    """For each bin, the share of the IA in the shear that iterating, or the twins, have taken out."""
    spectra, is_iterated = (
        stored_group(tree, "spectra").sel(estimator=estimator),
        _iterations(tree, estimator),
    )
    if "twinned_leak" in spectra and (of_twins or is_iterated):
        return spectra["twinned_leak"].values
    residual_ia = stored_config(tree.attrs).estimator_table[estimator].residual_ia
    if not (is_iterated and residual_ia):
        return np.zeros(1)
    lmax = stored_group(tree, "windows").sizes["multipole"] - 1
    galaxies = SimulatedGalaxies.of(stored_config(tree.attrs), theory(), lmax)
    return np.array([residual_ia(model) for model in galaxies.assumed])


def monte_carlo_error(
    tree: xr.DataTree,
    estimator: str,
    statistic: Callable[[Real, Real], Real],
    residual_ia: Real,
    of_twins: bool,
) -> Real:
    """The error of a linear statistic of the mean spectra. It is NaN if an ensemble has one realisation.

    `statistic` takes the measured and the true EE band powers of some realisations, each over (realisation,
    pair, band). `residual_ia` is from `undone_residual_ia`.
    """
    iterations = _iterations(tree, estimator)
    names = MonteCarloPlan.of(stored_config(tree.attrs)).mocks_and_noise(estimator, iterations, of_twins)

    def each_block(name: str) -> Iterator[Real]:
        group = stored_group(tree, f"realisations/{name}")[["cl", "truth"]].sel(estimator=estimator)
        for start in range(0, group.sizes["realisation"], _BLOCK):
            block = group.isel(realisation=slice(start, start + _BLOCK))
            cl, truth = block["cl"].values, block["truth"].values
            if not iterations:
                cl = cl - from_residual_ia(truth, residual_ia)
            elif name == names[0]:
                cl = unmix(cl, residual_ia)
            else:  # What the iteration takes off is itself iterated.
                cl, truth = unmix(cl, residual_ia), unmix(truth, residual_ia)
            yield statistic(cl[:, 0], truth[:, 0])

    ensembles = [np.concatenate(list(each_block(name))) for name in names]
    return np.asarray(
        np.sqrt(sum(x.var(axis=0, ddof=1) / len(x) if len(x) > 1 else x[0] * np.nan for x in ensembles))
    )
