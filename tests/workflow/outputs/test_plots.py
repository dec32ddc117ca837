"""The plots show the stored numbers, and fit the space that they are given."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text

from radiowl import InputError
from radiowl.workflow import forecast, load_config, null_tests, open_suite, plots, stack
from support import flat_shear, haloes
from support.suites import run_suite, write_suite


@pytest.fixture(scope="module")
def tree(finished):
    return open_suite(finished).load()


def points(axes, place=0):
    """The values and the error bars of one estimator."""
    return axes.lines[place].get_ydata(), np.array(
        [np.ptp(x[:, 1]) / 2 for x in axes.collections[place].get_segments()]
    )


def test_the_triangle_plots_the_stored_numbers(tree):
    figure = plots.triangle(tree, estimators="cbb")
    panel = next(axes for axes in figure.axes if axes.get_title("right") == "G2-I1")
    spectrum = tree["spectra"].to_dataset().sel(estimator="cbb", mode="EE", pair="G2-I1")
    scale = spectrum["ell"] * (spectrum["ell"] + 1) / (2 * np.pi)
    assert len(figure.axes) == 10
    np.testing.assert_allclose(points(panel), [spectrum[x] * scale for x in ("cl", "error")])
    np.testing.assert_allclose(panel.lines[1].get_ydata(), spectrum["theory"] * scale)


@pytest.mark.parametrize(
    "draw",
    [plots.overview, lambda *x, **options: plots.triangle(*x, pairs="G1-G2", bands=2, **options)],
    ids=["pairs", "bands"],
)
def test_merged_points_scatter_by_their_error_bars(tree, draw):
    """The points are linear in the band powers, so unit changes give the weights, and so the error."""
    tree, spectra = tree.copy(deep=True), tree["spectra"].to_dataset().sel(estimator="cbb")
    is_shear = [x.count("G") == 2 for x in spectra["pair"].values]
    covariance = spectra["covariance"].values[is_shear][:, :, is_shear].reshape(12, 12)
    weights = []
    for unit in np.eye(12):
        tree["spectra/cl"].values[:, 0, is_shear] = unit.reshape(3, 4)
        values, bars = points(draw(tree, estimators="cbb").axes[0])
        weights.append(values)
    weights = np.array(weights)
    assert len(bars) < 4 or draw is plots.overview
    np.testing.assert_allclose(bars, np.sqrt(np.diag(weights.T @ covariance @ weights)))


def test_merging_keeps_a_flat_spectrum_as_it_is(tree):
    tree, ell = tree.copy(deep=True), tree["spectra/ell"]
    tree["spectra/cl"].values[:] = (2 * np.pi / (ell * (ell + 1))).values
    for figure in (plots.overview(tree), plots.triangle(tree, pairs="G1-G2", bands=2)):
        np.testing.assert_allclose(points(figure.axes[0])[0], 1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::radiowl.RadiowlWarning")
def test_residuals_scatter_from_seed_to_seed_by_their_error_bars(tmp_path):
    """The width of 12 seeds × 4 bands × 4 pairs is known to 5%. Iterating widens the errors of bb."""
    changes = {
        "galaxies.angle_error_deg": 13,
        "monte_carlo": {"estimators": ["bb", "cbb_linear"], "iterate": ["bb"]},
    }
    suite, pairs, found = write_suite(tmp_path, changes), ["G1-G1", "G2-G2", "I1-I1", "I2-I2"], []
    for seed in range(12):
        figure = plots.residuals(run_suite(suite, tmp_path / f"{seed}.zarr", {"seed": seed}), pairs=pairs)
        found.append([[points(axes, k) for axes in figure.axes] for k in range(2)])
    values, bars = np.moveaxis(found, 3, 0)
    widths = np.sqrt(np.mean(values.var(axis=0, ddof=1) / np.mean(bars**2, axis=0), axis=(1, 2)))
    assert widths == pytest.approx(1, abs=0.16)


@pytest.fixture(scope="module")
def drawings(tree, tmp_path_factory):
    """Each public plot, with few panels."""
    polarised = {
        "catalogue.columns.intrinsic_angle": "alpha",
        "galaxies": {"angle_error_deg": 10, "shape_error": 0},
        "derotation.measure": True,
    }
    polarised |= {"monte_carlo": {"estimators": ["standard", "hybrid_linear"], "realisations": 0}}
    catalogue = flat_shear.analysed(
        tmp_path_factory.mktemp("catalogue"), flat_shear.sources(0, 20_000), polarised
    )
    config = load_config("ska1", {"sky.nside": 64, "fit.calibration.shear_bias": 0.01})
    sweep = forecast(config, {"galaxies.angle_error_deg": [10, 20]})
    given = dict.fromkeys(plots.__all__, (tree, {}))
    given |= dict.fromkeys(
        ("triangle", "residuals", "b_modes", "noise_levels"), (tree, {"pairs": ["G1-G1", "I1-I1"]})
    )
    given |= dict.fromkeys(("alignment", "rotation", "derotation"), (catalogue, {}))
    given |= dict.fromkeys(("contours", "budget"), (sweep.isel({"galaxies.angle_error_deg": 0}), {}))
    table, lenses = haloes.haloes(0, 5000, 20, 1)
    lenses.to_csv((folder := tmp_path_factory.mktemp("haloes")) / "lenses.csv")
    config = haloes.suite_of(folder, table, {"sky.cell_arcmin": 4})
    given |= {
        "stack": (stack(config, folder / "lenses.csv"), {}),
        "null_tests": (null_tests(config, "I"), {}),
    }
    return (
        given | {"curves": (sweep, {})} | dict.fromkeys(("maps", "mass_map"), (tree, {"estimators": "cbb"}))
    )


@pytest.mark.extended
@pytest.mark.filterwarnings("ignore::radiowl.RadiowlWarning", "error::UserWarning:matplotlib")
@pytest.mark.parametrize("size", [None, 3.4, (7, 5)])
@pytest.mark.parametrize("name", plots.__all__)
def test_a_plot_has_the_size_that_is_asked_for_and_clips_no_label(drawings, name, size):
    data, options = drawings[name]
    figure = getattr(plots, name)(data, size=size, **options)
    figure.draw_without_rendering()
    drawn, page = figure.get_tightbbox(), figure.bbox_inches
    assert np.all(drawn.min >= page.min - 0.01)
    assert np.all(drawn.max <= page.max + 0.01)
    assert size is None or page.width == np.ravel(size)[0]
    assert min(x.get_fontsize() for x in figure.findobj(Text) if x.get_text()) >= 7


def test_plots_draw_into_the_callers_subfigures(tree):
    left, right = (figure := Figure((8, 3))).subfigures(1, 2)
    assert plots.convergence(tree, figure=left) is figure
    plots.triangle(tree, pairs="G1-G1", figure=right)
    figure.draw_without_rendering()
    assert left.axes[0].bbox.x1 < figure.bbox.width / 2 < right.axes[0].bbox.x0


@pytest.mark.parametrize(
    "options",
    [
        {"size": "3.4"},
        {"size": (3, 2, 1)},
        {"size": 0},
        {"figure": Figure().subplots()},
        {"figure": Figure(), "size": 3},
        {"bands": 0},
        {"estimators": []},
    ],
)
def test_bad_options_are_refused(tree, options):
    with pytest.raises(InputError):
        plots.triangle(tree, **options)
