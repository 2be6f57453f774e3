"""Series that drive a model, such as rain. To the model they are parameters whose values change with time."""

from dataclasses import dataclass

import numpy as np

from nenkf_dask.arrays import Array


@dataclass(frozen=True)
class InputSeries:
    """Each row holds from its start until the next one's."""

    starts: Array  # (rows,): a little before the rows' times, so that a time with a rounding error finds its row
    values: Array  # (rows, numbers)
    places: Array  # (numbers,): where they go in a settings vector

    def at(self, times: Array | float) -> Array:
        """Return the values that hold at some times, as (..., numbers)."""
        rows = np.searchsorted(self.starts, times, side="right") - 1
        return self.values[np.maximum(rows, 0)]


def with_inputs(settings: Array, series: InputSeries | None, t: float) -> Array:
    """Return a settings vector with the values that hold at the time t. The one that was given stays as it is."""
    if series is None:
        return settings
    settings = settings.copy()
    settings[series.places] = series.at(t)
    return settings
