"""The driver of a prediction, which is that of any strategy but for how it begins and ends."""

import time

import numpy as np
from distributed import Future

from nenkf_dask.arrays import Array
from nenkf_dask.scheduling.packing import SAVED_BYTES_PER_SECOND
from nenkf_dask.scheduling.strategy_unit import StrategyUnit
from nenkf_dask.scheduling.tasks import RunInputs
from nenkf_dask.strategies.interface import Conclusion, Scores


def _record_of_twin(inputs: RunInputs, repeat: int) -> dict[str, Array]:
    system = inputs.system
    data = inputs.data[repeat]
    assert data.truth is not None
    observations = np.exp(data.observations) if system.network.is_logarithmic else data.observations
    return {"truth": data.truth[: system.cycles, : system.model.size], "twin_observations": observations}


class PredictionUnit(StrategyUnit):
    """One repeat of a prediction."""

    all_lost = "Nothing could be predicted."
    inadmissible = "This repeat of the fit has no estimate: it was lost, or it ran away."
    _next_pause_time = 0.0

    def _admissible_values(self, theta: Array) -> Array:
        """The fit has kept θ within its prior, and has NaN where it has no estimate."""
        return np.isfinite(theta)

    def _has_usable_run(self, scores: Scores) -> bool:
        return bool(np.isfinite(scores["state.mean"]).any()) and not self.current.failed.all()

    async def _last_values(self, conclusion: Conclusion, inputs: Future) -> dict[str, Array]:
        values = {"reason": np.array("", object)}
        if self.system.has_truth:
            values |= await self.job.pool.call("twin-record", _record_of_twin, inputs, self._repeat)
        return values

    def note_pause(self) -> None:
        """A checkpoint holds all that the ended runs have handed on, which may be much, and so may have to wait."""
        if time.monotonic() >= self._next_pause_time:
            super().note_pause()
            saved_bytes = sum(values.nbytes for values in self.current.scores.values())
            self._next_pause_time = time.monotonic() + saved_bytes / SAVED_BYTES_PER_SECOND
