"""From model time to whole model steps."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from nenkf_dask.errors import InputError
from nenkf_dask.readers.cells import Cells, TimePart, as_written, first_row
from nenkf_dask.readers.numbers import last_digit
from nenkf_dask.readers.options import ReadOptions


@dataclass(frozen=True)
class TimeAxis:
    """The model time of each row, in the source's order."""

    times: np.ndarray
    tolerance: float = 0.0  # steps by which the rounding of the written times can put an interval off a whole number


def rounding_tolerance(written: np.ndarray, dt: float, scale: float = 1.0) -> float:
    """Return the tolerance for numbers that were rounded when typed, such as 0.33 and 0.67 for thirds.

    `scale` turns the written numbers into model time. Numbers with as many decimals as `dt` need no rounding.
    """
    digit = last_digit(written) * scale
    if last_digit(np.array([dt])) < digit < dt / 4:
        return min(digit / dt, 1 / 8)
    return 0.0


def fits_steps(axis: TimeAxis, dt: float) -> bool:
    """Tell whether every interval is a whole number of steps, and at least one."""
    return not _misfits(np.sort(axis.times), dt, axis.tolerance).any()


def count_steps(cells: Cells, axis: TimeAxis, order: np.ndarray, options: ReadOptions) -> np.ndarray:
    """Return the model steps from each row to the next, taken in `order`, after a 0 for the first."""
    times = axis.times[order]
    misfits = _misfits(times, options.dt, axis.tolerance)
    if not misfits.any():
        return np.concatenate([[0], np.rint(np.diff(times) / options.dt)]).astype(np.int64)

    position = first_row(misfits)
    earlier = order[position]
    later = order[position + 1]
    steps = float(times[position + 1] - times[position]) / options.dt
    subject = f"{cells.at(later)}: the time {_shown(cells, later)}"
    if steps == 0:
        fixes = ["Keep one row per time, a column per series."]
        if options.table == "observations":
            fixes.append("If the rows are of different stations, name their column in observations.station.")
        else:
            fixes.append("Inputs need a column for each station.")
        fixes.append(f"If the time is spread over several columns, list them all in {cells.table}.time.")
        fixes.append("If the clocks went back, give the times a zone, such as +01:00.")
        raise InputError(f"{subject} is also in {cells.row(earlier)}. {' '.join(fixes)}")
    settings = f"model.dt = {options.dt:g}"
    if options.time_unit is not None:
        settings += f" and model.time_unit = {options.time_unit!r}"
    cause = " Single precision may be too coarse for these times." if cells.time.is_single_precision else ""
    raise InputError(
        f"{subject} falls between model steps: it is {steps:.6g} steps after {_shown(cells, earlier)} "
        f"({cells.row(earlier)}), with {settings}.{cause} Correct the time, or choose a model.dt that divides every "
        "interval."
    )


def _misfits(sorted_times: np.ndarray, dt: float, rounding: float) -> np.ndarray:
    """Say which intervals are not a positive whole number of steps, within a thousandth and what rounding explains."""
    with np.errstate(over="ignore", invalid="ignore"):
        exact = np.diff(sorted_times) / dt
        whole = np.rint(exact)
        tolerance = np.full(len(whole), 1e-3 + rounding)
        digit_of_dt = last_digit(np.array([dt]))
        if digit_of_dt < dt / 200 and dt % 1:
            # The error of a dt of 0.0833 for twelfths adds up over the steps.
            tolerance += whole * digit_of_dt / dt / 2
        tolerance = np.minimum(tolerance, max(1 / 8, rounding))
        fits = (np.abs(exact - whole) <= tolerance) & (whole > 0) & (whole < 2**53)
    return ~fits


def _shown(cells: Cells, row: int) -> str:
    if TimePart.WHOLE not in cells.time_parts:
        return " ".join(as_written(column.data[[row]])[0] for column in cells.time_parts.values())
    time = cells.time.data[row]
    if isinstance(time, np.datetime64):
        return str(pd.Timestamp(time))
    return str(time)
