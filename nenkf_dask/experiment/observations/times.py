"""From dates to model time, and from model time to whole model steps."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from nenkf_dask.errors import InputError
from nenkf_dask.experiment.observations.cells import Cells

_SECONDS = {
    "ms|milliseconds?": 1e-3,
    "s|secs?|seconds?": 1,
    "mins?|minutes?": 60,
    "h|hrs?|hours?": 3600,
    "d|days?": 86400,
    "w|weeks?": 7 * 86400,
}
_MONTHS = {"(?-i:M|MS|ME)|mo|months?": 1, "q|quarters?": 3, "y|ys|ye|yrs?|years?": 12}


@dataclass(frozen=True)
class TimeUnit:
    """One unit of model time: a fixed length, or else a number of calendar months."""

    seconds: float = 0.0
    months: float = 0.0


def parse_time_unit(text: str) -> TimeUnit:
    match = re.fullmatch(r"(\d+\.?\d*|\.\d+)? *([a-zA-Z]+)", text.strip())
    if match and (count := float(match[1] or 1)) > 0:
        for pattern, months in _MONTHS.items():
            if re.fullmatch(pattern, match[2], re.IGNORECASE):
                return TimeUnit(months=count * months)
        for pattern, seconds in _SECONDS.items():
            if re.fullmatch(pattern, match[2], re.IGNORECASE):
                return TimeUnit(seconds=count * seconds)
    raise InputError(
        f"model.time_unit = {text!r} is not a length of time. "
        'Write a number and a unit, such as "30s", "10min", "6h", "7D", "1 month" or "1 year".'
    )


def model_times(dates: pd.Index, time_unit: str | None, origin: str) -> np.ndarray:
    """Time units since the earliest date."""
    if time_unit is None:
        raise InputError(
            f"{origin} gives its times as dates. Set model.time_unit to the length of one unit of model time, "
            'such as "6h", "7D", "1 month" or "1 year".'
        )
    unit = parse_time_unit(time_unit)
    if unit.seconds:
        if isinstance(dates, pd.DatetimeIndex):
            dates = dates.as_unit("us")  # nanoseconds span only 292 years
        elapsed = (dates.to_numpy() - dates.to_numpy().min()).astype("timedelta64[us]")
        return elapsed / np.timedelta64(1, "s") / unit.seconds
    if isinstance(dates, pd.TimedeltaIndex):
        raise InputError(f'{origin} gives durations, so model.time_unit needs a fixed length, such as "30D".')
    months = np.asarray(dates.year * 12 + dates.month, dtype=np.float64)
    days = np.asarray(dates.day - 1 + dates.hour / 24 + dates.minute / 1440 + dates.second / 86400)
    # The starts, the middles and the ends of months each vary by up to three days, and are whole months apart.
    if np.ptp(days) > 3.5 or len(np.unique(months)) < dates.nunique():
        months = months + days / np.asarray(dates.days_in_month)
    return (months - months.min()) / unit.months


def count_steps(cells: Cells, times: np.ndarray, order: np.ndarray, dt: float, time_unit: str | None) -> np.ndarray:
    """Model steps between the times, taken in `order`. `time_unit` is None for times that are written as numbers."""
    with np.errstate(over="ignore", invalid="ignore"):
        exact = np.diff(times[order]) / dt
        steps = np.rint(exact)
        fits = (np.abs(exact - steps) <= _tolerance(times, dt, steps, typed=time_unit is None)) & (steps < 2**53)
    for index in np.flatnonzero(~fits | (steps == 0)).tolist():
        before, row = order[index], order[index + 1]
        start = f"{cells.at(row)}: the time {_shown(cells, row)}"
        if exact[index] == 0:
            raise InputError(f"{start} is also in {cells.row(before)}. Keep one row per time, a column per series.")
        unit = f" and model.time_unit = {time_unit!r}" if time_unit else ""
        raise InputError(
            f"{start} falls between model steps: it is {exact[index]:.6g} steps after {_shown(cells, before)} "
            f"({cells.row(before)}), with model.dt = {dt:g}{unit}. Correct the time, or choose a model.dt that "
            "divides every interval."
        )
    return np.concatenate([[0], steps]).astype(np.int64)


def _shown(cells: Cells, row: int) -> str:
    value = cells.time.data[row]
    return str(pd.Timestamp(value) if isinstance(value, np.datetime64) else value)


def _tolerance(times: np.ndarray, dt: float, steps: np.ndarray, typed: bool) -> np.ndarray:
    """In steps: a thousandth, plus what rounding the times or `dt` to their last digit explains, up to an eighth."""
    tolerance = np.full(len(steps), 1e-3)
    if typed and (digit := _last_digit(times)) > _last_digit(np.array([dt])):
        tolerance += digit / dt if digit < dt / 4 else 0  # 0.33 and 0.67 for thirds
    if (digit := _last_digit(np.array([dt]))) < dt / 200 and dt % 1:
        tolerance += steps * digit / dt / 2  # a dt of 0.0833 for twelfths
    return np.minimum(tolerance, 1 / 8)


def _last_digit(numbers: np.ndarray) -> float:
    """The place value of the last decimal that any of the numbers needs."""
    return 10.0 ** -next((places for places in range(15) if (numbers.round(places) == numbers).all()), 15)
