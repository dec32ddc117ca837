"""The manual says what the code does."""

import doctest
import inspect
import re
import shlex
import subprocess
import sys
import tomllib
from importlib import import_module
from pathlib import Path

import examples
import numpy as np
import pandas as pd
import pytest
import reference
import typer

from radiowl.workflow import load_config
from radiowl.workflow.cli import app
from radiowl.workflow.settings.loading import checked_overrides

ROOT = Path(__file__).parents[1]
PAGES = examples.TUTORIALS + examples.OTHER_PAGES
MODULES = [import_module(f"radiowl{x}") for x in ("", ".analytic", ".workflow", ".workflow.plots")]
PUBLIC = {f"{x.__name__}.{name}": getattr(x, name) for x in MODULES for name in x.__all__}
FUNCTIONS = {name: x for name, x in PUBLIC.items() if inspect.isfunction(x)}
#: These read the stores of the first tutorials, so they share one process.
AFTER_TUTORIALS = pytest.mark.xdist_group("after tutorials")


def name_of(path):
    return str(path.relative_to(ROOT))


def test_the_generated_pages_are_current():
    for path, text in reference.pages():
        assert path.read_text("utf-8") == text, "run make reference"


@pytest.mark.parametrize("path", PAGES, ids=name_of)
def test_links_lead_somewhere(path):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", path.read_text("utf-8")):
        linked = path.parent / target if target else path
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]


def test_the_pages_that_the_source_cites_exist():
    files = (x for top in ("radiowl", "workflow", "deploy") for x in (ROOT / top).rglob("*.*"))
    texts = (x.read_text("utf-8") for x in files if x.suffix in (".py", ".toml", ".yaml"))
    cited = {name for text in texts for name in re.findall(r"docs/[\w/]+\.\w+", text)}
    assert cited
    assert [name for name in cited if not (ROOT / name).exists()] == []


def test_every_picture_is_shown_and_all_come_to_under_3_megabytes():
    pictures, text = list((ROOT / "docs/pictures").iterdir()), "".join(x.read_text("utf-8") for x in PAGES)
    assert [x.name for x in pictures if f"pictures/{x.name})" not in text] == []
    assert sum(x.stat().st_size for x in pictures) < 3e6


def test_every_suite_on_a_page_loads_and_every_command_that_is_not_run_parses():
    commands, blocks = typer.main.get_command(app).commands, []
    for path in PAGES:
        blocks += examples.BLOCK.finditer(path.read_text("utf-8"))
    for block in blocks:
        if block["language"] == "toml":
            load_config(tomllib.loads(block["code"]))
        elif block["skipped"]:
            for line in re.findall(r"^radiowl ([^>\n]*)", block["code"], re.MULTILINE):
                name, *words = shlex.split(line, comments=True)
                checked_overrides(commands[name].make_context(name, words).params.get("overrides") or [])
    assert len(blocks) > 50


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_public_function_gives_its_arguments_its_result_and_an_example(name):
    text = inspect.getdoc(FUNCTIONS[name])
    arguments = re.findall(
        r"^    (\w+): ", text.partition("\nArgs:")[2].partition("\nReturns:")[0], re.MULTILINE
    )
    assert arguments == list(inspect.signature(FUNCTIONS[name]).parameters)
    assert re.search(rf"\nReturns:.*\nExample:.*>>> .*{name.rpartition('.')[2]}\(", text, re.DOTALL)


def without_numbers(text):
    """Numbers differ in their last digits from one processor to the next, and columns move with them."""
    return re.sub(r"[-+]?\d[\d,]*(\.\d+)?(e[-+]?\d+)?", "0", text).split()


def check_page(page, folder):
    results = examples.run_page(page, folder)
    for block, _, output, picture in results:
        if block["output"] is not None:
            assert without_numbers(output) == without_numbers(block["output"]), "run make pictures"
        assert bool(picture) == bool(block["picture"]) or block["language"] == "toml"
    return results


@pytest.fixture(scope="module")
def after_tutorials(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tutorials")
    for page in examples.FIRST:
        check_page(page, folder)
    return folder


@pytest.mark.docs
@pytest.mark.parametrize("page", [x for x in examples.TUTORIALS if x not in examples.FIRST], ids=name_of)
def test_a_tutorial_runs_in_an_empty_folder(page, tmp_path):
    results = check_page(page, tmp_path)
    shown = [output.get("data", {}) for _, cell, _, _ in results for output in cell.outputs]
    assert any("<progress" in x.get("text/html", "") for x in shown) == (page.stem == "cluster")


@pytest.mark.docs
@AFTER_TUTORIALS
def test_the_catalogue_tutorial_finds_the_true_s8(after_tutorials):
    table = pd.read_csv(after_tutorials / "s8.csv").query("parameter == 'S8' and analysis == 'joint'")
    assert (abs(table["value"] - 0.746) < 3 * table["error"]).tolist() == [True, True]


@pytest.mark.docs
@AFTER_TUTORIALS
@pytest.mark.parametrize("page", examples.OTHER_PAGES, ids=name_of)
def test_the_examples_of_a_page_run(page, after_tutorials):
    results = check_page(page, after_tutorials)
    if page.stem == "sources":  # One mock's ξ₊ is measured to 3.3%.
        shapes, plus, true_plus, minus, true_minus = np.loadtxt(results[-1][2].splitlines()[-3:]).sum(axis=0)[
            1:
        ]
        assert [plus, minus] == pytest.approx([true_plus, true_minus], rel=0.1)
        assert shapes < 0.8 * true_plus


@pytest.mark.docs
@AFTER_TUTORIALS
@pytest.mark.parametrize(
    "name", [*(x for x in PUBLIC if ">>>" in PUBLIC[x].__doc__), "radiowl.workflow.CobayaLikelihood"]
)
def test_the_example_of_a_docstring_runs(name, after_tutorials, monkeypatch):
    monkeypatch.chdir(after_tutorials)
    module, _, attribute = name.rpartition(".")
    text = getattr(import_module(module), attribute).__doc__
    outcome = doctest.DocTestRunner().run(doctest.DocTestParser().get_doctest(text, {}, name, None, 0))
    assert (outcome.failed, outcome.attempted > 0) == (0, True)


@pytest.mark.docs
def test_the_figures_of_the_science_pages_are_drawn(tmp_path):
    subprocess.run([sys.executable, ROOT / "docs/tools/figures.py", tmp_path], check=True)
    drawn = {x.name for x in tmp_path.iterdir()}
    assert "idea.png" in drawn
    assert drawn <= {x.name for x in (ROOT / "docs/pictures").iterdir()}


def test_the_science_and_the_help_import_nothing_that_they_do_not_need():
    def imported(code):
        script = f"import sys; {code}; print(*sys.modules)"
        return set(subprocess.check_output([sys.executable, "-c", script], text=True).split())

    paths = (path.relative_to(ROOT).with_suffix("") for path in (ROOT / "radiowl").rglob("[a-z]*.py"))
    modules = ", ".join(".".join(path.parts) for path in paths)
    assert not imported(f"import {modules}") & {"dask", "xarray", "zarr", "radiowl.workflow"}
    assert not imported("import radiowl.workflow.cli") & {"numpy", "dask", "numba", "pydantic"}
