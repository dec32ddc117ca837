"""What an optical survey and lenses add to a forecast, a likelihood, a mock and a store."""

import numpy as np
import zarr

from radiowl.workflow import Likelihood, load_config, run
from radiowl.workflow.execution.heap import reuse_freed_memory

from .timing import makers, processor_seconds, run_command, show, spread

#: A likelihood's cost depends on the bins and the bands, and not on the area. So does a store without maps.
_SMALL = {"sky.area_deg2": 150, "monte_carlo": {"mocks": 8, "realisations": 8, "keep_maps": 0, "iterate": []}}
_ONE_MOCK = {f"monte_carlo.{key}": x for key, x in {"mocks": 1, "realisations": 2, "iterate": []}.items()}


def _likelihoods(folder):
    calls = []
    for name, analysis in (("ska1-discs", "joint"), ("ska1-lsst", "combined")):
        tree = run(load_config(name, _SMALL), folder / f"{name}.zarr", progress=False)
        calls.append(Likelihood(tree, "adaptive", analysis))
    steps = 0.25 + np.arange(60).reshape(4, -1) / 2000
    alone, crossed = np.transpose(
        [
            [processor_seconds(lambda f=f, x=x: [f(omega_m=y) for y in x]) / len(x) for f in calls]
            for x in steps
        ][1:]
    )
    show("Likelihood, combined", f"{spread(1e3 * crossed, ' ms')}: {spread(crossed / alone)} of ska1-discs")


def _store_bytes(path):
    """The size that the store would have with 200 mocks and realisations, from the sizes of its chunks."""
    total = sum(x.stat().st_size for x in path.rglob("*") if x.is_file() and "realisations" not in x.parts)
    for _, array in zarr.open_group(path / "realisations", mode="r").members(max_depth=None):
        if isinstance(array, zarr.Array) and array.metadata.dimension_names[:1] == ("realisation",):
            rows = array.chunks[0] * -(-200 // array.chunks[0])
            total += rows * array.nbytes / array.shape[0]
    return total


def main(folder):
    reuse_freed_memory()
    alone, crossed = np.transpose(
        [[run_command("forecast", x).seconds for x in ("ska1-discs", "ska1-lsst")] for _ in range(3)][1:]
    )
    show("forecast ska1-lsst", f"{spread(crossed, ' s')}: {spread(crossed / alone)} of ska1-discs")
    _likelihoods(folder)
    names = ("ska1-faraday", "ska1-lsst")
    pair = [makers(x)[0] for x in names]
    alone, crossed = np.transpose([[processor_seconds(x) for x in pair] for _ in range(3)][1:])
    show("a mock and its twins", f"{spread(crossed, ' s')}: {spread(crossed / alone)} of ska1-faraday")
    del pair
    settings = _ONE_MOCK | {"monte_carlo.keep_maps": 0}
    alone, crossed = (
        run_command("run", x, "-o", folder / f"one-{x}.zarr", "--threads", 1, settings=settings).peak_bytes
        for x in names
    )
    show(
        "peak memory of a run on one thread", f"{crossed / 1e9:.2f} GB: {crossed / alone:.2f} of ska1-faraday"
    )
    show("store of 200 mocks, without maps", f"{_store_bytes(folder / 'one-ska1-lsst.zarr') / 1e9:.2f} GB")
