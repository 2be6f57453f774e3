"""The work unit for grid points without an estimate."""

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.scheduling.filter_runs import FilterRuns, Runs
from nenkf_dask.scheduling.filter_tasks import Advance
from nenkf_dask.scheduling.remote_inputs import RemoteInputs
from nenkf_dask.scheduling.work_unit import Job
from nenkf_dask.simulation.scoring import TRAJECTORIES
from nenkf_dask.store.results import Results


class GridPoints(FilterRuns):
    """Some points of one variant. The mask ``wanted`` (repeats, points) is true for the runs that are to be done.

    A run's key is its number in the store.
    """

    task_name = "grid-point"

    def __init__(self, job: Job, remote_inputs: RemoteInputs, points: Array, repeats: Array, wanted: Array) -> None:
        repeat_indices, rows = np.nonzero(wanted)
        own_repeats = repeats[repeat_indices]
        runs = Runs(job.tracker.run_numbers(points[rows], own_repeats), rows, own_repeats, np.zeros_like(rows))
        settings = job.tracker.plan.settings_at(remote_inputs.variant, points)
        super().__init__(job, remote_inputs, settings, runs, job.paused_points)

    def record(self, advance: Advance) -> None:
        """Queue the results for the store, with the checkpoints of runs that go on."""
        starts = dict.fromkeys(TRAJECTORIES, advance.cycles.start)
        checkpoints = {key: self.paused[key].checkpoint() for key in advance.keys.tolist()} if advance.states else {}
        results = Results(advance.keys, advance.values, starts, checkpoints)
        self.job.tracker.record(results, len(advance.keys) * len(advance.cycles))

    def fail(self, keys: Array, reason: str) -> None:
        self.job.tracker.fail(keys, reason, self.system.cycles)

    def forget(self, key: int) -> None:
        if key in self.paused:
            self.job.tracker.credit(-self.paused.pop(key).cycle)
