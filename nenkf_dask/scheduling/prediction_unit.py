"""The driver of a prediction, which is that of any strategy but for how it begins and ends."""

import time

import numpy as np
from distributed import Future

from nenkf_dask.arrays import Array
from nenkf_dask.scheduling.strategy_unit import StrategyUnit
from nenkf_dask.scheduling.tasks import RunInputs
from nenkf_dask.strategies.interface import Conclusion, Scores

_SAVED_BYTES_PER_SECOND = 2e7  # A checkpoint holds all that the ended runs have handed on, which may be much.


def _record_of_twin(inputs: RunInputs, repeat: int) -> dict[str, Array]:
    system = inputs.system
    data = inputs.data[repeat]
    assert data.truth is not None
    observations = np.exp(data.observations) if system.network.is_logarithmic else data.observations
    return {"truth": data.truth[: system.cycles, : system.model.size], "twin_observations": observations}


class PredictionUnit(StrategyUnit):
    """One repeat of a prediction."""

    all_lost = "Nothing could be predicted."
    _next_pause_time = 0.0

    def _settings_at(self, theta: Array) -> tuple[Array, Array]:
        """The fit has kept θ within its prior, and has NaN where it has no estimate."""
        settings = np.tile(self._settings, (len(theta), 1))
        self.strategy.put_natural(theta, settings)
        is_known = np.asarray(np.isfinite(theta).all(axis=1))
        faults = np.full(len(theta), "This repeat of the fit has no estimate: it was lost, or it ran away.", object)
        faults[is_known] = self.system.noise_faults(settings[is_known])
        return settings, faults

    def _has_usable_run(self, scores: Scores) -> bool:
        return bool(np.isfinite(scores["state.mean"]).any()) and not self.current.failed.all()

    async def _last_values(self, conclusion: Conclusion, inputs: Future) -> dict[str, Array]:
        values = {"reason": np.array("", object)}
        if self.system.has_truth:
            values |= await self.job.pool.call("twin-record", _record_of_twin, inputs, self._repeat)
        return values

    def note_pause(self) -> None:
        if time.monotonic() >= self._next_pause_time:
            super().note_pause()
            saved_bytes = sum(values.nbytes for values in self.current.scores.values())
            self._next_pause_time = time.monotonic() + saved_bytes / _SAVED_BYTES_PER_SECOND
