"""PBS, and a Slurm of several clusters. Neither can be started here, so stand-ins answer as they do."""

import os

import dask
import pytest
from dask_jobqueue.pbs import PBSJob
from dask_jobqueue.slurm import SLURMJob
from support import SWEEPS, complete, nenkf_here

from nenkf_dask.clusters import autoscaler, queue_commands
from nenkf_dask.clusters.queue_states import JobState, job_states

STAND_INS = {
    "sbatch": 'echo "Notice: 3 nodes are down"; echo "Submitted batch job 77 on cluster far"; touch "${0%/*}/job"',
    "squeue": 'case "$*" in *--clusters=far*) echo "CLUSTER: far"; [ -e "${0%/*}/job" ] && echo "77|a|None";; esac; :',
    "scancel": '[ "$*" = "--clusters=far 77" ] && rm "${0%/*}/job"',
}


@pytest.fixture
def install(tmp_path, monkeypatch):
    def install(**commands):
        for name, line in commands.items():
            (tmp_path / name).write_text(f"#!/bin/sh\n{line}\n")
            (tmp_path / name).chmod(0o755)

    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    return install


def test_a_job_on_another_cluster_is_seen_and_cancelled(install):
    install(**STAND_INS)

    async def follow():
        job = await queue_commands.submit(SLURMJob("tcp://127.0.0.1:1", name="a", cores=1, memory="1GB"))
        assert await job_states("slurm", [job]) == {job: JobState()}
        await queue_commands.cancel(job)
        assert await job_states("slurm", [job]) == {job: JobState(has_ended=True)}

    complete(follow())


def test_a_limit_of_one_of_several_partitions_is_not_final(install):
    install(squeue='echo "1|short,long|PartitionTimeLimit"; echo "2|a|QOSMaxCpuPerJobLimit"; echo "3|a|QOSGrpCpuLimit"')
    states = complete(job_states("slurm", [queue_commands.QueuedJob(number, "scancel", ()) for number in "123"]))
    assert [state.can_never_start for state in states.values()] == [False, True, False]


def test_an_id_of_pbs_keeps_its_server(install, tmp_path):
    install(qsub="echo 41.pbs-2.site", qdel='echo "$@" > "$0.said"')
    job = complete(queue_commands.submit(PBSJob("tcp://127.0.0.1:1", name="a", cores=1, memory="1GB")))
    complete(queue_commands.cancel(job))
    assert (tmp_path / "qdel.said").read_text() == "41.pbs-2.site\n"


QSTAT = r"""
printf 'Job Id: 1.far.site\n    job_state = Q\n    comment = Not Running: Queue not st\n\tarted.\n    etime = 0\n\n'
printf 'Job Id: 2.far\n    job_state = R\n    comment = Job run at noon\n\nJob Id: 3.far\n    job_state = C\n\n'
echo 'qstat: Unknown Job Id 4.far' >&2
echo 'qstat: 5.far Job has finished, use -x or -H to obtain historical job information' >&2
echo 'qstat: cannot connect to server 6.far' >&2
exit 153
"""


def test_what_pbs_says_of_its_jobs(install):
    install(qstat=QSTAT)
    states = complete(job_states("pbs", [queue_commands.QueuedJob(f"{n}.far", "qdel", ()) for n in range(1, 7)]))
    ended = JobState(has_ended=True)
    assert list(states.values()) == [JobState(reason="Not Running: Queue not started."), JobState(), *[ended] * 3]


def test_a_job_that_pbs_can_never_run_ends_the_run(install, tmp_path, monkeypatch):
    comment = "Can Never Run: Insufficient amount of resource: ncpus"
    install(qsub="echo 1.far", qdel=":", qstat=rf"printf 'Job Id: 1.far\n    job_state = Q\n    comment = {comment}\n'")
    monkeypatch.setattr(autoscaler, "_NEVER_SECONDS", 0.0)
    with dask.config.set({"jobqueue.pbs.cores": 1, "jobqueue.pbs.memory": "1GB", "jobqueue.pbs.interface": "lo"}):
        flags = "--cluster", "pbs", "--no-tls", "--dashboard-port", 0
        done = nenkf_here("run", SWEEPS / "case1-grid.toml", "--out", tmp_path / "out.zarr", *flags)
    assert done.returncode == 1
    assert f"can never start worker job 1.far: {comment}" in done.stderr
