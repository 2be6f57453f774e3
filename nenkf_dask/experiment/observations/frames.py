"""The cells of a pandas DataFrame."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from nenkf_dask.experiment.observations.cells import Cells, Column, holds_dates, plain_array
from nenkf_dask.experiment.observations.names import Names


def frame_cells(frame: pd.DataFrame, time: str | None, columns: Sequence[str] | None) -> Cells:
    """The index can hold the times (without a name it is "index"), but is not one of "all the other columns"."""
    names = [str(name) for name in frame.columns]
    series = [frame.iloc[:, index] for index in range(len(names))]
    for level, name in enumerate(frame.index.names):
        label = "index" if name is None else str(name)
        if label not in names:
            names.append(label)
            series.append(frame.index.get_level_values(level).to_series())
    known = Names(names, "the DataFrame")
    clock = known.find_time(time, lambda index: holds_dates(_array(series[index].iloc[:5])))
    if columns is None:
        columns = [name for index, name in enumerate(names[: frame.shape[1]]) if index != clock]
    chosen = zip(columns, known.find_columns(columns, clock), strict=True)
    return Cells(
        origin=known.origin,
        row_word="row",
        rows=np.arange(len(frame)),
        time=Column(names[clock], _array(series[clock])),
        columns=tuple(Column(name, _array(series[index])) for name, index in chosen),
    )


def _array(series: pd.Series) -> np.ndarray:
    if isinstance(series.dtype, pd.PeriodDtype):
        series = series.dt.to_timestamp()
    if isinstance(series.dtype, pd.DatetimeTZDtype):
        series = series.dt.tz_convert(None)
    return plain_array(series.to_numpy())
