"""What Faraday rotation and its measurement add to a mock, and to a catalogue's read."""

import os
import warnings
from unittest import mock

import numpy as np

from radiowl.workflow import load_config
from radiowl.workflow.execution.heap import reuse_freed_memory
from radiowl.workflow.execution.threads import Threads
from radiowl.workflow.readers.catalogues.sources import SourceFiles
from radiowl.workflow.surveys.preparation import prepare

from .raw_catalogue import PLAIN, write
from .timing import makers, processor_seconds, show, spread


def prepared(settings):
    """The processor seconds that a catalogue takes to its cells' sums, and how often it is read."""
    config, read, rows = load_config("catalogue", settings), SourceFiles.read_rows, []

    def counting(*arguments):
        for batch in read(*arguments):
            rows.append(len(batch[0]["ra"]))
            yield batch

    with mock.patch.object(SourceFiles, "read_rows", counting), warnings.catch_warnings(action="ignore"):
        return processor_seconds(lambda: prepare(config, Threads(1).compute)), sum(rows) / 1e7


def main(folder):
    reuse_freed_memory()
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    pairs = zip(makers("ska1-discs"), makers("ska1-faraday"), strict=True)
    for label, pair in zip(("a mock and its twins", "a realisation of the noise"), pairs, strict=True):
        clear, turned = np.transpose([[processor_seconds(x) for x in pair] for _ in range(4)][1:])
        show(f"ska1-faraday: {label}", f"{spread(turned, ' s')}: {spread(turned / clear)} of ska1-discs")
    write(folder / "raw.parquet", 10)
    plain = PLAIN | {"catalogue.path": str(folder / "raw.parquet")}
    cases = [plain, plain | {"derotation.measure": True}]
    (seconds, reads), (longer, more) = np.transpose(
        [[prepared(x) for x in cases] for _ in range(4)][1:], (1, 2, 0)
    )
    show("10 million rows, as they are", f"{spread(seconds, ' s')}, with {reads[0]:.2f} reads")
    show("  with derotation.measure", f"{spread(longer / seconds)} of that, with {more[0]:.2f} reads")
