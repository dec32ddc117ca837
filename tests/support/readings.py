"""Read a small catalogue as a run would, and compare two readings."""

import numpy as np

from radiowl.workflow import load_config
from radiowl.workflow.surveys.preparation import prepare

from . import mock_catalogue

COLUMNS = mock_catalogue.small()
SETTINGS = {"catalogue.frame": "north-east", "catalogue.columns.weight": "w", "galaxies.angle_error_deg": 10}


def reduce(path, changes=None):
    return prepare(load_config("catalogue", SETTINGS | {"catalogue.path": path} | (changes or {})))


def assert_same(first, second, tolerance=3e-6):
    assert np.array_equal(first.survey.geometry.pixel, second.survey.geometry.pixel)
    assert list(first.sampler.sums) == list(second.sampler.sums)
    for name, means in first.sampler.sums.items():
        np.testing.assert_allclose(means, second.sampler.sums[name], atol=tolerance, err_msg=name)
