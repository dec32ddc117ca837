"""A function that cannot be used is refused in its trial, before anything is written."""

import traceback
import warnings

import numpy as np
import pytest

from radiowl import InputError, RadiowlWarning
from radiowl.workflow import load_config, simulate
from support.suites import run_suite
from support.user_functions import shapes

SOME_WITHOUT_ANGLES = {"galaxies.polarised_fraction": 0.7, "monte_carlo.estimators": ["standard"]}


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda t: t.e, "must return two things"),
        (lambda t: None, "must return two things"),
        (lambda t: (t.e[1:], None), "with the shape"),
        (lambda t: (t.e.mean(), None), r"with the shape \(\)"),
        (lambda t: (t.e, 0), "terms of intrinsic alignment with the shape"),
        (lambda t: (t.e.real, t.e.imag), "real terms of shear"),
        (lambda t: (None, None), "holds no numbers"),
        (lambda t: (t.e.where(abs(t.e) < 0.6), None), r"NaN or infinity for .* \.where\(keep, 0\)"),
        (lambda t: (np.ma.masked_where(abs(t.e.values) > 0.6, t.e.values), None), "NaN or infinity"),
        (lambda t: (t.e.where(t.p.notnull() | (t.ra > 180)), None), "terms without an angle"),
        (lambda t: (t.e * 1e60, None), "NaN or infinity"),
        (lambda t: (t.size * t.e, None), "raised AttributeError.*The table has: ra, dec"),
    ],
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_bad_estimator(suite, tmp_path, computed, function, words):
    with pytest.raises(InputError, match=f"The estimator mine .*{words}"):
        run_suite(suite, tmp_path / "a.zarr", SOME_WITHOUT_ANGLES, estimators={"mine": function})
    assert (computed, list(tmp_path.iterdir())) == ({}, [])


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda t: t.e, "returned DataArray"),
        (lambda t: None, "returned NoneType"),
        (lambda t: t.isel(source=slice(1, None)), "with the shape"),
        (lambda t: t[["e", "p"]], "left out ra"),
        (lambda t: t.sortby("dec"), "changed ra"),
        (lambda t: t.assign(e1=t.e.real + 0.01), "added the variable e1"),
        (lambda t: t.assign(weight=t.weight * 2), "changed weight.*write it into an estimator"),
        (lambda t: t.assign(true_shear=t.true_shear * 2), "Add the further shear to e"),
        (lambda t: t.assign(e=t.e.real), "must stay complex"),
        (lambda t: t.assign(e=t.e + 0.01 * t.p), r"NaN or infinity in e .*fillna\(0\)"),
        (lambda t: t.assign(p=t.p.where(t.ra > 10)), "NaN or infinity in p"),
        (lambda t: t.assign(p=t.p.fillna(1)), "a new angle"),
        (lambda t: t.assign(p=t.p + 0.1), r"p / abs\(p\)"),
    ],
)
def test_a_bad_systematic(suite, tmp_path, computed, function, words):
    with pytest.raises(InputError, match=f"The systematic <lambda> .*{words}"):
        run_suite(suite, tmp_path / "a.zarr", SOME_WITHOUT_ANGLES, systematic=function)
    assert (computed, list(tmp_path.iterdir())) == ({}, [])


def test_the_cures_for_a_systematic_work(suite):
    def cured(table):
        p = table.p + 0.1
        return table.assign(e=table.e + 0.01 * table.p.fillna(0), p=p / abs(p))

    sky = simulate(load_config(suite, SOME_WITHOUT_ANGLES), realisations=1, systematic=cured)
    assert float(sky["p"].real.mean()) == pytest.approx(0.05, rel=0.3)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"estimators": [shapes]}, "must map names"),
        ({"estimators": {"mine": "cbb"}}, "must be a function"),
        ({"systematic": "offset"}, "must be a function"),
        ({"estimators": {"CBB": shapes}}, "uses the name CBB itself"),
        ({"estimators": {"truth": shapes}}, "uses the name truth itself"),
        ({"estimators": {"../up": shapes}}, "cannot name an estimator"),
        ({"estimators": {1: shapes}}, "cannot name an estimator"),
        ({"estimators": {"a": shapes, "A": shapes}}, "letter case"),
    ],
)
def test_bad_arguments(suite, tmp_path, arguments, words):
    with pytest.raises(InputError, match=words):
        run_suite(suite, tmp_path / "a.zarr", **arguments)


def test_the_functions_own_traceback_is_shown(suite, tmp_path):
    def broken(table):
        return table.e / {}["scale"], None

    with pytest.raises(InputError, match="The estimator broken raised KeyError") as caught:
        run_suite(suite, tmp_path / "a.zarr", estimators={"broken": broken})
    assert 'return table.e / {}["scale"], None' in "".join(traceback.format_exception(caught.value))


def noisier(generator):
    return lambda t: t.assign(e=t.e + 0.1 * generator(t).normal(size=t.sizes["source"]))


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (noisier(lambda t: np.random.default_rng()), "other values each time"),
        (noisier(lambda t: np.random.default_rng(1)), "which other sources come with it"),
        (lambda t: t.assign(e=t.e - t.e.mean()), "which other sources come with it"),
        (noisier(lambda t: np.random.default_rng(t.attrs["seed"])), None),
    ],
)
def test_a_function_of_more_than_each_source_and_the_seed_is_warned_of(suite, function, words):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RadiowlWarning)
        simulate(load_config(suite), systematic=function)
    assert [words in str(x.message) for x in caught] == [True] * bool(words)


def test_each_chunk_of_each_mock_has_a_seed_of_its_own(suite):
    seeds = []
    sky = simulate(
        load_config(suite), realisations=2, systematic=lambda t: seeds.append(t.attrs["seed"]) or t
    )
    seeds.clear()
    sky["e"].compute()
    assert len(set(seeds)) == len(seeds) > 4
