"""A change to `simulate`'s Dataset either reaches an estimator, or is refused."""

import numpy as np
import pytest
import xarray as xr

from radiowl import InputError
from radiowl.workflow import estimate, load_config, simulate

pytestmark = pytest.mark.filterwarnings("ignore::radiowl.RadiowlWarning")
NAMES = ["standard", "cbb", "robust"]
FORMS = {
    "lazy": lambda sky: sky,
    "computed": lambda sky: sky.compute(),
    "persisted": lambda sky: sky.persist(),
    "selected": lambda sky: sky.isel(realisation=1, cell=[5, 2, 700]).sel(bin=[2]).transpose(),
    "joined": lambda sky: xr.concat(
        [sky.isel(realisation=[k]) for k in (1, 0)], "realisation", "minimal"
    ).chunk(cell=500),
    "copied": lambda sky: sky.copy(deep=True).isel(cell=sky["ra"].values > 100).sortby("dec"),
}


@pytest.fixture(scope="module", params=FORMS)
def sky(request, suite):
    return FORMS[request.param](
        simulate(load_config(suite, {"monte_carlo.estimators": NAMES}), realisations=2)
    )


def blind(sky):
    """The estimators that refuse this Dataset."""
    found = []
    for name in NAMES:
        try:
            estimate(sky, name)
        except InputError as error:
            found += [name] if "pass systematic= to simulate" in str(error) else [error]
    return found


def test_selecting_joining_computing_and_adding_variables_are_no_edits(sky):
    assert blind(sky) == blind(sky.assign(mine=2 * sky.e)) == blind(sky.drop_vars("p")) == []


def test_each_estimator_refuses_just_what_it_cannot_see(sky):
    z = np.exp(0.2j)
    assert blind(sky.assign(p=sky.p * z, p2=sky.p2 * z**2, conj_e_p2=sky.conj_e_p2 * z**2)) == ["robust"]
    assert blind(sky.assign(e=1.1 * sky.e, conj_e_p2=1.1 * sky.conj_e_p2)) == ["standard", "robust"]
    assert blind(sky.assign(p=sky.p * z)) == ["cbb", "robust"]
    assert blind(sky.assign(robust_shear=1.1 * sky.robust_shear)) == []
    assert blind(sky.assign(gamma1=sky.gamma1 + 0.01)) == NAMES
    assert blind(sky.assign(weight=2 * sky.weight)) == NAMES
    assert blind(sky.assign(e=sky.e.roll(cell=1))) == ["standard", "robust"]


def test_an_edit_in_place_is_seen(suite):
    sky = simulate(load_config(suite, {"monte_carlo.estimators": NAMES}), realisations=1).compute()
    sky["p2"].values[0, 1, :20] = 0
    assert blind(sky) == ["robust"]


def test_a_change_to_the_whole_dataset_is_refused_only_by_sums_that_would_be_drawn_again(suite):
    sky = simulate(load_config(suite), realisations=1)
    for form in (sky, sky.compute()):
        assert blind((2 * form).assign_attrs(sky.attrs).assign(suite_id=sky["suite_id"])) == ["robust"]
