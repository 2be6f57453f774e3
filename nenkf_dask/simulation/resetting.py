"""``state.reset``: variables that start from 0 after each observation time, and so hold what has accumulated since."""

from typing import TYPE_CHECKING

from nenkf_dask.arrays import Array
from nenkf_dask.models.interface import BoundModel
from nenkf_dask.simulation.forecast import Forecaster
from nenkf_dask.simulation.state import Group

if TYPE_CHECKING:
    from nenkf_dask.compiled.models.referee import Referee


class ResettingForecaster:
    """A :class:`Forecaster` that sets some variables to 0, and leaves the forecast to another."""

    def __init__(self, forecaster: Forecaster, variables: tuple[int, ...]) -> None:
        self.inner = forecaster
        self._variables = list(variables)

    @property
    def referee(self) -> "Referee | None":
        return self.inner.referee

    def prepare(self, group: Group, is_first_cycle: bool) -> None:
        self.inner.prepare(group, is_first_cycle)

    def forecast(self, group: Group, cycle: int, steps: int, end_time: float) -> None:
        if cycle > 0:  # No observation time comes before the first cycle.
            for f in group.running:
                group.ensembles[f, self._variables] = 0.0
        self.inner.forecast(group, cycle, steps, end_time)

    def free_run(self, group: Group, first_cycle: int, steps: Array, times: Array, out: Array) -> None:
        """What a truth starts with, or accumulates during its spin-up, belongs to no observation and is dropped."""
        for k, cycle in enumerate(range(first_cycle, first_cycle + len(steps))):
            if cycle > 0:
                group.ensembles[0, self._variables] = 0.0
            self.inner.free_run(group, cycle, steps[k : k + 1], times[k : k + 1], out[k : k + 1])
            if cycle == 0:
                out[k, self._variables] = 0.0


def with_resets(forecaster: Forecaster, model: BoundModel) -> Forecaster:
    return ResettingForecaster(forecaster, model.reset) if model.reset else forecaster
