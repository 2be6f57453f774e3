"""Carry a record on beyond its last time, and let one table of inputs take over from another."""

from dataclasses import replace

import numpy as np

from nenkf_dask.experiment.data.input_table import InputTable
from nenkf_dask.experiment.data.later_times import later_times
from nenkf_dask.experiment.data.measurements import Measurements
from nenkf_dask.experiment.document.paths import Document
from nenkf_dask.models.clock import clock_of, time_before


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
    later_steps, later_dates = later_times(record, ahead, model)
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
