"""Submit and cancel a batch queue's jobs. dask-jobqueue writes their scripts.

Its own commands would not do: they throw away what LSF says of a refusal, and they lose track of a job that Slurm has
sent to another cluster.
"""

import asyncio
import os
import re
import shlex
import subprocess
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from nenkf_dask import janitor
from nenkf_dask.errors import InputError

# A user's defaults for these commands, such as SQUEUE_PARTITION or SCANCEL_STATE, would hide our jobs from them.
_FILTERING_VARIABLES = ("SQUEUE_", "SCANCEL_")
_CANCEL_ATTEMPTS = 3
# An id of PBS ends in the name of the job's server. Its commands would send a bare number to the default server.
_PBS_ID = r"(?P<job_id>\d+(\.\S+)?)"


class RefusalError(InputError):
    """The queue did not take a job."""


@dataclass(frozen=True)
class QueuedJob:
    id: str
    cancel_program: str
    cluster_flags: tuple[str, ...]  # that make Slurm's commands ask the cluster that has the job

    @property
    def cancel_command(self) -> list[str]:
        """The command needs no environment of its own, so that the janitor can run it too."""
        return [*without_filters(), *shlex.split(self.cancel_program), *self.cluster_flags, self.id]


def without_filters() -> list[str]:
    """Return the words that run a command without the user's filters."""
    names = [name for name in os.environ if name.startswith(_FILTERING_VARIABLES)]
    return ["env", *(word for name in names for word in ("-u", name))] if names else []


async def run_command(command: list[str], text: str = "") -> subprocess.CompletedProcess[str]:
    """Run a command in a session of its own, since a Ctrl-C that cut a submission short would lose the job's id."""
    options: dict[str, Any] = {"capture_output": True, "text": True, "errors": "replace", "start_new_session": True}
    return await asyncio.to_thread(subprocess.run, command, input=text, check=False, **options)


async def submit(job: Any) -> QueuedJob:
    """Submit one of dask-jobqueue's jobs. It is cancelled when this process ends, even if it is killed."""
    command = shlex.split(job.submit_command)
    refusal = f"{job.submit_command} refused a worker job. Check jobqueue.yaml. It said:"
    try:
        if getattr(job, "use_stdin", False):
            done = await run_command(command, job.job_script())
        else:
            with job.job_file() as file:
                done = await run_command([*command, file])
    except OSError as error:
        raise RefusalError(f"{refusal} {error}") from None
    # A site may print a notice with numbers in it before the queue's own line.
    lines = done.stdout.splitlines()
    found = re.search(r"(?:Submitted batch job |Job <|Your job )(?P<job_id>\d+)", done.stdout)
    id_pattern = _PBS_ID if job.config_name == "pbs" else job.job_id_regexp
    found = found or re.search(id_pattern, lines[-1] if lines else "")
    if done.returncode or found is None:
        said = " ".join(f"{done.stderr} {done.stdout}".split()) or f"exit status {done.returncode}"
        raise RefusalError(f"{refusal} {said}")
    cluster = re.search(r"Submitted batch job \d+ on cluster (\S+)", done.stdout)
    queued = QueuedJob(found["job_id"], job.cancel_command, (f"--clusters={cluster[1]}",) if cluster else ())
    janitor.at_death(janitor.run_command, queued.cancel_command)
    return queued


async def cancel(job: QueuedJob) -> None:
    """Cancel a job, if it is still there. If a busy queue does not answer, the janitor tries once more at our end."""
    with suppress(OSError):
        for _ in range(_CANCEL_ATTEMPTS):
            if (await run_command(job.cancel_command)).returncode == 0:
                janitor.forget(janitor.run_command, job.cancel_command)
                return
