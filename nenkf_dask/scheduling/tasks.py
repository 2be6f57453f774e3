"""The functions that workers run before any filter: nature runs, and the observations that are made of them."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.experiment.data.measurements import Measurements
from nenkf_dask.experiment.systems.nature import Nature, NatureError
from nenkf_dask.experiment.systems.system import System
from nenkf_dask.filters.status import DIVERGED, FAILED, RUNNING
from nenkf_dask.simulation.nature_run import NatureDivergedError, NatureRun, NatureState
from nenkf_dask.simulation.repeat_data import RepeatData
from nenkf_dask.simulation.stretches import stretches
from nenkf_dask.store.status import Status

# What the store says of a run, given its filter's status at the end.
OUTCOMES = {RUNNING: Status.DONE, DIVERGED: Status.DIVERGED, FAILED: Status.FAILED}


@dataclass(frozen=True)
class RunInputs:
    """A system with the data of some repeats. It is made once, and stays on the workers that need it."""

    system: System
    data: dict[int, RepeatData]  # by repeat


@dataclass(frozen=True)
class Truth:
    """What one task has computed of a nature run. For a short run, that is all of it."""

    states: Array | None = None  # (cycles, kept variables), or None if the run has failed
    failure: str = ""
    unfinished: NatureState | None = None  # from which the run goes on, if it has not ended
    has_blown_up: bool = False  # The failure is a divergence, and no worker's fault.


@dataclass(frozen=True)
class NatureReport:
    """What the driver learns of a nature run."""

    digest: str = ""
    failure: str = ""
    has_ended: bool = True


def load_kernels() -> None:
    """Start numba, which takes a second or two, while the worker would otherwise wait for the first nature run."""
    from nenkf_dask.simulation.fast_paths import start_numba

    start_numba()


def nature_run(nature: Nature, repeat: int, saved: NatureState | None, seconds: float) -> Truth:
    """Run a truth for about ``seconds``, from its start or from a ``saved`` state."""
    try:
        run = NatureRun(nature, repeat, saved)
        pieces = [run.advance(0)]  # This loads the kernel, before the clock starts.
        pieces += [run.advance(len(stretch)) for stretch in stretches(range(run.cycle, nature.cycles), seconds)]
    except NatureError as error:
        return Truth(failure=error.failure, has_blown_up=isinstance(error, NatureDivergedError))
    return Truth(np.concatenate(pieces), unfinished=run.saved() if run.cycle < nature.cycles else None)


def report_natures(*truths: Truth) -> list[NatureReport]:
    """Tell the driver about nature runs without sending them."""
    reports = []
    for truth in truths:
        digest = "" if truth.states is None else hashlib.sha256(truth.states.data).hexdigest()
        reports.append(NatureReport(digest, truth.failure, has_ended=truth.unfinished is None))
    return reports


def twin_inputs(system: System, nature: Nature, repeats: Sequence[int], *truths: Truth) -> RunInputs:
    """Observe each repeat's truth. A repeat whose nature run failed is left out."""
    data = {}
    for repeat, truth in zip(repeats, truths, strict=True):
        if truth.states is not None:
            data[repeat] = RepeatData.twin(system, nature, truth.states, repeat)
    return RunInputs(system, data)


def measured_inputs(system: System, repeats: Sequence[int], measurements: Measurements) -> RunInputs:
    """A user's observations are the same for all repeats."""
    return RunInputs(system, dict.fromkeys(repeats, RepeatData.measured(system, measurements)))
