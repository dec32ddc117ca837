"""Workers as SLURM jobs that come and go as the work needs them, through dask-jobqueue."""

import logging
import os
import shlex
import shutil
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.util import find_spec

from radiowl.errors import InputError

from . import heap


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
    def workers(self, cores: int, memory: str, minutes: int, max_jobs: int) -> Iterator[None]:
        """Make a Client of an adaptive cluster the active one."""
        from dask_jobqueue import SLURMCluster

        # Workers retire before the wall time, at staggered moments, and `adapt` replaces them.
        lifetime = ["--lifetime", f"{0.85 * 60 * minutes:.0f}s", "--lifetime-stagger", f"{3 * minutes}s"]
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
                shared_temp_directory=os.path.abspath(self.logs),
                scheduler_options={"dashboard_address": "127.0.0.1:0"},
                worker_extra_args=[
                    *lifetime,
                    "--dashboard-address",
                    "127.0.0.1:0",
                    "--preload",
                    heap.__name__,
                ],
                job_script_prologue=["export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1"],
            )
        except (ValueError, RuntimeError) as error:
            raise InputError(f"The cluster cannot start: {error}. Check --memory and --interface.") from None
        with cluster, cluster.get_client():
            logging.getLogger("distributed").setLevel(logging.CRITICAL)
            # Jobs are submitted in the background, where a refusal would leave the run waiting for ever.
            _sbatch(["--test-only"], cluster.job_script())
            # A long wait_count keeps workers through the pause between two iterations.
            cluster.adapt(minimum_jobs=1, maximum_jobs=max_jobs, target_duration="1s", wait_count=60)
            yield


def _sbatch(flags: list[str], script: str = "") -> str:
    result = subprocess.run(["sbatch", *flags], input=script, text=True, capture_output=True, check=False)
    if result.returncode:
        raise InputError(
            f"SLURM refuses the job. Check the partition, account and sizes.\n{result.stderr.strip()}"
        )
    return result.stdout
