"""How much work goes into one task. None of this changes a result.

``--pack N`` puts N grid points, N draws of a posterior, or N inner filters of a nested estimate into a task.
``--pack auto`` chooses from measured times. In both cases a task may carry several repeats.
"""

import math
from dataclasses import dataclass
from typing import Literal

from nenkf_dask.errors import InputError
from nenkf_dask.experiment.planning import sizes
from nenkf_dask.experiment.systems.system import System

Pack = int | Literal["auto"]

# ``auto`` aims at tasks of this length. It is over a hundred times Dask's cost per task, yet little to lose in a kill.
TASK_SECONDS = 2.0
SEGMENT_SECONDS = 3.0  # between two checkpoints of a run
_THREADS_WITH_SHORT_SEGMENTS = 8
_MOST_STRETCHING = 10
SAVED_BYTES_PER_SECOND = 2e7  # Larger ensembles are saved less often, or saving them would take much of the time.

_MOST_REPEATS = 32  # in any task
_MOST_NESTED_REPEATS = 10  # More would gain little, and leave fewer tasks to even out the workers' loads.
_TASK_BYTES = 2**26  # the most memory that the data and the filters of a task should take


@dataclass(frozen=True)
class Overhead:
    """The processor seconds that a task costs beside its arithmetic, from ``make bench-overheads``."""

    central: float  # in the driver and the scheduler, which all the workers share
    worker: float

    @property
    def total(self) -> float:
        return self.central + self.worker


SUBMITTED = Overhead(central=0.009, worker=0.007)  # of a task that is submitted alone, and whose result is fetched
IN_GRAPH = Overhead(central=0.002, worker=0.004)  # of an inner filter or an outer update in the graph of a segment


def parse_pack(pack: object) -> Pack:
    """Check the value that a user gave for ``pack``."""
    if pack == "auto":
        return "auto"
    if isinstance(pack, bool) or not str(pack).isdecimal() or int(str(pack)) < 1:
        raise InputError(f"--pack should be a whole number from 1 up, or auto, not {pack!r}.")
    return int(str(pack))


def shortest_segment(threads: int) -> float:
    """Return the seconds between two checkpoints of a run. They grow with the cluster, to spare its driver."""
    return SEGMENT_SECONDS * min(max(1, threads / _THREADS_WITH_SHORT_SEGMENTS), _MOST_STRETCHING)


def segment_seconds(system: System, filters: int, threads: int) -> float:
    """A task runs a batch of plain filters for this long, before it hands them back for a checkpoint."""
    return max(shortest_segment(threads), filters * sizes.ensemble_bytes(system) / SAVED_BYTES_PER_SECOND)


def filters_at_once(system: System) -> int:
    return system.strategy.budget.runs_per_generation if system.strategy else system.filters


def repeats_per_task(system: System, points: int, repeats: int, pack: Pack, threads: int) -> int:
    """Return the repeats in one task: all of them, unless they are many, too large, or needed to fill the cluster.

    For a grid, ``auto`` takes few, since only the filters of one repeat share their random draws. For a nested
    estimate it takes several, since one outer update serves them all at little more than the cost of one.
    """
    if system.strategy:  # Each repeat has generations of its own.
        return 1
    if pack == "auto" and system.estimator:
        tasks_per_point = math.ceil(threads / points)
        wanted = min(math.ceil(repeats / tasks_per_point), _MOST_NESTED_REPEATS)
    elif pack == "auto":
        wanted = repeats // (16 * threads)
    else:
        # With all repeats together there would be this many tasks. The repeats are split until each thread has one.
        tasks = math.ceil(system.filters / pack) * points if system.estimator else math.ceil(points / pack)
        parts = math.ceil(threads / tasks)
        wanted = math.ceil(repeats / parts)
    bytes_per_repeat = sizes.data_bytes(system) + system.filters * sizes.filter_bytes(system)
    most = max(1, min(wanted, _TASK_BYTES // bytes_per_repeat, _MOST_REPEATS))
    return even_size(repeats, most)


def points_per_task(
    system: System, repeats: int, pack: Pack, run_seconds: float | None, runs_left: int, threads: int
) -> int:
    """Return the most grid points in a task of ``repeats`` repeats. ``run_seconds`` is None until a run was timed."""
    if pack != "auto":
        return pack
    if run_seconds is None:
        return 1
    # Tasks shrink toward the end, so that all workers finish together, but not so far that scheduling dominates.
    shrunk_seconds = max(runs_left * run_seconds / (4 * threads), 10 * SUBMITTED.total)
    task_seconds = min(TASK_SECONDS, shrunk_seconds)
    points_by_time = math.ceil(task_seconds / (run_seconds * repeats))
    points_by_memory = _TASK_BYTES // (repeats * sizes.filter_bytes(system))
    return max(1, min(points_by_time, points_by_memory))


def filters_per_task(filters: int, pack: Pack, window_seconds: float | None, units: int, threads: int) -> int:
    """Return the inner filters in one task of a nested estimate.

    One outer cycle of all the filters takes ``window_seconds`` on one core, which is None until it was timed. The
    cluster is shared among ``units`` work units like this one. ``auto`` splits the filters into the number of groups
    that makes an outer cycle shortest.
    """
    if pack != "auto":
        return min(pack, filters)

    def outer_cycle_seconds(groups: int) -> float:
        arithmetic = (window_seconds or 1.0) / groups
        if groups == 1:  # One task then runs a whole segment, and there is no graph to schedule.
            return arithmetic
        return arithmetic + (groups + 3) * IN_GRAPH.total * units

    most_groups = max(1, min(filters, threads // units))
    best_groups = min(range(1, most_groups + 1), key=outer_cycle_seconds)
    return math.ceil(filters / best_groups)


def even_size(count: int, most: int) -> int:
    """Return the size that splits ``count`` things most evenly into the fewest parts of at most ``most``."""
    parts = math.ceil(count / most)
    return math.ceil(count / parts)
