"""A fit's inputs, as a prediction changes them: with a longer record, further inputs, and the forecast's times."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from nenkf_dask.errors import InputError
from nenkf_dask.experiment.data import later_files
from nenkf_dask.experiment.data.extending import extended, first_times, spliced, with_values_of
from nenkf_dask.experiment.data.input_table import InputTable, shares_observation_file
from nenkf_dask.experiment.data.inputs import Inputs
from nenkf_dask.experiment.document.paths import Document
from nenkf_dask.experiment.systems.assembly import last_input_time
from nenkf_dask.experiment.systems.system import System

if TYPE_CHECKING:
    from nenkf_dask.readers.table import ObservationTable


class LaterInputs:
    """It takes up the further files one by one. ``document`` is the fit's complete one."""

    def __init__(self, inputs: Inputs, document: Document, system: System) -> None:
        self.cycles = system.cycles  # that see observations
        self.doubts: list[str] = []
        self._inputs = inputs
        self._document = document
        self._system = system
        self._dt = system.model.dt
        self._table: ObservationTable | None = None  # of a longer record

    def read_record(self, source: Any) -> None:
        """Take up a longer record, and the inputs in it if the fit's record had them too."""
        inputs = self._inputs
        if inputs.measurements is None:
            raise InputError("--observations lengthens a record of your own, and this is a twin. Leave it out.")
        fitted = first_times(inputs.measurements, self.cycles)
        record, self._table = later_files.longer_record(source, self._document, fitted)
        self.doubts += self._table.doubts
        self.cycles = len(record.times)
        self._inputs = replace(inputs, measurements=record)
        if inputs.series and shares_observation_file(self._document):
            series = self._read_series(source)
            last_time = last_input_time(self._system, fitted.analysis_times[-1])
            later_files.require_same_inputs(series, inputs.series, last_time + self._dt / 2)
            self._inputs = replace(self._inputs, series=series)

    def read_inputs(self, source: Any) -> InputTable:
        """Return the inputs of a scenario. They also continue the fit's, for a longer record or a twin's truth."""
        own = self._inputs.series
        if own is None:
            raise InputError("--set inputs.file: the experiment has no [inputs] for it to replace.", key="inputs.file")
        series = self._read_series(source)
        end = own.known_until(self._inputs.first_time, self._dt)
        if record := self._inputs.measurements:
            last = last_input_time(self._system, record.analysis_times[self.cycles - 1])
            if end < last + self._dt / 2:
                series.require_covering(end, last, self._dt, "")
        if series.times[0] - self._dt / 2 < end < series.end(self._dt) - self._dt / 2:
            self._inputs = replace(self._inputs, series=spliced(own, series, end, self._dt))
        return series

    def _read_series(self, source: Any) -> InputTable:
        inputs = self._inputs
        assert inputs.series is not None
        series, doubts = later_files.later_inputs(source, self._document, inputs.series, inputs.record, self._table)
        self.doubts += doubts
        return series

    def with_forecast_times(self, ahead: int) -> Inputs:
        """Return the inputs with those times. Values that the fit's cycles left out stay, to be shown beside them."""
        inputs = self._inputs
        model = self._document["model"]
        if record := inputs.measurements:
            if inputs.series:
                last = last_input_time(self._system, record.analysis_times[self.cycles - 1])
                inputs.series.require_covering(record.times[0], last, self._dt, " in a file for --set inputs.file=FILE")
            longer = extended(first_times(record, self.cycles), ahead, model)
            longer = with_values_of(longer, record, self._dt, bool(self._system.model.reset))
            if (limit := self._system.distribution.detection_limit) is not None:  # The bands end at the limit too.
                longer.values[self.cycles :] = np.maximum(longer.values[self.cycles :], limit)
            return replace(inputs, measurements=longer)
        if pattern := inputs.pattern:  # The truth follows all of its times, and everything is observed at the new ones.
            longer = extended(pattern, max(0, self.cycles + ahead - len(pattern.times)), model)
            longer.values[len(pattern.times) :] = 1.0
            return replace(inputs, pattern=longer)
        return inputs
