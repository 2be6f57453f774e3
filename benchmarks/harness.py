"""What the benchmarks share: the paper's experiments, timing by turns, whole commands, and Markdown tables."""

import itertools
import logging
import os
import platform
import re
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import psutil
from distributed import Client

from nenkf_dask import Experiment
from nenkf_dask.clusters.connection import connect
from nenkf_dask.clusters.options import ClusterOptions
from nenkf_dask.experiment.planning.plan import Plan
from nenkf_dask.experiment.planning.trial import checked_plan
from nenkf_dask.simulation.batch import Batch
from nenkf_dask.simulation.nature_run import run_nature
from nenkf_dask.simulation.repeat_data import RepeatData

SWEEPS = Path(__file__).parent.parent / "sweeps"
NENKF = [sys.executable, "-m", "nenkf_dask"]

Clock = Callable[[], float]


def plan_of(preset: str, settings: Mapping[str, Any] | None = None) -> Plan:
    """A preset under some settings."""
    return checked_plan(Experiment.load(SWEEPS / f"{preset}.toml", settings))


def batch_maker(plan: Plan, filters: int | None = None) -> tuple[Callable[[], Batch], RepeatData]:
    """A function that makes a fresh batch of all the plan's points, or of ``filters`` copies of its first."""
    variant = plan.variants[0]
    data = RepeatData.twin(variant.system, variant.nature, run_nature(variant.nature, 0), 0)
    points = plan.points_of(variant) if filters is None else np.zeros(filters, int)
    return lambda: Batch(variant.system, {0: data}, plan.settings_at(variant, points)), data


def cycle_timer(plan: Plan, filters: int | None = None, clock: Clock = time.perf_counter) -> Callable[[], float]:
    """A function that measures the seconds of one filter cycle in such a batch."""
    make, _ = batch_maker(plan, filters)

    def measure() -> float:
        batch = make()
        seconds = timed(lambda: batch.advance(0, batch.system.cycles), clock)
        return seconds / (batch.system.cycles * batch.states.status.size)

    return measure


def timed(work: Callable[[], object], clock: Clock = time.perf_counter) -> float:
    """Seconds."""
    started = clock()
    work()
    return clock() - started


def averaged(measure: Callable[[], float], seconds: float) -> Callable[[], float]:
    """The mean of a quick measurement over so long, so that it meets as much of the machine's noise as a slow one."""

    def mean() -> float:
        end, found = time.perf_counter() + seconds, [measure()]
        while time.perf_counter() < end:
            found.append(measure())
        return statistics.mean(found)

    return mean


def medians(contenders: Mapping[Any, Callable[[], float]], rounds: int) -> dict[Any, float]:
    """The contenders take turns, so that a drift in the machine's speed leaves their ratios alone."""
    results = [[measure() for measure in contenders.values()] for _ in range(rounds)]
    return dict(zip(contenders, map(statistics.median, zip(*results, strict=True)), strict=True))


class Command(NamedTuple):
    """What a whole ``nenkf run`` took."""

    seconds: float
    driver_bytes: int  # at its peak; the embedded scheduler is in this process
    worker_bytes: int
    files: int


def run_command(preset: str, *options: object) -> Command:
    """``nenkf run`` into a fresh store."""
    with tempfile.TemporaryDirectory() as folder:
        arguments = [*NENKF, "run", SWEEPS / f"{preset}.toml", "--out", f"{folder}/out.zarr", *options]
        started, peaks = time.perf_counter(), {}
        process = psutil.Popen(list(map(str, arguments)), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        watched, parents = 0.0, set()
        while process.poll() is None:
            time.sleep(0.02)
            if time.perf_counter() - watched > 0.5:
                watched = time.perf_counter()
                with suppress(psutil.Error):
                    for own in (process, *process.children(recursive=True)):
                        peaks[own.pid] = max(peaks.get(own.pid, 0), own.memory_info().rss)
                        parents.add(own.ppid())
        seconds = time.perf_counter() - started
        if process.returncode:
            raise SystemExit(f"{arguments} ended with exit code {process.returncode}")
        worker = max(size for pid, size in peaks.items() if pid not in parents)  # not the one that they are forked from
        return Command(seconds, peaks[process.pid], worker, len(list(Path(folder).rglob("*"))))


@contextmanager
def cluster(workers: int) -> Iterator[Client]:
    """The embedded cluster."""
    logging.getLogger("distributed").setLevel(logging.ERROR)
    with connect(ClusterOptions(workers=workers)) as client:
        client.wait_for_workers(workers)
        yield client


def table(title: str, header: Iterable[str], rows: Iterable[Iterable[object]]) -> None:
    """Print a Markdown table, each row as soon as it is there."""
    header = list(header)
    print(f"\n{title}\n")
    for row in itertools.chain([header, ["---"] * len(header)], rows):
        print("|", " | ".join(figure(cell) if isinstance(cell, float) else str(cell) for cell in row), "|", flush=True)


def figure(value: float) -> str:
    """Three digits."""
    return f"{float(f'{value:.3g}'):,g}"


def describe_machine() -> None:
    """Print the processor, its cores and the version of Python."""
    names = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text()) if sys.platform == "linux" else []
    print(f"{names[0] if names else platform.processor()}, {os.cpu_count()} cores, Python {platform.python_version()}")


def main(parts: Iterable[Callable[[], None]]) -> None:
    """Run the parts that the command line names, or all."""
    describe_machine()
    for part in parts:
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
