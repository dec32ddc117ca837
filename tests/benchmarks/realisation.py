"""One paper-size realisation, whole and by stage, against the baseline."""

import os
import resource
from unittest import mock

import healpy as hp
import numpy as np

from radiowl.draws import Key
from radiowl.sky.fields import draw_coefficients
from radiowl.theory.matrices import positive_power
from support import reference

from . import baseline
from .timing import mock_maker, run_command, seconds, show, spread, stopwatches

TOGETHER = "radiowl.transforms.together.Together."
#: Our functions and the baseline's. The cross spectra are summed inside our analyses.
STAGES = {
    "correlated a_lm": (["radiowl.sky.fields.draw_coefficients"], ["correlated_alm"]),
    "syntheses": ([TOGETHER + "begin_synthesis", TOGETHER + "finish_synthesis"], ["synthesis"]),
    "galaxies": (["radiowl.workflow.surveys.model_sampler.observe_skies"], ["galaxy_sums"]),
    "estimators": (["radiowl.workflow.stages.estimate._apply_estimators"], ["estimates"]),
    "analyses": ([TOGETHER + "begin_analysis", TOGETHER + "band_products"], ["analysis", "cross_spectra"]),
}


def run_baseline(survey, theory, **draws):
    bands = len(survey.edges) - 1
    inverse = np.array(
        [
            survey.couplings.between("angle", 0, 0).decouple(x.reshape(4, bands)).ravel()
            for x in np.eye(4 * bands)
        ]
    ).T
    galaxies = int(survey.populations["angle"].count[0, 0])
    return baseline.realisation(
        theory, survey.geometry.nside, survey.geometry.pixel, survey.edges, inverse, galaxies, **draws
    )


def check_same_answer():
    survey, theory, make_mock = mock_maker({"sky.nside": 128, "galaxies.density_arcmin2": 4 / 64})
    modes, pixel = survey.geometry.modes, survey.geometry.pixel
    drawn = np.empty((6, len(modes.ell)), np.complex64)
    draw_coefficients(modes, positive_power(theory, 0.5), Key(1), drawn)
    ell = modes.ell.astype(int)
    m, alm = modes.label - ell * (ell + 1) // 2, np.zeros((6, hp.Alm.getsize(survey.lmax)), complex)
    alm[:, hp.Alm.getidx(survey.lmax, ell, m)] = np.where(m, drawn, np.sqrt(2) * drawn.real)

    def sums(shear, ia, index):
        settings = {"angle_error": baseline.ANGLE_ERROR, "lensing": "additive"}
        return reference.cell_sums(
            shear, ia, np.full(len(pixel), 47), pixel, seed=1, bin_index=index, **settings
        )

    batch, theirs = make_mock(), run_baseline(survey, theory, alm=alm, sums=sums)
    difference = max(
        np.abs(a - b).max() / np.abs(b).max()
        for a, b in zip([*batch.cl[0], batch.truth[0, 0]], theirs, strict=True)
    )
    assert difference < 1e-4
    show("baseline on the same draws at nside 128 differs by", f"{difference:.1e} of the largest band power")


def through_the_command(folder, sizes=(5, 9, 13)):
    """Seconds for each further mock: the difference between extending a store and finding it finished."""
    settings = {"monte_carlo.realisations": 2, "monte_carlo.iterate": [], "monte_carlo.mocks": 1}
    command = ("run", "paper", "-o", folder / "paper.zarr", "--threads", 1)
    peak, times = run_command(*command, settings=settings).peak_bytes, []
    for mocks in sizes:
        extended, idle = (
            run_command(*command, settings=settings | {"monte_carlo.mocks": mocks}) for _ in range(2)
        )
        times.append((extended.seconds - idle.seconds) / 4)
        peak = max(peak, extended.peak_bytes)
    return np.array(times), peak


def main(folder):
    check_same_answer()
    whole, peak = through_the_command(folder)
    survey, theory, make_mock = mock_maker()
    ours, samples = make_mock().cl[0], []
    for _ in range(3):
        with stopwatches({path: label for label, (paths, _) in STAGES.items() for path in paths}) as spent:
            total = seconds(make_mock)
        samples.append([*(spent[label] for label in STAGES), total])
    *stages, total = np.array(samples).T

    with stopwatches(
        {f"benchmarks.baseline.{x}": label for label, (_, names) in STAGES.items() for x in names}
    ) as theirs:
        results = []
        slow = seconds(lambda: results.append(run_baseline(survey, theory)))
    autos = [0, 6, 11, 15, 18, 20]
    agreement = np.mean(results[0][:4, 0, autos, 4:] / ours[:, 0, autos, 4:])
    assert abs(agreement - 1) < 0.01
    show("baseline/radiowl auto-spectra, on their own draws", f"{agreement:.4f}")
    for label, times in zip(STAGES, stages, strict=True):
        show(
            label,
            f"{theirs[label]:.3g} s against {spread(times, ' s')}: {spread(theirs[label] / times, '×')}",
        )
    show(
        "whole, through radiowl run",
        f"{slow:.0f} s against {spread(whole, ' s')}: {spread(slow / whole, '×')}",
    )
    avx2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "", "OPENBLAS_CORETYPE": "Haswell"}
    with mock.patch.dict(os.environ, avx2 | {"NUMBA_CACHE_DIR": str(folder / "avx2")}):
        narrow = through_the_command(folder / "avx2", (5,))[0]
    show("  with AVX2 alone", f"{spread(narrow, ' s')}: {spread(slow / narrow, '×')}")
    rest = (
        1 - sum(stages[list(STAGES).index(label)] for label in ("syntheses", "galaxies", "analyses")) / total
    )
    show("all but transforms and galaxies", spread(100 * rest, "%"))
    show(
        "peak memory",
        f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.1f} GB against {peak / 1e9:.2f} GB",
    )
