"""A change to `simulate`'s Dataset either reaches an estimator, or is refused."""

import textwrap

import numpy as np
import pytest
import xarray as xr

from radiowl import InputError
from radiowl.workflow import estimate, load_config, simulate

pytestmark = [pytest.mark.extended, pytest.mark.filterwarnings("ignore::radiowl.RadiowlWarning")]
NAMES = ["standard", "cbb", "robust"]
FORMS = {
    "lazy": lambda sky: sky,
    "computed": lambda sky: sky.compute(),
    "persisted": lambda sky: sky.persist(),
    "selected": lambda sky: sky.isel(realisation=1, cell=[5, 2, 700]).sel(bin=[2]).transpose(),
    "joined": lambda sky: xr.concat(
        [sky.isel(realisation=[k]) for k in (1, 0)], "realisation", "minimal"
    ).chunk(cell=500),
    "one mock": lambda sky: sky.sel(realisation=0),
    "expanded": lambda sky: sky.isel(realisation=0).expand_dims("realisation"),
    "joined whole": lambda sky: xr.concat([sky.isel(realisation=[k]) for k in (1, 0)], "realisation", "all"),
    "where": lambda sky: sky.where(sky["ra"].compute() > 100, drop=True),
    "where, computed": lambda sky: sky.compute().where(sky["ra"].compute() > 100, drop=True),
    "one persisted": lambda sky: sky.assign(e=sky["e"].persist()),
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


def test_sums_that_are_drawn_again_are_those_of_the_part_that_was_selected(suite):
    config = load_config(suite)
    mocks, noise = (simulate(config, realisations=1, signal=x) for x in (True, False))
    both = xr.concat([mocks, noise], "kind", "all")
    for k, own in enumerate((mocks, noise)):
        xr.testing.assert_equal(*(estimate(x, "robust")["gamma1"] for x in (both.isel(kind=k), own)))
    inside = mocks["ra"].compute() > 100
    assert blind(mocks.where(inside, drop=True)) == []
    assert blind(mocks.compute().where(inside)) == blind(mocks.compute().where(inside, 0)) == ["robust"]


def test_a_concat_cannot_lose_a_systematic(suite):
    config = load_config(suite)
    skies = [simulate(config, realisations=1, systematic=x) for x in (None, lambda t: t.assign(e=2 * t.e))]
    with pytest.raises(InputError, match="galaxies of one suite and the settings of another"):
        estimate(xr.concat(skies, "case", "all").compute().isel(case=1), "robust")


@pytest.mark.parametrize("where", ["globals", "closure"])
def test_a_loop_over_a_systematics_size_gives_each_sky_its_own(suite, where):
    loop = (
        "def times(e):\n return size * e\n"
        "def scaled(table):\n return table.assign(e={})\n"
        "for size in (1.0, 2.0):\n skies.append(simulate(config, realisations=1, systematic=scaled))"
    ).format("times(table.e)" if where == "globals" else "size * table.e")
    if where == "closure":
        loop = f"def main():\n{textwrap.indent(loop, ' ')}\nmain()"
    exec(loop, {"skies": (skies := []), "simulate": simulate, "config": load_config(suite)})
    np.testing.assert_allclose(skies[1]["e"], 2 * skies[0]["e"], atol=1e-6)
