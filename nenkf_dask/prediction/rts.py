"""The ensemble Rauch-Tung-Striebel smoother (Rauch, Tung and Striebel 1965; Raanes 2016, Q. J. R. Meteorol. Soc. 142).

The filter keeps each analysis a and each forecast f. A pass backwards in time then gives each member's smoothed state:

    s[k] = a[k] + (s[k + 1] - f[k + 1]) G            G = F⁺ A

The rows of A and F are the members' anomalies in a[k] and in f[k + 1]. So the gain G is the regression of an analysis
on the forecast that was made from it, and the model is not needed again. That regression takes more members than
variables. The time and the memory grow in proportion to the record.

An inflation λ stands for errors that the model lacks. So it is taken as noise of the covariance (λ² - 1) P, which
is added to the analysis and which later observations say nothing about. The analyses here are those before it. Of the
part F G that the forecast explains, each member then keeps 1 / λ of its own smoothed value, and takes sqrt(1 - 1 / λ²)
of another member's anomaly for that noise.
"""

from collections.abc import Iterator

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.filters.interface import mean_and_anomalies
from nenkf_dask.prediction.interface import Record, Smoothed, Smoother, Step

_ROUNDING = 1e-12  # A spread under this share of the values themselves holds only rounding errors.
_THINNEST = 1e-8  # The regression leaves out a direction with less than this share of the largest spread.


def smoothed(analysis: Array, next_forecast: Array, next_smoothed: Array, inflation: float, shift: int) -> Array:
    """Take one step backwards, with ensembles (members, columns). The other member is ``shift`` places away."""
    _, A = mean_and_anomalies(analysis)
    forecast_mean, F = mean_and_anomalies(next_forecast)
    norms = np.linalg.norm(F, axis=0)  # Dividing by these keeps the variables' units out of the regression.
    varies = norms > _ROUNDING * np.linalg.norm(next_forecast, axis=0)
    scaled_gain, *_ = np.linalg.lstsq(F[:, varies] / norms[varies], A, rcond=_THINNEST)
    G = scaled_gain / norms[varies, None]

    explained = F[:, varies] @ G
    later = (next_smoothed - forecast_mean)[:, varies] @ G
    kept = 1 / max(inflation, 1.0)
    return analysis - explained + kept * later + np.sqrt(1 - kept**2) * np.roll(explained, shift, axis=0)


class RauchTungStriebel(Smoother):
    @staticmethod
    def shapes(record: Record) -> dict[str, tuple[int, ...]]:
        ensembles = (record.cycles, record.members, record.columns)
        return {"forecasts": ensembles, "analyses": ensembles, "inflations": (record.cycles,)}

    def add(self, step: Step) -> list[Smoothed]:
        self.memory["forecasts"][step.cycle] = step.forecast
        self.memory["analyses"][step.cycle] = step.analysis
        self.memory["inflations"][step.cycle] = step.inflation
        return []

    def finish(self, members: Array) -> Iterator[Smoothed]:
        record = self.record
        forecasts = self.memory["forecasts"]
        analyses = self.memory["analyses"]
        active = np.delete(np.arange(record.columns), record.masked)
        yield Smoothed(record.cycles - 1, members)
        later = analyses[-1]
        for k in reversed(range(record.cycles - 1)):
            state = analyses[k].copy()
            ensembles = (analyses[k][:, active], forecasts[k + 1][:, active], later[:, active])
            state[:, active] = smoothed(*ensembles, self.memory["inflations"][k], 1 + k % (record.members - 1))
            yield Smoothed(k, state[:, : record.size])
            later = state
