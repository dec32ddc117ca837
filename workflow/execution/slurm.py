"""Workers as SLURM jobs that come and go as the work needs them, through dask-jobqueue."""

import logging
import math
import os
import shlex
import shutil
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.util import find_spec

from radiowl.errors import InputError

from . import heap
from .cluster import Cluster
from .slurm_jobs import JobKeeper, call_slurm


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

    def submit_driver(self, arguments: list[str], minutes: int, memory: str) -> None:
        """Run radiowl with these arguments as a job of its own."""
        command = shlex.join([sys.executable, "-m", "radiowl.workflow", *arguments])
        options = {
            "job-name": "radiowl",
            "output": "radiowl-%j.log",
            "partition": self.partition,
            "account": self.account,
            "time": minutes,
            "mem": memory,
            "wrap": f"exec {command}",
        }
        print(_sbatch([f"--{name}={value}" for name, value in options.items() if value is not None]), end="")

    @contextmanager
    def workers(
        self, cores: int, memory: str, minutes: int, max_jobs: int, say: Callable[[str], None]
    ) -> Iterator[Cluster]:
        """Start a scheduler here, and keep it supplied with worker jobs."""
        from dask_jobqueue import SLURMCluster

        lifetime = 0.85 * 60 * minutes  # Workers retire before the wall time, at staggered moments.
        worker_options = {
            "--name": "$SLURM_JOB_ID",
            "--lifetime": f"{lifetime:.0f}s",
            "--lifetime-stagger": f"{3 * minutes}s",
            "--dashboard-address": "127.0.0.1:0",
            "--preload": heap.__name__,
        }
        os.makedirs(self.logs, exist_ok=True)
        try:
            cluster = SLURMCluster(
                queue=self.partition,
                account=self.account,
                cores=cores,
                processes=cores,
                memory=memory,
                walltime=f"{minutes // 60:02}:{minutes % 60:02}:00",
                interface=self.interface,
                python=shlex.quote(sys.executable),
                log_directory=self.logs,
                security=True,  # TLS with keys made for this run, so that other users cannot submit code.
                shared_temp_directory=self.logs,  # Not made absolute: the script would not quote it.
                scheduler_options={"dashboard_address": "127.0.0.1:0"},
                worker_extra_args=[word for option in worker_options.items() for word in option],
                job_script_prologue=["export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1"],
            )
        except (ValueError, RuntimeError) as error:
            raise InputError(f"The cluster cannot start: {error}. Check --memory and --interface.") from None
        with cluster, cluster.get_client() as client:
            logging.getLogger("distributed").setLevel(logging.CRITICAL)
            script, logs = cluster.job_script(), f"{self.logs}/{cluster.job_name or 'worker'}-%J.err"
            _sbatch(["--test-only"], script)
            with JobKeeper(client, script, logs, cores, max_jobs) as jobs:
                yield Cluster(client, math.inf, say, jobs.check)


def _sbatch(flags: list[str], script: str = "") -> str:
    result = call_slurm("sbatch", *flags, script=script)
    if result.returncode:
        raise InputError(
            f"SLURM refuses the job. Check the partition, account and sizes.\n{result.stderr.strip()}"
        )
    return result.stdout
