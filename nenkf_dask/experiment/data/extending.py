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
    steps = record.steps(dt)[1:]
    usual = _most_common(steps) if len(steps) else 1
    elapsed = (round(record.elapsed[-1] / dt) + usual * np.arange(1, ahead + 1)) * dt
    values = np.vstack([record.values, np.full((ahead, len(record.columns)), np.nan)])
    errors = None
    if record.errors is not None:
        errors = np.vstack([record.errors, np.tile(record.errors[-1], (ahead, 1))])
        for column in np.flatnonzero(record.has_own_errors):
            is_missing = np.isnan(values[:, column])
            if not is_missing.all():
                errors[is_missing, column] = np.median(errors[~is_missing, column])
    dates = record.dates
    if dates is not None:
        dates = np.concatenate([dates, _later_dates(dates, steps, usual, ahead, model)])
    times = np.concatenate([record.times, time_before(clock_of(record.times[0], dt), record.times[0] + elapsed, 0)])
    return Measurements(
        record.columns, record.variables, times, np.concatenate([record.elapsed, elapsed]), values, dates, errors
    )


def with_values_of(record: Measurements, other: Measurements, dt: float) -> Measurements:
    """Fill in what another record with the same first time has observed at the same times."""
    steps, other_steps = (np.rint(each.elapsed / dt) for each in (record, other))
    _, rows, other_rows = np.intersect1d(steps, other_steps, return_indices=True)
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


def _later_dates(dates: Array, steps: Array, usual: int, ahead: int, model: Document) -> Array:
    """Continue ``dates`` at intervals of ``usual`` steps. ``steps`` has those between the dates."""
    from nenkf_dask.readers.time_units import YEAR, parse_time_unit  # The readers import pandas, which is slow.

    unit = parse_time_unit(model["time_unit"]) if "time_unit" in model else YEAR
    counts = np.arange(1, ahead + 1)
    months = unit.months * usual * model["dt"]
    is_monthly = round(months) >= 1 and abs(months - round(months)) < _ROUNDING_OF_MONTHS
    if is_monthly and np.all(np.diff(dates.astype("datetime64[M]")).astype(int)[steps == usual] == round(months)):
        # A short month may have cut off the last date's day, so the day is the latest that the record has.
        days = (dates.astype("datetime64[D]") - dates.astype("datetime64[M]")).astype(int)
        is_month_end = (dates.astype("datetime64[D]") + 1).astype("datetime64[M]") > dates.astype("datetime64[M]")
        day = _LAST_DAY if is_month_end.all() else days.max() if is_month_end[-1] else days[-1]
        later = dates[-1].astype("datetime64[M]") + round(months) * counts
        last_days = (later + 1).astype("datetime64[D]") - 1
        time_of_day = dates[-1] - dates[-1].astype("datetime64[D]")
        return np.minimum(later.astype("datetime64[D]") + day, last_days) + time_of_day
    if len(steps) == 0:
        return dates[-1] + counts * np.timedelta64(round(1e6 * unit.mean_seconds * model["dt"]), "us")
    return dates[-1] + counts * _most_common(np.diff(dates)[steps == usual])


def spliced(earlier: InputTable, later: InputTable, time: float, dt: float) -> InputTable:
    """Return the inputs that are the ``earlier`` ones before a model time, and the ``later`` ones from then on."""
    margin = dt / 2
    before = earlier.times < time - margin
    holding = max(0, int(np.searchsorted(later.times, time + margin)) - 1)
    times = np.concatenate([earlier.times[before], [time], later.times[holding + 1 :]])
    values = np.vstack([earlier.values[before], later.values[holding:]])
    # A last row lasts as long as the one before it, so two more rows make the table end where the later one does.
    ending = [each for each in later.end(dt) - dt * np.array([2, 1]) if each > times[-1] + margin]
    return InputTable(earlier.names, np.append(times, ending), np.vstack([values, *[values[-1]] * len(ending)]))
