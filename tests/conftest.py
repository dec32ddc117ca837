import os
from pathlib import Path
from unittest import mock

import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

settings.register_profile("seeded", derandomize=True, max_examples=40, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    """Started last, a long test would leave the other cores idle."""
    items.sort(key=lambda item: item.get_closest_marker("longest") is None)


@pytest.fixture(scope="session", autouse=True)
def _one_blas_thread():
    """The tests run in parallel processes, which already fill the cores."""
    import scipy.linalg  # noqa: F401  (loads its own BLAS)

    with threadpool_limits(1):
        yield


@pytest.fixture(scope="session")
def reference_data():
    folder = os.environ.get("RADIOWL_REFERENCE_DATA")
    if not folder:
        pytest.skip("RADIOWL_REFERENCE_DATA is not set: see docs/reference/validation.md")
    return Path(folder)


@pytest.fixture(scope="session", autouse=True)
def _no_waiting_for_the_disk():
    """Syncing is a tenth of a small run. Commands in their own process still do it."""
    with mock.patch("os.fsync"):
        yield
