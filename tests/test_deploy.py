"""The Kubernetes job's script, with stand-ins for radiowl and sleep."""

import os
import subprocess
from pathlib import Path

import pytest
import yaml


@pytest.mark.parametrize(
    ("statuses", "attempts", "result"),
    [([0], 1, 0), ([2], 1, 2), ([3], 1, 3), ([1, 137, 0], 3, 0), ([1] * 9, 5, 1)],
)
def test_the_job_ends_with_radiowls_status_and_retries_what_may_resume(tmp_path, statuses, attempts, result):
    pod = yaml.safe_load((Path(__file__).parents[1] / "deploy/kubernetes.yaml").read_text())["spec"]["job"][
        "spec"
    ]
    scripts = {"radiowl": 'echo >> calls; exit $(sed -n "$(wc -l < calls)p" statuses)', "sleep": ""}
    for name, script in scripts.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / name).chmod(0o755)
    (tmp_path / "statuses").write_text("\n".join(map(str, statuses)))
    (job,) = pod["containers"]
    env = {"PATH": f"{tmp_path}:{os.environ['PATH']}"}
    assert (
        subprocess.run(job["command"] + job["args"], cwd=tmp_path, env=env, check=False).returncode == result
    )
    assert len((tmp_path / "calls").read_text()) == attempts
    assert pod["restartPolicy"] == "Never"  # Or Kubernetes would repeat bad input for ever.
