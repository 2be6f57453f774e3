"""Ask a batch queue what has become of its jobs, and why it has not started them. Slurm and PBS can be asked."""

import re
from contextlib import suppress
from dataclasses import dataclass

from nenkf_dask.clusters.queue_commands import QueuedJob, run_command, without_filters

# These of Slurm's reasons say that one job asks for more than is allowed, so that waiting does not help.
_SLURM_NEVER = re.compile(
    r"PartitionTimeLimit|PartitionConfig|BadConstraints|DependencyNeverSatisfied|(Account|QOS)NotAllowed"
    r"|(Assoc|QOS)?Max\w+Per(Job|Node)\w*|QOSMin\w+"
)


@dataclass(frozen=True)
class JobState:
    """This is what a queue says of one job."""

    has_ended: bool = False
    reason: str = ""  # why it has not started, in the queue's words
    can_never_start: bool = False


async def job_states(queue: str, jobs: list[QueuedJob]) -> dict[QueuedJob, JobState]:
    """Return the states of the jobs. Those that the queue gives no answer about are left out."""
    ask = {"slurm": _ask_slurm, "pbs": _ask_pbs}.get(queue)
    states: dict[QueuedJob, JobState] = {}
    if ask:
        for flags in {job.cluster_flags for job in jobs}:
            with suppress(OSError):
                states |= await ask([job for job in jobs if job.cluster_flags == flags])
    return states


async def _ask_slurm(jobs: list[QueuedJob]) -> dict[QueuedJob, JobState]:
    """Ask squeue about some jobs that are all on one cluster."""
    ids = ",".join(job.id for job in jobs)
    query = ["squeue", "--all", "--noheader", "--format=%A|%P|%r", f"--jobs={ids}", *jobs[0].cluster_flags]
    done = await run_command([*without_filters(), *query])
    # squeue also fails when asked about a job that it has forgotten, and that is an answer.
    if done.returncode and "Invalid job id" not in done.stderr:
        return {}
    listed = {}
    for job_id, partitions, reason in re.findall(r"^(\d+)\|(.*?)\|(.*)$", done.stdout, re.MULTILINE):
        # With several partitions the reason is that of only one, and another may still take the job.
        is_final = "," not in partitions and _SLURM_NEVER.fullmatch(reason) is not None
        listed[job_id] = JobState(reason="" if reason == "None" else reason, can_never_start=is_final)
    return {job: listed.get(job.id, JobState(has_ended=True)) for job in jobs}


async def _ask_pbs(jobs: list[QueuedJob]) -> dict[QueuedJob, JobState]:
    """Ask qstat about some jobs. It may spell the server's name in an id otherwise than qsub did."""
    done = await run_command(["qstat", "-f", *(job.id for job in jobs)])
    by_number = {}
    for line in done.stderr.splitlines():
        found = re.search(r"\d+", line)
        if found and ("Unknown Job Id" in line or "Job has finished" in line):
            by_number[found[0]] = JobState(has_ended=True)
    unwrapped = done.stdout.replace("\n\t", "")  # A long value goes on in the next line, after a tab.
    for number, lines in re.findall(r"^Job Id: (\d+).*\n((?: .*\n?)*)", unwrapped, re.MULTILINE):
        attributes = dict(re.findall(r"(\S+) = (.*)", lines))
        state = attributes.get("job_state")
        reason = attributes.get("comment", "").strip() if state in ("Q", "H", "W") else ""
        by_number[number] = JobState(
            has_ended=state in ("C", "F"), reason=reason, can_never_start=reason.startswith("Can Never Run")
        )
    numbers = {job: job.id.partition(".")[0] for job in jobs}
    return {job: by_number[number] for job, number in numbers.items() if number in by_number}
