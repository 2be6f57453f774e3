"""The ``[output]`` table: what NumPy makes of the ensembles that the kernels hand over."""

import numpy as np

from nenkf_dask.experiment import streams
from nenkf_dask.experiment.course import Course
from nenkf_dask.experiment.system import System
from nenkf_dask.experiment.tables import Table
from nenkf_dask.filters import verification
from nenkf_dask.kernels.arrays import Array
from nenkf_dask.models.settings import AMPLITUDE


@np.errstate(all="ignore")  # a filter that has blown up is not scored
def verify(
    system: System,
    repeat: int,
    course: Course,
    settings: Array,
    first: int,
    forecasts: Array,
    analyses: Array,
    out: Table,
) -> None:
    """Fill ``out``'s trajectory and add to its crps and ranks, from (filters, cycles, size, width) ensembles.

    The analysis is verified against the truth or, with no truth, the forecast against the observations.
    """
    size, members, trajectory = system.model.size, analyses[..., : system.members], out["trajectory"]
    if trajectory.size:
        trajectory[:, :, 0], trajectory[:, :, 1] = members.mean(axis=-1), members.std(axis=-1, ddof=1)
    cycles = range(max(first, system.spinup), first + members.shape[1])
    if not cycles or system.outputs == {"trajectory"}:
        return
    if len(course.truth):
        members, target = members[:, cycles.start - first :], course.truth[cycles, :size]
    else:  # each member is observed with an error of its own, as the real state was
        count, target = len(system.observed), course.observations[cycles]
        generators = (streams.generator(system.seed, repeat, streams.RANKS, index) for index in cycles)
        draws = np.array([generator.standard_normal((count, system.members)) for generator in generators])
        errors = settings[:, None, AMPLITUDE + size : AMPLITUDE + size + count, None] * draws
        members = forecasts[:, cycles.start - first :, system.observed, : system.members] + errors
    for f, own in enumerate(members):
        own = np.ascontiguousarray(own)
        if "crps" in system.outputs:  # summed cycle by cycle, so that the bits do not depend on the pieces
            terms = np.stack([np.nansum(verification.crps(own, target), axis=1), (~np.isnan(target)).sum(axis=1)], 1)
            out["crps"][f] = np.vstack([out["crps"][f], terms]).cumsum(axis=0)[-1]
        if "rank_histogram" in system.outputs:
            out["ranks"][f] += verification.rank_counts(own, target)


def trajectories(traced: Array, course: Course, first: int) -> Table:
    """The stored trajectories, from (runs, cycles, 2, size) means and spreads that begin at cycle ``first``."""
    runs, cycles, _, size = traced.shape
    if not cycles:
        return {}
    values = {"analysis_mean": traced[:, :, 0], "analysis_spread": traced[:, :, 1]}
    if len(course.truth):
        values["truth"] = np.tile(course.truth[first : first + cycles, :size], (runs, 1, 1))
    return values
