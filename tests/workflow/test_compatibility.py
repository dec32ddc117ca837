"""The promises to users: public names stay, and so do stores."""

import inspect
import shutil
from dataclasses import fields, is_dataclass
from pathlib import Path

import numpy as np
import pytest
import typer
import xarray as xr

import radiowl
import radiowl.workflow
from radiowl.workflow import Config, open_suite, run
from radiowl.workflow.cli import app
from radiowl.workflow.loading import settings

HERE = Path(__file__).parent


def public_names():
    for module in (radiowl, radiowl.analytic, radiowl.workflow, radiowl.workflow.plots):
        for name in module.__all__:
            thing, label = getattr(module, name), f"{module.__name__}.{name}"
            if inspect.isfunction(thing):
                signature = inspect.signature(thing)
                bare = [x.replace(annotation=x.empty) for x in signature.parameters.values()]
                label += str(signature.replace(parameters=bare, return_annotation=signature.empty))
            members = (
                [x.name for x in fields(thing)] if is_dataclass(thing) else getattr(thing, "_fields", ())
            )
            yield " ".join([label, *(f".{member}" for member in members)])
    for name, command in typer.main.get_command(app).commands.items():
        yield " ".join(["radiowl", name, *(flag for parameter in command.params for flag in parameter.opts)])
    for key, section in settings():
        yield f"{key} = {section.model_fields[key.rpartition('.')[2]].default!r}"


def test_public_names_are_those_released():
    """Add to public_names.txt freely. Removing or changing what it has breaks users' programs."""
    assert list(public_names()) == (HERE / "public_names.txt").read_text().splitlines()


@pytest.fixture
def format_1(tmp_path, monkeypatch):
    shutil.unpack_archive(HERE / "stores/format-1.zip", tmp_path)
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
    assert command("report", f"{name}.zarr")[0] == 0

    # Recomputed realisations must be the old ones, or extending an old store would mix two suites.
    shutil.rmtree(f"{name}.zarr/realisations/noise")
    new = run(Config.model_validate(old.attrs["config"]), threads=1, progress=False)
    expected = old["realisations/noise/cl"]
    np.testing.assert_allclose(new["realisations/noise/cl"], expected, atol=1e-4 * float(expected.max()))
