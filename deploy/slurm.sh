#!/usr/bin/env bash
# Submit a suite to SLURM: deploy/slurm.sh SUITE -o STORE. Copy it, and set your site's values.
# The driver runs as one small job, and asks for worker jobs as it needs them.
exec radiowl slurm --submit \
    --cores 16 --memory 48GB --minutes 60 --max-jobs 20 "$@"
