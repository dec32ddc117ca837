"""The promises to users: public names stay, and so do stores."""

import hashlib
import inspect
import os
import re
import shutil
from importlib import import_module
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pytest
import typer
import xarray as xr

from radiowl.workflow import Config, forecast, load_config, open_suite, run
from radiowl.workflow.cli import app
from radiowl.workflow.settings.loading import settings
from support.suites import run_suite

pytestmark = pytest.mark.extended

HERE = Path(__file__).parent
#: Each release's commit, and how the digest of its list of functions, classes, flags and settings starts.
DIGESTS = {"410ebc6": "2845461c7cc2b5ea", "01f752b": "8fe5d7060a2f8e8b", "e681f2e": "0ea452bb11c9997b"}
LISTS = {commit: (HERE / f"released/{commit}.txt").read_text().splitlines() for commit in DIGESTS}
#: Defaults that gave a wrong result, and what they are today.
CORRECTED = {"fit.covariance": "None"}
RELEASED = list(dict.fromkeys(line for lines in LISTS.values() for line in lines))


def without_annotations(function):
    signature = inspect.signature(function)
    bare = [x.replace(annotation=x.empty) for x in signature.parameters.values()]
    return signature.replace(parameters=bare, return_annotation=signature.empty)


def check_function(released, today):
    """Every call that the released signature accepts must mean the same today."""
    old, new = released.parameters, today.parameters
    for place, (name, was) in enumerate(old.items()):
        assert name in new, f"{name} is gone"
        assert was.default in (was.empty, new[name].default), f"{name} has another default"
        if was.kind != was.KEYWORD_ONLY:
            assert (list(new)[place], new[name].kind) == (name, was.kind), f"{name} has moved"
    for name in set(new) - set(old):
        assert new[name].default is not new[name].empty, f"{name} is new, and has no default"


def parsed(parameters):
    return without_annotations(eval(f"lambda {parameters}: None"))


@pytest.mark.parametrize("line", RELEASED, ids=lambda line: re.split(r"[(=]| [.-]", line)[0].strip())
def test_a_released_name_is_still_accepted(line):
    if line.startswith("radiowl "):
        _, name, *flags = line.split()
        parameters = typer.main.get_command(app).commands[name].params
        assert set(flags) <= {flag for parameter in parameters for flag in parameter.opts}
        assert {parameter.opts[0] for parameter in parameters if parameter.required} <= set(flags)
    elif line.startswith("radiowl."):
        path, parameters, members = re.fullmatch(r"([\w.]+)(?:\((.*)\))?(.*)", line).groups()
        module, _, name = path.rpartition(".")
        assert name in import_module(module).__all__ or name == "CobayaLikelihood"  # It needs an extra.
        thing = getattr(import_module(module), name)
        if parameters:
            check_function(parsed(parameters), without_annotations(thing))
        if members:  # Of a dataclass, a named tuple or a class of options.
            today = list(inspect.get_annotations(thing))
            assert " ".join(f".{member}" for member in today).startswith(members.strip())
    else:
        key, _, default = line.partition(" = ")
        today = dict(settings())[key].model_fields[key.rpartition(".")[2]].default
        assert repr(today) == CORRECTED.get(key, default)


@pytest.mark.parametrize("commit", DIGESTS)
def test_the_released_lists_are_frozen(commit):
    digest = hashlib.sha256("\n".join(LISTS[commit]).encode()).hexdigest()
    assert digest.startswith(DIGESTS[commit]), "Never edit it. A new release adds a file of its own."


@pytest.mark.parametrize("today", ["a, b=1, *, c=2, d=3", "a, b=1, d=3, *, c=2", "a=0, b=1, c=2"])
def test_a_function_may_gain_an_option(today):
    check_function(parsed("a, b=1, *, c=2"), parsed(today))


@pytest.mark.parametrize(
    "today",
    ["a, b=1", "a, b=2, *, c=2", "a, d=3, b=1, *, c=2", "a, *, b=1, c=2", "a, b=1, *, c=2, d", "a, b, c=2"],
)
def test_a_change_that_breaks_a_call_is_caught(today):
    with pytest.raises(AssertionError):
        check_function(parsed("a, b=1, *, c=2"), parsed(today))


@pytest.fixture
def format_1(tmp_path, monkeypatch):
    shutil.unpack_archive(HERE / "released/format-1.zip", tmp_path)
    monkeypatch.chdir(tmp_path)


@pytest.mark.usefixtures("format_1")
@pytest.mark.parametrize(
    ("name", "variables", "cl"),
    [
        ("forecast", 111, [2.1847683972076724e-06, -6.963980429258563e-07]),
        ("catalogue", 106, [1.1166808564474166e-08, -3.7737166909800804e-11]),
    ],
)
def test_a_store_of_format_1_opens_whole_and_resumes(command, name, variables, cl):
    old = open_suite(f"{name}.zarr").load()
    xr.testing.assert_equal(old, xr.open_datatree(f"{name}.zarr", engine="zarr").load())
    assert sum(len(node.variables) for node in old.subtree) == variables
    assert old["spectra/cl"].sel(estimator="fao_linear", mode="EE", pair="G1-G1").values.tolist() == cl
    assert command("export", f"{name}.zarr", "-o", "out.csv", "--estimator", "standard")[0] == 0

    # Recomputed realisations must be the old ones, or extending an old store would mix two suites.
    shutil.rmtree(f"{name}.zarr/realisations/noise")
    os.truncate(f"{name}.zarr/zarr.json", 0)  # Its maps know which suite it holds.
    new = run(Config.model_validate(old.attrs["config"]), threads=1, progress=False)
    expected = old["realisations/noise/cl"]
    np.testing.assert_allclose(new["realisations/noise/cl"], expected, atol=1e-4 * float(expected.max()))


@pytest.mark.usefixtures("format_1")
@pytest.mark.parametrize("name", [pytest.param("forecast", marks=pytest.mark.slow), "catalogue"])
def test_a_store_of_format_1_has_a_report(command, name):
    assert command("report", f"{name}.zarr")[0] == 0


@pytest.fixture
def stores_of_01f752b(tmp_path, monkeypatch):
    """Each NAME.zarr, beside the NAME.toml that made it."""
    shutil.unpack_archive(HERE / "released/01f752b.zip", tmp_path)
    monkeypatch.chdir(tmp_path)


def assert_same_spectra(first, second):
    """To the rounding by which processors and libraries differ."""
    np.testing.assert_allclose(first, second, atol=1e-4 * float(abs(second).max()))


@pytest.mark.usefixtures("stores_of_01f752b")
@pytest.mark.filterwarnings("ignore::radiowl.RadiowlWarning")
@pytest.mark.parametrize(
    ("name", "variables", "cl"),
    [
        ("own", 128, [7.734412553664564e-07, -2.057109467125759e-07]),  # robust and optimal
        ("lognormal", 92, [3.5951738148445275e-09, 6.967062771286135e-10]),
        ("catalogue", 139, [2.614258807789024e-08, -2.5436886310388866e-10]),
    ],
)
def test_a_store_of_01f752b_opens_whole_resumes_and_extends(computed, name, variables, cl):
    old = open_suite(f"{name}.zarr").load()
    xr.testing.assert_equal(old, xr.open_datatree(f"{name}.zarr", engine="zarr").load())
    assert sum(len(node.variables) for node in old.subtree) == variables
    assert old["spectra/cl"].isel(estimator=-1).sel(mode="EE", pair="G1-G1").values.tolist() == cl

    shutil.rmtree(f"{name}.zarr/realisations/noise")
    resumed = run_suite(f"{name}.toml", f"{name}.zarr")
    assert computed == {"noise": [0, 1, 2]}
    for path in ("realisations/noise/cl", "spectra/cl", "spectra/error"):
        assert_same_spectra(resumed[path], old[path])

    computed.clear()
    more = {"monte_carlo.realisations": 4} | ({} if name == "catalogue" else {"monte_carlo.mocks": 4})
    extended = run_suite(f"{name}.toml", f"{name}.zarr", more)
    assert computed["noise"] == computed.get("mocks", [3]) == [3]
    fresh = run_suite(f"{name}.toml", "fresh.zarr", more)
    for suite in extended["realisations"].children:
        assert_same_spectra(extended[f"realisations/{suite}/cl"], fresh[f"realisations/{suite}/cl"])
    assert_same_spectra(extended["spectra/cl"], fresh["spectra/cl"])


@pytest.mark.filterwarnings("ignore::radiowl.RadiowlWarning")
@pytest.mark.parametrize(
    ("name", "variables", "cl", "last_suite"),
    [
        ("raw", 174, [1.6484132929346305e-09, -7.237743308891938e-09], "scatter"),
        ("twins", 136, [-4.5098142859006066e-06, -1.6373020348029177e-06], "twins"),
    ],
)
def test_a_store_of_e681f2e_opens_whole_resumes_and_extends(
    command, computed, name, variables, cl, last_suite
):
    shutil.unpack_archive(HERE / "released/e681f2e.zip")
    old = open_suite(f"{name}.zarr").load()
    assert sum(len(node.variables) for node in old.subtree) == variables
    assert old["spectra/cl"].isel(estimator=-1).sel(mode="EE", pair="G1-G1").values.tolist() == cl
    assert command("fit", f"{name}.zarr", "--set", 'fit.parameters=["S8"]')[0] == 0

    shutil.rmtree(f"{name}.zarr/realisations/{last_suite}")
    resumed = run_suite(f"{name}.toml", f"{name}.zarr")
    assert computed == {last_suite: [0, 1, 2]}
    assert (resumed.attrs["versions"]["radiowl"], resumed.attrs["written_by"]) == (
        "0.1.0",
        version("radiowl"),
    )
    for path in (f"realisations/{last_suite}/cl", "spectra/cl", "spectra/error"):
        assert_same_spectra(resumed[path], old[path])

    more = {"monte_carlo.realisations": 4} | ({"monte_carlo.mocks": 4} if name == "twins" else {})
    extended, fresh = (run_suite(f"{name}.toml", x, more) for x in (f"{name}.zarr", "fresh.zarr"))
    for path in ("spectra/cl", "spectra/error"):
        assert_same_spectra(extended[path], fresh[path])


@pytest.mark.filterwarnings("ignore::radiowl.RadiowlWarning")
def test_a_damaged_store_of_a_calibrated_catalogue_can_be_overwritten(command):
    shutil.unpack_archive(HERE / "released/e681f2e.zip")
    assert {"calibration", "templates"} <= set(os.listdir("raw.zarr"))
    for path in ("raw.zarr/zarr.json", "raw.zarr/survey/zarr.json"):
        os.truncate(path, 0)
    status, output = command("run", "raw.toml", "--overwrite", "--threads", 1)
    assert status == 0, output


def test_with_no_nuisances_a_forecast_has_the_errors_of_01f752b():
    s8 = forecast(load_config("ska-mid")).sel(parameter="S8")
    released = [[0.002239, 0.003368], [0.005049, 0.004436], [0.007230, 0.005100], [0.004513, 0.002283]]
    np.testing.assert_allclose(s8["error"], released, rtol=0.002)
    assert s8["shift"].sel(estimator="standard", analysis="shear") == pytest.approx(-0.009765, rel=0.002)
