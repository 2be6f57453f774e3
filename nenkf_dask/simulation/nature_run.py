"""Compute the truth of a twin experiment."""

from dataclasses import dataclass

import numpy as np

from nenkf_dask import streams
from nenkf_dask.arrays import Array, ArrayRecord
from nenkf_dask.compiled.layout import aligned_zeros, padded
from nenkf_dask.experiment.systems.nature import Nature, NatureError
from nenkf_dask.filters.divergence import blown_up_variables
from nenkf_dask.filters.status import FAILED
from nenkf_dask.simulation.forecasters import forecaster_of
from nenkf_dask.simulation.program_forecast import program_of
from nenkf_dask.simulation.state import Group
from nenkf_dask.streams import Purpose


class NatureDivergedError(NatureError):
    """The truth has blown up."""


@dataclass(frozen=True)
class NatureState(ArrayRecord):
    """All that a nature run needs in order to go on elsewhere."""

    cycle: Array  # (): the next one
    state: Array  # (variables + size,), with the noise last
    folders: Array  # (1,): what a program has left in its folder


class NatureRun:
    """One repeat's truth, from its spin-up or from a ``saved`` state. The spin-up is part of the first cycle."""

    def __init__(self, nature: Nature, repeat: int, saved: NatureState | None = None) -> None:
        self._nature = nature
        self._group = _one_member(nature, 0 if nature.shared else repeat)
        self._forecaster = forecaster_of(nature, nature.settings.values[None])
        self.cycle = 0
        if saved:
            self.cycle = int(saved.cycle)
            self._group.ensembles[0] = saved.state[:, None]
            self._group.folders[...] = saved.folders

    def advance(self, length: int) -> Array:
        """Return the true state at each of the next ``length`` observation times, as (length, kept variables)."""
        cycles = self.cycle + np.arange(length)
        steps, times = self._nature.schedule(cycles)
        truth = np.zeros((length, self._nature.kept))
        self._forecaster.free_run(self._group, self.cycle, steps, times, truth)
        if self._group.status[0] == FAILED:
            raise NatureError(f"The nature run failed: {self._group.reason[0]}")
        _require_finite(truth, cycles)
        self.cycle += length
        referee = self._forecaster.referee
        if length and self.cycle == self._nature.cycles and referee and referee.compares:
            model = self._nature.model
            x, forcing = np.hsplit(self._group.ensembles[:, :, 0], [model.variables])
            referee.check(x, forcing, self._group.settings[0], float(model.step_times(1, times[-1])[0]))
        return truth

    @property
    def seconds_of_comparing(self) -> float:
        return self._forecaster.referee.seconds if self._forecaster.referee else 0.0

    def saved(self) -> NatureState:
        if program := program_of(self._forecaster):
            program.archive_folders()
        return NatureState(np.array(self.cycle), self._group.ensembles[0, :, 0].copy(), self._group.folders.copy())


def run_nature(nature: Nature, repeat: int) -> Array:
    """Return the true state at each observation time, as (cycles, kept variables)."""
    return NatureRun(nature, repeat).advance(nature.cycles)


def _one_member(nature: Nature, repeat: int) -> Group:
    """Return the truth at the start of its spin-up, as a group of one filter with one member."""
    model = nature.model
    draws = streams.generator(nature.seed, repeat, Purpose.TRUTH_START).standard_normal(model.variables)
    ensembles = aligned_zeros(1, model.variables + model.size, padded(1))
    ensembles[0, : model.variables] = (nature.start.mean + nature.start.std * draws)[:, None]
    key = streams.key(nature.seed, repeat, Purpose.TRUTH_NOISE)
    return Group.of_one(key, nature.settings.values, ensembles)


def _require_finite(truth: Array, cycles: Array) -> None:
    broken = np.flatnonzero(~np.isfinite(truth).all(axis=1))
    if len(broken):
        row = broken[0]
        when = f"at cycle {cycles[row]}" if cycles[row] else "during its spin-up"
        raise NatureDivergedError(
            f"The nature run blew up {when}, in {blown_up_variables(truth[row, None])}. "
            "Give its model a smaller dt or less noise."
        )
