"""Clocks, and how figures are printed."""

import json
import subprocess
import sys
import time
from collections import defaultdict
from contextlib import ExitStack, contextmanager
from pkgutil import resolve_name
from typing import NamedTuple
from unittest import mock

import numpy as np

from radiowl.draws import Stream
from radiowl.sky.fields import gaussian_fields
from radiowl.workflow import load_config
from radiowl.workflow.execution.batches import realise
from radiowl.workflow.execution.ensembles import Ensemble, Ensembles
from radiowl.workflow.execution.heap import reuse_freed_memory
from radiowl.workflow.functions.attaching import with_functions
from radiowl.workflow.surveys.preflight import check_survey
from radiowl.workflow.surveys.preparation import prepare
from support.suites import COMMAND

# A child's peak memory starts from its parent's, so a small process stands between them.
_LAUNCHER = """
import resource, subprocess, sys
status = subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL).returncode
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * (1 if sys.platform == "darwin" else 1024))
sys.exit(status)
"""


class Usage(NamedTuple):
    seconds: float
    peak_bytes: int


def seconds(function, *arguments, **options):
    start = time.perf_counter()
    function(*arguments, **options)
    return time.perf_counter() - start


def spread(values, unit=""):
    low, middle, high = (
        np.format_float_positional(x, 3, fractional=False, trim="-")
        for x in np.percentile(values, [0, 50, 100])
    )
    return f"{middle}{unit}" + (f" ({low} to {high})" if np.size(values) > 1 else "")


def show(label, text):
    print(f"  {label:<58}{text}", flush=True)


def run_command(*arguments, settings=None, **options):
    """Run the radiowl command in a process of its own."""
    flags = [
        word for key, value in (settings or {}).items() for word in ("--set", f"{key}={json.dumps(value)}")
    ]
    command = [sys.executable, "-c", _LAUNCHER, *COMMAND, *map(str, arguments), *flags]
    start = time.perf_counter()
    result = subprocess.run(command, capture_output=True, text=True, check=False, **options)
    if result.returncode:
        raise RuntimeError(result.stderr)
    return Usage(time.perf_counter() - start, int(result.stdout))


def mock_maker(changes=(), systematic=None, estimators=None):
    """Return the paper's survey and theory with these changes, and a function that makes one mock."""
    reuse_freed_memory()  # as `radiowl run` does
    prepared = prepare(with_functions(load_config("paper", changes), systematic, estimators))
    check_survey(prepared.survey, prepared.notes)
    survey, theory = prepared.survey, prepared.theory.compute(prepared.survey.lmax)
    ensemble = Ensemble(
        "mocks",
        survey.config.estimators,
        1,
        prepared.sampler,
        Stream.MOCKS,
        prepared.fields or gaussian_fields(theory),
    )
    return survey, theory, lambda: realise(survey, ensemble, np.arange(1)).batches["mocks"]


def makers(name):
    """Functions that make one mock with its twins, and one realisation of the noise."""
    prepared = prepare(load_config(name))
    survey, ensembles = prepared.survey, Ensembles(prepared)
    check_survey(survey, prepared.notes)
    mocks = ensembles.observed(gaussian_fields(prepared.theory.compute(survey.lmax), survey.fields), None)
    return [lambda x=x: realise(survey, x, np.arange(1)) for x in (mocks, *ensembles.zero_signal())]


def processor_seconds(function):
    start = time.process_time()
    function()
    return time.process_time() - start


@contextmanager
def stopwatches(targets):
    """Yield the seconds spent so far under each label. `targets` maps functions' dotted paths to labels."""
    spent = defaultdict(float)

    def timed(label, function):
        def call(*arguments, **options):
            start = time.perf_counter()
            try:
                return function(*arguments, **options)
            finally:
                spent[label] += time.perf_counter() - start

        return call

    with ExitStack() as stack:
        for path, label in targets.items():
            stack.enter_context(mock.patch(path, timed(label, resolve_name(path))))
        yield spent
