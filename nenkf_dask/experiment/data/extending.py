"""Carry a record on beyond its last time, and let one table of inputs take over from another."""

from dataclasses import replace
from typing import Any

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.experiment.data.input_table import InputTable
from nenkf_dask.experiment.data.measurements import Measurements
from nenkf_dask.experiment.document.paths import Document
from nenkf_dask.models.clock import clock_of, time_before

_ROUNDING_OF_MONTHS = 0.01  # A step such as 0.0833 years is a month.
_SAME_PLACE_DAYS = 3  # The middles of months differ by so many days.
_LAST_DAY = 30  # of a month, counted from 0


def first_times(record: Measurements, count: int) -> Measurements:
    return replace(
        record,
        times=record.times[:count],
        elapsed=record.elapsed[:count],
        values=record.values[:count],
        dates=None if record.dates is None else record.dates[:count],
        errors=None if record.errors is None else record.errors[:count],
    )


def extended(record: Measurements, ahead: int, model: Document) -> Measurements:
    """Add ``ahead`` times with no values, at the spacing that the record has most often. ``model`` is its table.

    Wherever a value is missing, a column with errors of its own gets their median.
    """
    dt = model["dt"]
    later_steps, later_dates = _later_times(record, ahead, model)
    elapsed = (round(record.elapsed[-1] / dt) + later_steps) * dt
    values = np.vstack([record.values, np.full((ahead, len(record.columns)), np.nan)])
    errors = None
    if record.errors is not None:
        errors = np.vstack([record.errors, np.tile(record.errors[-1], (ahead, 1))])
        for column in np.flatnonzero(record.has_own_errors):
            is_missing = np.isnan(values[:, column])
            if not is_missing.all():
                errors[is_missing, column] = np.median(errors[~is_missing, column])
    dates = None if record.dates is None else np.concatenate([record.dates, later_dates])
    times = np.concatenate([record.times, time_before(clock_of(record.times[0], dt), record.times[0] + elapsed, 0)])
    return Measurements(
        record.columns, record.variables, times, np.concatenate([record.elapsed, elapsed]), values, dates, errors
    )


def with_values_of(record: Measurements, other: Measurements, dt: float, has_resets: bool) -> Measurements:
    """Fill in what another record with the same first time has observed at the same times.

    In a model that ``has_resets``, a value may be a sum since the time before, so that time has to be the same too.
    """
    steps, other_steps = (np.rint(each.elapsed / dt) for each in (record, other))
    _, rows, other_rows = np.intersect1d(steps, other_steps, return_indices=True)
    if has_resets:
        is_alike = record.steps(dt)[rows] == other.steps(dt)[other_rows]
        rows = rows[is_alike]
        other_rows = other_rows[is_alike]
    values = record.values.copy()
    values[rows] = other.values[other_rows]
    errors = record.errors
    if errors is not None and other.errors is not None:
        errors = errors.copy()
        errors[rows] = np.where(np.isnan(values[rows]), errors[rows], other.errors[other_rows])
    return replace(record, values=values, errors=errors)


def _most_common(values: Array) -> Any:
    distinct, counts = np.unique(values, return_counts=True)
    return distinct[counts.argmax()]


def _later_times(record: Measurements, ahead: int, model: Document) -> tuple[Array, Array]:
    """Return the model steps (ahead,) from the record's last time to each later one, and their dates if it has any."""
    steps = record.steps(model["dt"])[1:]
    usual = _most_common(steps) if len(steps) else 1
    counts = np.arange(1, ahead + 1)
    dates = record.dates
    if dates is None:
        return usual * counts, np.zeros(0)
    from nenkf_dask.readers.time_units import YEAR, parse_time_unit  # The readers import pandas, which is slow.

    unit = parse_time_unit(model["time_unit"]) if "time_unit" in model else YEAR
    months = np.diff(dates.astype("datetime64[M]")).astype(int)
    in_months = unit.months * usual * model["dt"]
    whole = round(in_months)
    if whole >= 1 and abs(in_months - whole) < _ROUNDING_OF_MONTHS and np.all(months[steps == usual] == whole):
        return usual * counts, _months_later(dates, whole * counts)
    if len(steps) == 0:
        return counts, dates[-1] + counts * np.timedelta64(round(1e6 * unit.mean_seconds * model["dt"]), "us")
    if months.min() >= 1 and _keep_their_place_in_the_month(dates, steps):  # The model counts days, or the like.
        later = _months_later(dates, _most_common(months) * counts)
        step_length = (dates[-1] - dates[0]) / steps.sum()
        later_steps = (later - dates[-1]) / step_length
        if np.allclose(later_steps, np.rint(later_steps), rtol=0, atol=0.1):
            return np.rint(later_steps), later
    return usual * counts, dates[-1] + counts * _most_common(np.diff(dates)[steps == usual])


def _days_of_month(dates: Array) -> tuple[Array, Array]:
    """Return each date's day, counted from 0, and whether that is the last of its month."""
    days = dates.astype("datetime64[D]")
    months = dates.astype("datetime64[M]")
    return (days - months).astype(int), (days + 1).astype("datetime64[M]") > months


def _keep_their_place_in_the_month(dates: Array, steps: Array) -> bool:
    """Dates at equal intervals, such as 30 days, may stay near one day for a while, and so have to be on it."""
    days, is_month_end = _days_of_month(dates)
    return bool(is_month_end.all() or np.ptp(days) <= (_SAME_PLACE_DAYS if np.ptp(steps) else 0))


def _months_later(dates: Array, months: Array) -> Array:
    """Return the dates so many ``months`` after the last. A short month may have cut off that one's day."""
    days, is_month_end = _days_of_month(dates)
    day = days.max() if is_month_end[-1] else days[-1]
    if is_month_end.all():
        day = _LAST_DAY
    later = dates[-1].astype("datetime64[M]") + months
    last_days = (later + 1).astype("datetime64[D]") - 1
    time_of_day = dates[-1] - dates[-1].astype("datetime64[D]")
    return np.minimum(later.astype("datetime64[D]") + day, last_days) + time_of_day


def spliced(earlier: InputTable, later: InputTable, time: float, dt: float) -> InputTable:
    """Return the inputs that are the ``earlier`` ones before a model time, and the ``later`` ones from then on."""
    margin = dt / 2
    before = earlier.times < time - margin
    holding = max(0, int(np.searchsorted(later.times, time + margin)) - 1)
    times = np.concatenate([earlier.times[before], [time], later.times[holding + 1 :]])
    values = np.vstack([earlier.values[before], later.values[holding:]])
    # A last row lasts as long as the one before it, so two more rows make the table end where the later one does.
    ending = [each for each in later.end(dt) - dt * np.array([2, 1]) if each > times[-1] + margin]
    return replace(earlier, times=np.append(times, ending), values=np.vstack([values, *[values[-1]] * len(ending)]))
