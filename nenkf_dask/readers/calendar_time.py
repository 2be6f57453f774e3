"""From dates and years to model time.

Months and years differ in length, so a unit of months or years has two readings. In the first, every month is a twelfth
of a year, which suits monthly data. In the second, a model step is a fixed number of days or hours, which suits daily
data. The functions here give the readings in that order, and the first that fits the model's steps is used.
"""

import numpy as np
import pandas as pd

from nenkf_dask.errors import InputError
from nenkf_dask.readers.numbers import last_digit
from nenkf_dask.readers.steps import TimeAxis, rounding_tolerance
from nenkf_dask.readers.time_units import SECONDS_PER_DAY, SECONDS_PER_MEAN_MONTH, YEAR, TimeUnit

# The starts, the middles and the ends of months each vary by up to three days.
_SAME_PLACE_IN_MONTH_DAYS = 3.5

_WHOLE_DAYS = [days * SECONDS_PER_DAY for days in range(1, 16)]
_PARTS_OF_A_DAY = [60 * minutes for minutes in range(1, 1440) if 1440 % minutes == 0]
_ROUND_STEPS_IN_SECONDS = np.array(_PARTS_OF_A_DAY + _WHOLE_DAYS)


def axes_of_dates(dates: pd.Index, unit: TimeUnit, dt: float, origin: str) -> list[TimeAxis]:
    """Return the readings of dates or durations as time units since the earliest one."""
    seconds = elapsed_seconds(dates)
    if unit.seconds:
        return [TimeAxis(seconds / unit.seconds)]
    if isinstance(dates, pd.TimedeltaIndex):
        raise InputError(f'{origin} gives durations, so model.time_unit needs a fixed length, such as "30D".')
    axes = [TimeAxis(_elapsed_months(dates) / unit.months)]
    step_seconds = _round_step_seconds(unit, dt)
    if step_seconds is not None:
        axes.append(TimeAxis(seconds / step_seconds * dt))
    return axes


def axes_of_years(years: np.ndarray, unit: TimeUnit, dt: float) -> list[TimeAxis]:
    """Read whole or decimal years. In a unit of one year they stay as written, and otherwise start at 0."""
    start = years.min() if unit == YEAR else 0.0
    axes = []
    if unit.months:
        scale = 12 / unit.months
        as_written = years if unit == YEAR else (years - years.min()) * scale
        axes.append(TimeAxis(as_written, rounding_tolerance(years, dt, scale)))
        months = (years - years.min()) * 12
        days_off = (months - np.rint(months)) * SECONDS_PER_MEAN_MONTH / SECONDS_PER_DAY
        if np.ptp(days_off) <= _SAME_PLACE_IN_MONTH_DAYS:
            axes.append(TimeAxis(start + np.rint(months) / unit.months))

    step_seconds = unit.seconds * dt if unit.seconds else _round_step_seconds(unit, dt)
    if step_seconds is not None:
        steps = _seconds_since_first_year(years) / step_seconds
        # Three decimals of a year are a third of a day, which still tells one day from the next.
        digit_in_steps = last_digit(years) * 366 * SECONDS_PER_DAY / step_seconds
        axes.append(TimeAxis(start + steps * dt, tolerance=digit_in_steps if digit_in_steps < 0.4 else 0.0))
    return axes


def elapsed_seconds(dates: pd.Index) -> np.ndarray:
    """Return the seconds since the earliest of some dates or durations."""
    if isinstance(dates, pd.DatetimeIndex):
        dates = dates.as_unit("us")  # Nanoseconds span only 292 years.
    elapsed = (dates.to_numpy() - dates.to_numpy().min()).astype("timedelta64[us]")
    return elapsed / np.timedelta64(1, "s")


def _elapsed_months(dates: pd.Index) -> np.ndarray:
    """Return the months since the earliest date. Dates at the same place in their months are whole months apart."""
    months = np.asarray(dates.year * 12 + dates.month, dtype=np.float64)
    days_into_month = np.asarray(dates.day - 1 + dates.hour / 24 + dates.minute / 1440 + dates.second / 86400)
    at_same_place = np.ptp(days_into_month) <= _SAME_PLACE_IN_MONTH_DAYS
    one_per_month = len(np.unique(months)) == dates.nunique()
    if not (at_same_place and one_per_month):
        months = months + days_into_month / np.asarray(dates.days_in_month)
    return months - months.min()


def _round_step_seconds(unit: TimeUnit, dt: float) -> float | None:
    """Return the round length that a step stands for: a day for 1/365 year, or None if none is within 0.5 %."""
    errors = np.abs(_ROUND_STEPS_IN_SECONDS / (dt * unit.mean_seconds) - 1)
    if errors.min() > 0.005:
        return None
    return float(_ROUND_STEPS_IN_SECONDS[errors.argmin()])


def _seconds_since_first_year(years: np.ndarray) -> np.ndarray:
    """Return the seconds since the earliest of some decimal years, by the calendar."""
    years = years.clip(-1e15, 1e15)  # NumPy's calendar ends not far beyond.
    whole_years = (np.floor(years).astype(np.int64) - 1970).astype("datetime64[Y]")
    first_days = whole_years.astype("datetime64[D]").astype(np.int64)
    next_first_days = (whole_years + 1).astype("datetime64[D]").astype(np.int64)
    days = first_days + (years % 1) * (next_first_days - first_days)
    return (days - days.min()) * SECONDS_PER_DAY
