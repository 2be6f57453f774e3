"""A batch queue that cannot be used gives one message and exit code 2, and nothing is written."""

import shlex
import sys

import dask
import pytest
import yaml
from support import ROOT


def test_missing_dask_jobqueue(refused, monkeypatch):
    monkeypatch.setitem(sys.modules, "dask_jobqueue", None)
    assert "pip install dask-jobqueue" in refused("--cluster", "slurm")


@pytest.mark.parametrize(("queue", "command"), [("slurm", "sbatch"), ("pbs", "qsub"), ("sge", "qsub"), ("lsf", "bsub")])
def test_each_queue_up_to_its_first_job(refused, tmp_path, monkeypatch, queue, command):
    """A stand-in for the queue's command shows the script that it was given, and turns it down."""
    folder = tmp_path / "it's here"
    folder.mkdir()
    monkeypatch.setenv("PATH", str(folder))
    assert f"{command}, which is not on the PATH" in refused("--cluster", queue)

    (folder / command).write_text('#!/bin/sh\n/bin/cat "$@" >&2\nexit 1\n')
    (folder / command).chmod(0o755)
    with dask.config.set({f"jobqueue.{queue}.cores": None}):
        assert f"Set jobqueue.{queue}.cores" in refused("--cluster", queue)

    settings = {
        "cores": 4,
        "memory": "4GB",
        "interface": "lo",
        "shared-temp-directory": str(folder),
        "use-stdin": False,
    }
    with dask.config.set({f"jobqueue.{queue}.{name}": value for name, value in settings.items()}):
        secure = refused("--cluster", queue)
        plain = refused("--cluster", queue, "--no-tls")
    words = shlex.split(secure.partition("dask_worker")[2])
    assert words[0].startswith("tls://127.0.0.1:")
    assert words[words.index("--tls-key") + 1].startswith(str(folder))
    assert words[words.index("--nworkers") + 1] == "4"
    assert words[words.index("--nthreads") + 1] == "1"
    limits = [words[i + 1] for i, word in enumerate(words) if word == "--memory-limit"]
    assert limits[-1] == "0"  # The last one counts, and with it Dask never pauses the worker.
    assert "tcp://127.0.0.1:" in plain
    assert "--tls" not in plain


@pytest.mark.parametrize(
    ("queue", "command", "directives"),
    [
        ("slurm", "sbatch", ["#SBATCH --cpus-per-task=8", "#SBATCH --mem=8G", "#SBATCH -t 01:00:00"]),
        ("pbs", "qsub", ["#PBS -l select=1:ncpus=8:mem=7630MB", "#PBS -l walltime=01:00:00"]),
        ("sge", "qsub", ["#$ -pe smp 8", "#$ -l mem_free=1G", "#$ -l h_rt=01:00:00"]),
        ("lsf", "bsub", ["#BSUB -n 8", "#BSUB -W 01:00 ", "span[hosts=1]", "#BSUB -M "]),
    ],
)
def test_each_shipped_section_asks_for_its_cores_memory_and_time(
    refused, tmp_path, monkeypatch, queue, command, directives
):
    """The stand-in refuses on standard error, which dask-jobqueue would throw away for LSF."""
    for folder in ("bin", "nenkf-logs"):
        (tmp_path / folder).mkdir()
    (tmp_path / "bin" / command).write_text('#!/bin/sh\necho No such account. >&2\n/bin/cat "$@" >&2\nexit 1\n')
    (tmp_path / "bin" / command).chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path / "bin"))
    section = yaml.safe_load((ROOT / "deploy/jobqueue.yaml").read_text())["jobqueue"][queue] | {"interface": "lo"}
    with dask.config.set({f"jobqueue.{queue}.{name}": value for name, value in section.items()}):
        message = refused("--cluster", queue, "--no-tls")
    assert "It said: No such account." in message
    assert [directive for directive in directives if directive not in message] == []


def test_a_walltime_without_quotes_is_not_taken_for_minutes(refused, tmp_path, monkeypatch):
    (tmp_path / "sbatch").write_text('#!/bin/sh\n/bin/cat "$@" >&2\nexit 1\n')
    (tmp_path / "sbatch").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    for written, message in (("12:00:00", "Put it in quotes"), ('"12:00:00"', "-t 12:00:00"), ("30", "-t 30")):
        section = yaml.safe_load(f"cores: 1\nmemory: 1GB\ninterface: lo\nwalltime: {written}")
        with dask.config.set({f"jobqueue.slurm.{name}": value for name, value in section.items()}):
            assert message in refused("--cluster", "slurm", "--no-tls")
