"""Threads that share a realisation: how many batches run at once, and that no bit changes."""

import threading

import pytest
from distributed import Client, LocalCluster

from radiowl import teams
from radiowl.workflow.execution import cluster, planning, threads
from radiowl.workflow.execution.planning import Needs
from support.suites import digests, run_suite, write_suite

pytestmark = pytest.mark.filterwarnings("ignore::radiowl.RadiowlWarning")
GB = 10**9
#: Large enough that every shared loop has several pieces: over 2¹⁶ cells, 2¹⁶ modes and 64 orders.
HEALPIX = {"sky": {"nside": 128, "area_deg2": 38_000}, "spectra": {"lmax": 380, "band_width": 64}}
FLAT = {
    "sky": {"geometry": "flat", "nside": None, "area_deg2": None, "shape": [300, 260], "cell_arcmin": 8},
    "spectra": {"lmax": 1200, "band_width": 300},
}
FEW = {
    "galaxies.density_arcmin2": 0.02,
    "monte_carlo": {
        "estimators": ["standard", "hybrid_linear"],
        "mocks": 1,
        "realisations": 2,
        "twins": True,
    },
}


@pytest.mark.parametrize(
    ("task", "cores", "memory", "expected"),
    [
        (1, 8, 64, (8, 8)),
        (1, 8, 4.5, (8, 3)),
        (4, 8, 200, (8, 6)),
        (4, 2, 24, (2, 1)),
        (9, 1, 24, (1, 1)),
        (2, 128, 3.1, (4, 1)),
    ],
)
def test_as_many_tasks_run_at_once_as_have_room(task, cores, memory, expected):
    needs = Needs(survey=GB, task=task * GB, helper=3 * 10**7)
    assert (sharing := needs.sharing(cores, memory * GB)) == expected
    assert needs.total(sharing) <= memory * GB


@pytest.fixture
def helped(monkeypatch):
    """The threads that did a piece of a shared loop."""
    found, do_next = set(), teams._do_next
    monkeypatch.setattr(
        teams, "_do_next", lambda x: (found.add(threading.current_thread().name), do_next(x))[1]
    )
    return found


def most_at_once(monkeypatch, module):
    """A list that gets the number of batches that are running, whenever one starts."""
    realise, running, counts = module.realise, [], []

    def counting(*arguments):
        running.append(None)
        counts.append(len(running))
        try:
            return realise(*arguments)
        finally:
            running.pop()

    monkeypatch.setattr(module, "realise", counting)
    return counts


@pytest.mark.extended
@pytest.mark.parametrize("sky", [HEALPIX, FLAT], ids=["healpix", "flat"])
def test_no_bit_depends_on_the_threads_or_the_workers_that_share_a_mock(tmp_path, monkeypatch, helped, sky):
    suite = write_suite(tmp_path, FEW | sky)
    run_suite(suite, tmp_path / "1.zarr")
    assert not any("helper" in name for name in helped)

    monkeypatch.setattr(planning, "_MOST_FOR_THREAD", 1)  # As if each realisation were huge.
    on_threads, on_workers = (most_at_once(monkeypatch, module) for module in (threads, cluster))
    for count in (2, 5):
        run_suite(suite, tmp_path / f"{count}.zarr", threads=count)
    assert sum("helper" in name for name in helped) >= 4
    with (
        LocalCluster(n_workers=1, threads_per_worker=3, processes=False, dashboard_address=None) as local,
        Client(local),
    ):
        run_suite(suite, tmp_path / "worker.zarr", threads=None)
    assert (max(on_threads), max(on_workers)) == (1, 1)
    for name in ("2", "5", "worker"):
        assert digests(tmp_path / f"{name}.zarr") == digests(tmp_path / "1.zarr"), name


@pytest.mark.extended
def test_workers_that_the_command_starts_may_have_threads(command, suite, finished, tmp_path):
    assert command("run", suite, "-o", "a.zarr", "--workers", 1, "--threads", 2)[0] == 0
    assert digests(tmp_path / "a.zarr") == digests(finished)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["run", "paper", "--scheduler", "tcp://127.0.0.1:1", "--threads", 2], "exclude each other"),
        (["slurm", "paper", "--cores", 8, "--threads", 3], "must be a multiple of --threads 3"),
    ],
)
def test_threads_that_cannot_be_had_are_refused(command, arguments, words):
    status, output = command(*arguments)
    assert (status, words in output) == (2, True), output
