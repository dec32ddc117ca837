"""Each column of a raw catalogue, spoilt in each way. None may change the result in silence."""

import re
import warnings
from unittest import mock

import numpy as np
import pytest

from radiowl import InputError, RadiowlWarning
from radiowl.catalogues.alignment_by_shape import Alignment
from radiowl.catalogues.binning import FIRST_READ
from radiowl.workflow import load_config
from radiowl.workflow.surveys.preparation import prepare
from support import raw_catalogue

pytestmark = pytest.mark.extended
COUNT = 6000
RNG = np.random.default_rng([0, 2])  # Not the galaxies' own stream, or their positions would follow them.
CLEAN = raw_catalogue.raw_sources(
    0, RNG.uniform(150, 152, COUNT), RNG.uniform(2, 4, COUNT), 0.02 + 0j, peak_fraction=0.2
).assign(
    w=RNG.uniform(0.5, 1.5, COUNT),
    c1=RNG.normal(0, 0.003, COUNT),
    c2=RNG.normal(0, 0.003, COUNT),
    RM=RNG.normal(0, 0.1, COUNT),
    e_angle=RNG.uniform(2, 5, COUNT),
)
SETTINGS = (
    raw_catalogue.SETTINGS
    | raw_catalogue.TEMPLATES
    | {
        "catalogue.columns": {
            "weight": "w",
            "additive_bias": ["c1", "c2"],
            "rm": "RM",
            "angle_error": "e_angle",
        },
        "catalogue.frequency_hz": 1.4e9,
        "sky": {"geometry": "flat", "cell_arcmin": 20},
        "monte_carlo": {"estimators": ["standard", "adaptive"], "iterate": []},
    }
)
ROW = np.arange(COUNT)
SPOILS = {
    "one infinite": lambda x: np.where(ROW == 11, np.inf, x),
    "one huge": lambda x: np.where(ROW == 11, 1e30, x),
    "code -9": lambda x: np.where(ROW % 100 == 11, -9, x),
    "code 999": lambda x: np.where(ROW % 100 == 11, 999, x),
    "all missing": lambda x: x * np.nan,
    "a thousand times": lambda x: 1000 * x,
}
#: A weight and a template have no scale.
HARMLESS = {(name, "a thousand times") for name in ("w", "psf_e1", "beam_q")}
NAMES = ["e1", "e_e", "Q", "I", "rms", "R11", "w", "c1", "RM", "e_angle", "psf_e1", "beam_q"]


def without_searching(curve, model, free, least, most):
    """The search for a blur takes nine tenths of a read, and no check of a column depends on it."""
    return curve.fit(model, free, least)


def read(table, path, fit_with_blur=without_searching):
    """The observation, and its warnings. Any of NumPy's is an error."""
    table.to_parquet(path)
    with (
        warnings.catch_warnings(action="error"),
        mock.patch.object(Alignment, "fit_with_blur", fit_with_blur),
    ):
        warnings.simplefilter("ignore", RadiowlWarning)
        found = prepare(load_config("catalogue", SETTINGS | {"catalogue.path": path}))
    return found, {re.sub(r"[\d.]+", "", x) for x in found.notes}


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return read(CLEAN, tmp_path_factory.mktemp("clean") / "a.parquet")


def test_the_clean_catalogue_has_no_warning_about_a_column(tmp_path):
    """Its sources are few, and they are real discs."""
    messages = read(CLEAN, tmp_path / "a.parquet", Alignment.fit_with_blur)[1]
    assert [x for x in messages if not re.search("response is known to only|Real round discs", x)] == []


@pytest.mark.parametrize("spoil", SPOILS)
@pytest.mark.parametrize("name", NAMES)
def test_it_is_refused_or_named_or_its_rows_are_dropped(tmp_path, clean, name, spoil):
    try:
        found, messages = read(CLEAN.assign(**{name: SPOILS[spoil](CLEAN[name])}), tmp_path / "a.parquet")
    except InputError:
        assert not spoil.endswith("infinite") or name in ("e_e", "rms", "e_angle")
        return
    is_named = any(
        re.search(rf"\b{name}\b", x) for x in found.notes if re.sub(r"[\d.]+", "", x) not in clean[1]
    )
    is_counted = found.rows["with_angle"] < clean[0].rows["with_angle"]
    if not (is_named or (name, spoil) in HARMLESS):
        assert spoil.startswith("one") or is_counted, messages - clean[1]
        np.testing.assert_allclose(
            *([x.sampler.sums[name].mean(axis=-1) for name in FIRST_READ] for x in (found, clean[0])),
            atol=0.004,
        )
    if spoil == "one infinite":
        assert np.isfinite(found.groups()["leakage"]["false_shear"]).all()
