"""Put a second table, such as that of the inputs, on the clock of the observations."""

import numpy as np
import pandas as pd

from nenkf_dask.errors import InputError
from nenkf_dask.readers.calendar_time import axes_of_dates
from nenkf_dask.readers.options import ReadOptions
from nenkf_dask.readers.table import ObservationTable
from nenkf_dask.readers.time_units import SECONDS_PER_DAY, YEAR
from nenkf_dask.readers.times import best_fit

_OFF_STEP = 1 / 8  # of a step, which the rounding of written times can explain
_NOTICED_DRIFT = 0.9  # steps
_ONE_ZONE = (
    "Of the observations and the inputs, only one has a time zone, so they may be on different clocks. Give the times "
    "a zone such as -05:00 in both files, or in neither."
)


def start_on_clock_of(observations: ObservationTable, other: ObservationTable, options: ReadOptions) -> float:
    """Return the model time of the other table's first row."""
    if isinstance(observations.written, np.ndarray) and isinstance(other.written, np.ndarray):
        offset = _offset_of_numbers(observations, other)
    else:
        _require_zones_in_both(observations, other, options)
        offset = _offset_of_dates(observations.written, other.written, options)
    steps = offset / options.dt
    if abs(steps - round(steps)) > _OFF_STEP:
        raise InputError(
            f"The first time of the inputs lies {steps:.6g} model steps from that of the observations. Correct it, or "
            "choose a model.dt that divides the interval."
        )
    return float(observations.times[0] + round(steps) * options.dt)


def _offset_beside_local_time(observations: ObservationTable, other: ObservationTable) -> float | None:
    """Return the largest offset from UTC in seconds, if one table's dates have a zone and the other's are local."""
    for zoned, local in ((observations, other), (other, observations)):
        if zoned.utc_offset is not None and local.is_local:
            return zoned.utc_offset
    return None


def _require_zones_in_both(observations: ObservationTable, other: ObservationTable, options: ReadOptions) -> None:
    offset = _offset_beside_local_time(observations, other)
    if offset and options.unit and offset > _OFF_STEP * options.dt * options.unit.mean_seconds:
        raise InputError(_ONE_ZONE)


def doubts_about_zones(observations: ObservationTable, other: ObservationTable, options: ReadOptions) -> list[str]:
    """Warn if local times stand beside times in UTC, and the model's steps are short enough for that to matter."""
    has_short_steps = options.unit is not None and options.dt * options.unit.mean_seconds < SECONDS_PER_DAY
    if has_short_steps and _offset_beside_local_time(observations, other) is not None:
        return [f"{_ONE_ZONE} Until then, both are taken to be in UTC."]
    return []


def doubts_about_drift(observations: ObservationTable, other: ObservationTable, start: float, dt: float) -> list[str]:
    """Warn if the two tables' dates part company in model time. The other's first row lies at the time ``start``."""
    if observations.dates is None or other.dates is None:
        return []
    is_within = (other.dates[0] <= observations.dates) & (observations.dates <= other.dates[-1])
    seconds = [(dates - other.dates[0]) / np.timedelta64(1, "s") for dates in (observations.dates, other.dates)]
    by_other = np.interp(seconds[0], seconds[1], start / dt + other.steps.cumsum())
    drift = abs(by_other - observations.times[0] / dt - observations.steps.cumsum())[is_within].max(initial=0.0)
    if drift < _NOTICED_DRIFT:
        return []
    return [
        f"The same date lies up to {drift:.0f} model steps apart in the observations and in the inputs, because one "
        'counts calendar months or years and the other counts days. Set model.time_unit = "1D", and dt in days.'
    ]


def _offset_of_dates(observed: pd.Index, other: pd.Index, options: ReadOptions) -> float:
    """Both sets of dates are read as one, since the length of a month or a year depends on how they are spaced."""
    try:
        if type(observed) is not type(other):
            raise TypeError
        dates = observed.union(other)
        times = best_fit(axes_of_dates(dates, options.unit or YEAR, options.dt, "the inputs"), options.dt).times
    except TypeError:
        raise InputError(
            f"The observations begin at {observed[0]} and the inputs at {other[0]}, which are not on one clock. "
            "Give both as dates of one calendar, or both as numbers."
        ) from None
    return float(times[dates.get_loc(other[0])] - times[dates.get_loc(observed[0])])


def _offset_of_numbers(observations: ObservationTable, other: ObservationTable) -> float:
    """Numbers may count years or hours, and then their model time begins anew at each table's first row."""
    scales = [np.ptp(table.times) / np.ptp(table.written) for table in (observations, other) if len(table.times) > 1]
    own_scale, other_scale = (scales[0], scales[-1]) if scales else (1.0, 1.0)
    if np.isclose(own_scale, other_scale, rtol=0.01):
        return float((other.written[0] - observations.written[0]) * other_scale)
    return float(other.written[0] * other_scale - observations.written[0] * own_scale)
