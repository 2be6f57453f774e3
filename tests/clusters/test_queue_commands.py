"""A job that Slurm sends to another cluster. A real federation needs a database, so stand-ins answer as it does."""

import os

from dask_jobqueue.slurm import SLURMJob
from support import complete

from nenkf_dask.clusters import queue_commands

STAND_INS = {
    "sbatch": 'echo "Notice: 3 nodes are down"; echo "Submitted batch job 77 on cluster far"; touch "$0.job"',
    "squeue": 'case "$*" in *--clusters=far*) echo "CLUSTER: far"; [ -e "${0%/*}/sbatch.job" ] && echo 77;; esac; true',
    "scancel": '[ "$*" = "--clusters=far 77" ] && rm "${0%/*}/sbatch.job"',
}


def test_a_job_on_another_cluster_is_seen_and_cancelled(tmp_path, monkeypatch):
    for name, line in STAND_INS.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{line}\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")

    async def follow():
        job = await queue_commands.submit(SLURMJob("tcp://127.0.0.1:1", name="a", cores=1, memory="1GB"))
        assert await queue_commands.ended_slurm_jobs([job]) == []
        await queue_commands.cancel(job)
        assert await queue_commands.ended_slurm_jobs([job]) == [job]

    complete(follow())
