import pytest

from radiowl.workflow import fit, open_suite
from support.suites import FITTED, run_suite


@pytest.fixture(scope="session")
def path(tmp_path_factory):
    """A store of `FITTED` that no test may change."""
    path = tmp_path_factory.mktemp("fit") / "mocks.zarr"
    run_suite("quickstart", path, FITTED)
    return path


@pytest.fixture(scope="session")
def results(path):
    return fit(open_suite(path))
