"""Workers as SLURM jobs that come and go as the work needs them, through dask-jobqueue."""

import logging
import math
import os
import shlex
import shutil
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import import_module
from importlib.util import find_spec
from itertools import chain
from typing import Any

import dask.config

from radiowl.errors import InputError, RadiowlWarning

from . import heap
from .cluster import Cluster
from .job_keeper import IGNORED_DEFAULTS, JobKeeper, call_slurm, directives


@dataclass(frozen=True)
class Slurm:
    partition: str | None
    account: str | None
    interface: str | None
    logs: str

    def __post_init__(self) -> None:
        for name, value in vars(self).items():  # dask-jobqueue writes them into a job script as they are.
            if value is not None and shlex.quote(value) != value:
                raise InputError(f"--{name} may hold only letters, digits and @%+=:,./-_")
        if not all(map(find_spec, ("dask_jobqueue", "cryptography"))):
            raise InputError("This needs dask-jobqueue and cryptography. Install radiowl's slurm extra.")
        if not shutil.which("sbatch"):
            raise InputError("There is no sbatch here. Run this on a login node of the cluster.")
        for name in filter(os.environ.get, IGNORED_DEFAULTS):
            cure = (
                " For another cluster, set SLURM_CLUSTERS to its name." if name == "SBATCH_CLUSTERS" else ""
            )
            message = f"{name} is ignored, since radiowl could not keep track of such jobs.{cure}"
            warnings.warn(message, RadiowlWarning, stacklevel=2)

    def submit_driver(self, arguments: list[str], minutes: int, memory: str) -> None:
        """Run radiowl with these arguments as a job of its own."""
        command = shlex.join([sys.executable, "-m", "radiowl.workflow", *arguments])
        options = {
            "job-name": "radiowl",
            "output": "radiowl-%j.log",
            "partition": self.partition or _configured("queue"),
            "account": self.account or _configured("account") or _configured("project"),
            "time": minutes,
            "mem": memory,
            "wrap": f"exec {command}",
        }
        print(_sbatch([f"--{name}={value}" for name, value in options.items() if value is not None]), end="")

    @contextmanager
    def workers(
        self, cores: int, threads: int, memory: str, minutes: int, max_jobs: int, say: Callable[[str], None]
    ) -> Iterator[Cluster]:
        """Start a scheduler here, and keep it supplied with jobs, whose workers each have so many threads."""
        from dask_jobqueue import SLURMCluster

        lifetime = 0.85 * 60 * minutes  # Workers retire before the wall time, at staggered moments.
        worker_options = {
            "--name": "$SLURM_JOB_ID",
            "--lifetime": f"{lifetime:.0f}s",
            "--lifetime-stagger": f"{3 * minutes}s",
            "--dashboard-address": "127.0.0.1:0",
            "--preload": heap.__name__,
        }
        # dask-jobqueue drops its configured value of any argument that it is given, so the site's come first.
        prologue = _configured_list("job-script-prologue", "env-extra")
        site_options = _configured_list("worker-extra-args", "extra")
        scheduler_options = {
            name: value
            for name, value in (_configured("scheduler-options") or {}).items()
            if name not in ("protocol", "security")  # Those would turn TLS off.
        }
        os.makedirs(self.logs, exist_ok=True)
        try:
            cluster = SLURMCluster(
                queue=self.partition,
                account=self.account,
                cores=cores,
                processes=cores // threads,
                memory=memory,
                walltime=f"{minutes // 60:02}:{minutes % 60:02}:00",
                interface=self.interface,
                python=shlex.quote(sys.executable),
                log_directory=self.logs,
                security=True,  # TLS with keys made for this run, so that other users cannot submit code.
                shared_temp_directory=self.logs,  # Not made absolute: the script would not quote it.
                scheduler_options=scheduler_options | {"dashboard_address": "127.0.0.1:0"},
                worker_extra_args=[*site_options, *chain.from_iterable(worker_options.items())],
                job_script_prologue=[*prologue, "export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1"],
            )
        except (ValueError, RuntimeError) as error:
            raise InputError(f"The cluster cannot start: {error}. Check --memory and --interface.") from None
        with cluster, cluster.get_client() as client:
            logging.getLogger("distributed").setLevel(logging.CRITICAL)
            script, logs = cluster.job_script(), f"{self.logs}/{cluster.job_name or 'worker'}-%J.err"
            _sbatch(["--test-only", *directives(script)], script)
            with JobKeeper(client, script, logs, cores, max_jobs) as jobs:
                yield Cluster(client, math.inf, say, jobs.check)


def _configured(key: str) -> Any:
    """A value from the slurm section of dask-jobqueue's configuration, where a site keeps its defaults."""
    import_module("dask_jobqueue")  # That loads it.
    return dask.config.get(f"jobqueue.slurm.{key}", None)


def _configured_list(key: str, older_name: str) -> list[str]:
    values = _configured(key) or _configured(older_name) or []
    return [values] if isinstance(values, str) else list(values)


def _sbatch(flags: list[str], script: str = "") -> str:
    result = call_slurm("sbatch", *flags, script=script)
    if result.returncode:
        raise InputError(
            f"SLURM refuses the job. Check the partition, account and sizes.\n{result.stderr.strip()}"
        )
    return result.stdout
