"""Every normalized innovation of a run, for the checks of the fit.

If the model and its errors are right, they are independent standard normal numbers.
"""

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.scores.interface import Cycles, Score, ScoreOutput


def numbered_rows(cycles: Cycles) -> Array:
    """Return each cycle's number and then its innovations, as (cycles, 1 + observations)."""
    return np.column_stack([cycles.numbers, cycles.normalized_innovations])


def fill_in(table: Array, rows: Array) -> Array:
    """Put the rows into the table (all cycles, observations), in place."""
    numbers = rows[:, 0].astype(int)
    table[numbers] = rows[:, 1:]
    return table


def _after_spinup(tables: Array, scored_cycles: int) -> Array:
    is_spinup = np.arange(tables.shape[1]) < tables.shape[1] - scored_cycles
    return np.where(is_spinup[:, None], np.nan, tables)


INNOVATIONS = Score(
    name="innovations",
    terms=numbered_rows,
    total_shape=lambda sizes: (sizes.cycles, sizes.observations),
    accumulate=fill_in,
    outputs=(
        ScoreOutput(
            "innovations",
            "observation less its forecast, in predicted standard deviations",
            ("cycle", "observation"),
            in_summary=False,
            value=_after_spinup,
        ),
    ),
)
