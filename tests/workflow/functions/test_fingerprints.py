"""A store knows the functions that made it, and goes on only with those."""

import functools
import importlib
import os
import subprocess
import sys

import numpy as np
import pytest

from radiowl import InputError
from radiowl.workflow.functions.fingerprints import Fingerprint
from support.suites import digests, run_suite
from support.user_functions import clipped, offset, shapes

pytestmark = pytest.mark.filterwarnings("ignore::radiowl.RadiowlWarning")

SCRIPT = """
import functools
import numba
import numpy as np
from scipy.interpolate import CubicSpline

SIZE, TABLE, OPTIONS, NAMES = 0.01, np.arange(4.0), {"turn": 2}, {"ra", "dec", "bin"}
SPLINE = CubicSpline([0, 1, 2], [0, 5, 1])

@numba.njit
def fast(x):
    return x + 7

class Beam:
    width = 11
    def __init__(self, gain):
        self.gain = gain
    def __call__(self, x):
        return self.gain * self.width * x * 13

def helper(x, power=3):
    return helper(x - 1) if x > 9 else np.cos(x) ** power

def make(factor):
    def systematic(table, beam=Beam(17)):
        if "z" in NAMES:
            return [beam(x) + 19 for x in TABLE]
        return SIZE * factor * helper(OPTIONS["turn"]) * fast(SPLINE(1))
    return systematic

function = functools.partial(make(23), 29)
"""
CHANGES = {
    "0.01": "0.02",
    "4.0": "5.0",
    '"turn": 2': '"turn": 4',
    '"bin"': '"z"',
    "0, 5, 1": "0, 6, 1",
    "cos": "sin",
}
CHANGES |= {"power=3": "power=4"} | {f"{number}": "31" for number in (" 7", 11, 13, 17, 19, 23, 29)}


def fingerprint(script, file="cell.py"):
    names = {"__name__": "__main__"}
    exec(compile(script, file, "exec"), names)
    return Fingerprint(names["function"]).digest


@pytest.mark.parametrize("old", CHANGES)
def test_any_change_of_the_code_or_of_what_it_refers_to_changes_the_fingerprint(old):
    assert fingerprint(SCRIPT.replace(old, CHANGES[old])) != fingerprint(SCRIPT)


def test_comments_docstrings_places_and_processes_do_not():
    moved = "\n\nOTHER = 1\n" + SCRIPT.replace("power=3):", 'power=3):  # why\n    """What."""')
    assert fingerprint(moved, "other.py") == fingerprint(SCRIPT)
    ending = "\nfrom radiowl.workflow.functions.fingerprints import *\nprint(Fingerprint(function).digest)"
    printed = subprocess.check_output(
        [sys.executable, "-c", SCRIPT + ending], text=True, env=os.environ | {"PYTHONHASHSEED": "5"}
    )
    assert printed.strip() == fingerprint(SCRIPT)


def test_a_value_in_a_users_own_module_counts(tmp_path, monkeypatch):
    (tmp_path / "my_beams.py").write_text("SIZE = 1\nUNUSED = 1\n")
    monkeypatch.syspath_prepend(tmp_path)
    module = importlib.import_module("my_beams")

    def function():
        return module.SIZE

    before = Fingerprint(function).digest
    module.UNUSED = 2
    assert Fingerprint(function).digest == before
    module.SIZE = 2
    assert Fingerprint(function).digest != before


@pytest.mark.extended
def test_a_store_extends_with_its_functions_and_with_no_others(suite, tmp_path, command):
    store, functions = tmp_path / "a.zarr", {"systematic": offset, "estimators": {"a": clipped, "b": shapes}}
    few, more = ({"monte_carlo": {"estimators": ["cbb"], "mocks": n, "realisations": 2}} for n in (2, 3))
    tree = run_suite(suite, store, few, **functions)
    assert [x["name"] for x in tree.attrs["config"]["user_functions"]] == ["offset", "a", "b"]
    before = digests(store)
    for changes, words in (
        ({"systematic": None}, "made with the systematic offset and .*, and this run has the estimator a"),
        ({"systematic": None, "estimators": None}, "this run has no function of your own"),
        ({"estimators": {"b": shapes, "a": clipped}}, "in that order"),
        ({"estimators": {"a": shapes, "b": shapes}}, "another estimator a"),
        ({"systematic": functools.partial(offset)}, "another systematic offset"),
    ):
        with pytest.raises(InputError, match=words):
            run_suite(suite, store, more, **functions | changes)
    status, printed = command("run", suite, "-o", store)
    assert (status, "Pass the same to run in Python" in printed) == (2, True)
    assert digests(store) == before
    run_suite(suite, store, more, **functions)
    run_suite(suite, tmp_path / "b.zarr", more, **functions)
    assert digests(store) == digests(tmp_path / "b.zarr")


def test_a_plain_store_takes_no_function(suite, store):
    with pytest.raises(InputError, match="made with no function of your own"):
        run_suite(suite, store, systematic=offset)


def test_a_change_in_a_file_that_the_function_reads_is_noticed(suite, tmp_path):
    def from_file(table):
        return table.assign(e=table.e + np.loadtxt(tmp_path / "c.txt") * (table.dec > 60))

    maps_only = {"monte_carlo.realisations": 0}
    (tmp_path / "c.txt").write_text("0.0010")
    run_suite(suite, tmp_path / "a.zarr", maps_only, systematic=from_file)
    (tmp_path / "c.txt").write_text("0.0011")
    with pytest.raises(InputError, match="a file or a library that it uses has changed"):
        run_suite(suite, tmp_path / "a.zarr", maps_only, systematic=from_file)


def test_a_variable_that_only_shares_an_attributes_name_does_not_count():
    digest = []
    for others in ("", "dec, e = -30.0, 2"):
        exec(f"{others}\ndef stripes(table):\n return table.e * table.dec", names := {})
        digest.append(Fingerprint(names["stripes"]).digest)
    assert digest[0] == digest[1]
