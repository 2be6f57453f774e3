"""The cells of a pandas DataFrame."""

import numpy as np
import pandas as pd

from nenkf_dask.readers.cells import Cells, Column, holds_dates, plain_array
from nenkf_dask.readers.names import ColumnNames
from nenkf_dask.readers.options import ReadOptions
from nenkf_dask.readers.time_columns import Source, find_time_columns


def frame_cells(frame: pd.DataFrame, options: ReadOptions) -> Cells:
    """The index can hold the times (without a name it is "index"), but is not one of "all the other columns"."""
    labels = [str(label) for label in frame.columns]
    series = [frame.iloc[:, index] for index in range(len(labels))]
    for level, level_name in enumerate(frame.index.names):
        label = "index" if level_name is None else str(level_name)
        if label not in labels:
            labels.append(label)
            series.append(frame.index.get_level_values(level).to_series())

    names = ColumnNames(labels, "the DataFrame", options)
    source = Source(
        names,
        column=lambda index: Column(labels[index], _array(series[index]), utc_offsets=_utc_offsets(series[index])),
        holds_dates=lambda index: holds_dates(_array(series[index].iloc[:5])),
    )
    time_columns = find_time_columns(source, options)
    observed_names = options.columns
    if observed_names is None:
        observed_names = [labels[index] for index in range(frame.shape[1]) if not time_columns.is_about_time(index)]
    observed = zip(observed_names, names.find_observed(observed_names, time_columns.parts.values()), strict=True)
    columns = tuple(Column(name, _array(series[index])) for name, index in observed)
    return source.cells(time_columns, columns, "row", np.arange(len(frame)))


def _utc_offsets(series: pd.Series) -> np.ndarray | None:
    if not isinstance(series.dtype, pd.DatetimeTZDtype):
        return None
    return (series.dt.tz_localize(None) - series.dt.tz_convert(None)).dt.total_seconds().to_numpy()


def _array(series: pd.Series) -> np.ndarray:
    if isinstance(series.dtype, pd.PeriodDtype):
        series = series.dt.to_timestamp()
    if isinstance(series.dtype, pd.DatetimeTZDtype):
        series = series.dt.tz_convert(None)
    return plain_array(series.to_numpy())
