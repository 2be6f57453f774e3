"""The settings that say how observations are read."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from nenkf_dask.errors import InputError
from nenkf_dask.readers.time_units import TimeUnit, parse_time_unit


@dataclass(frozen=True)
class ReadOptions:
    """`dt` and `time_unit` are the `model.*` settings of those names, and the rest are settings of `table`."""

    dt: float
    time_unit: str | None = None
    time: str | Sequence[str] | None = None  # the column or columns of the time; None finds them
    columns: Sequence[str] | None = None  # None takes all but those of the time.
    missing: Sequence[float | str] | None = None  # An empty list turns off the check for undeclared fill values.
    fill_check: bool | None = None  # False does so too, whatever `missing` holds.
    date_format: str | None = None
    day_first: bool | None = None
    decimal: str | None = None
    encoding: str | None = None
    station: str | None = None  # the column of a long table that names each row's station
    table: str = "observations"  # the table of the experiment that names the file, and whose keys messages name

    def __post_init__(self) -> None:
        if not 0 < self.dt < math.inf:
            raise InputError(f"model.dt must be a positive number, not {self.dt}.", key="model.dt")
        if self.decimal not in (None, ".", ","):
            raise self.error("decimal", f'must be "." or ",", not {self.decimal!r}.')
        if self.columns is not None and len(self.columns) == 0:
            raise self.error("columns", "is empty. Name a column, or leave the setting out to use all of them.")
        if self.time is not None and not self.time_names:
            raise self.error("time", "is empty. Name a column, or leave the setting out.")

    def error(self, key: str, fault: str) -> InputError:
        """Make the error for a key of the table. Its message is the key's path, and then the ``fault``."""
        return InputError(f"{self.table}.{key} {fault}", key=f"{self.table}.{key}")

    def key_of_column(self, name: str) -> str:
        return "station" if name == self.station else "columns"

    @property
    def time_names(self) -> list[str]:
        if isinstance(self.time, str):
            return [self.time]
        return list(self.time or ())

    @property
    def unit(self) -> TimeUnit | None:
        return None if self.time_unit is None else parse_time_unit(self.time_unit)
