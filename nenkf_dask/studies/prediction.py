"""Turn a finished fit, and what ``nenkf predict`` is asked for, into the plan of a prediction."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any

import xarray as xr

from nenkf_dask.errors import InputError
from nenkf_dask.experiment.data import later_files
from nenkf_dask.experiment.data.extending import extended, first_times, spliced, with_values_of
from nenkf_dask.experiment.data.input_table import InputTable, shares_observation_file
from nenkf_dask.experiment.data.inputs import Inputs
from nenkf_dask.experiment.data.prediction_order import PredictionOrder
from nenkf_dask.experiment.document.experiment import plain
from nenkf_dask.experiment.document.paths import Document, changed
from nenkf_dask.experiment.planning.plan import Plan
from nenkf_dask.experiment.planning.prediction_plan import PredictionPlan, at_point, require_room
from nenkf_dask.experiment.planning.smoothers import smoother_for
from nenkf_dask.experiment.systems.assembly import last_input_time
from nenkf_dask.experiment.systems.system import System
from nenkf_dask.isolation import temporary_process
from nenkf_dask.studies.fits import read_fit

if TYPE_CHECKING:
    from nenkf_dask.readers.table import ObservationTable

_INPUTS = "inputs.file"
_LEAST_BYTES_PER_VALUE = 8 * 7  # Its mean, its standard deviation and its quantiles are stored.


def plan_prediction(
    source: Path | xr.Dataset, ahead: int, paths: int, settings: Mapping[str, Any], observations: Any = None
) -> Plan:
    """Check all that a prediction needs. ``observations`` is the path or the table of a longer record."""
    ahead = _count("--ahead", ahead)
    paths = _count("--paths", paths)
    scenario = {path: plain(value, path) for path, value in settings.items()}
    other_inputs = scenario.pop(_INPUTS, None)
    if not ahead and (scenario or (other_inputs is not None and observations is None)):
        raise InputError("--set changes only the forecast, and there is none. Add --ahead N.")
    with temporary_process():  # An operator and a user's filter are tried in it.
        fit = read_fit(source)
        variant, document = at_point(fit.plan, fit.point, fit.best)
        system = variant.system
        require_room(_LEAST_BYTES_PER_VALUE * ahead * (system.model.size + system.network.count))
        files = _Files(fit.plan.inputs, document, system)
        if observations is not None:
            files.read_record(plain(observations, "observations.file"))
        series = None if other_inputs is None else files.read_inputs(other_inputs)
        files.require_inputs_of_record()

        settings_vector = variant.settings.values.copy()
        if system.unknowns:
            system.unknowns.put_theta(system.unknowns.prior.mean, settings_vector)
        smoother = smoother_for(replace(system, cycles=files.cycles), settings_vector)
        if paths and system.filter.rotate and smoother != "rts":
            raise InputError(
                "--paths cannot follow a member here, since filter.rotate mixes the members in each cycle and this "
                "filter's smoother has a fixed lag. Leave out --paths, or fit without filter.rotate."
            )
        order = PredictionOrder(
            fit=fit.kind,
            point=fit.point,
            best=fit.best,
            theta=fit.theta,
            fitted_cycles=system.cycles,
            search=fit.plan.search,
            difference=fit.difference,
            smoother=smoother,
            ahead=ahead,
            paths=paths,
            scenario=scenario,
            series=series if ahead else None,
        )
        doubts = [*files.doubts, *(f"Of the fit: {warning}" for warning in fit.warnings)]
        inputs = replace(files.with_forecast_times(ahead), prediction=order, doubts=doubts)
        return PredictionPlan(_with_cycles(fit.document, files.cycles, system.cycles), inputs)


def require_other_store(source: Path | xr.Dataset, out: Path) -> None:
    if isinstance(source, Path) and source.resolve() == out.resolve():
        raise InputError(f"{out} is the fit itself. Choose another --out for the prediction.")


def _count(flag: str, value: Any) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 0:
        raise InputError(f"{flag} should be a whole number from 0 up, not {value!r}.")
    return int(value)


def _with_cycles(document: Document, cycles: int, fitted: int) -> Document:
    """The record is about to get the forecast's times, so the cycles that see observations have to be written."""
    if "cycles" not in document.get("grid", {}):
        return changed(document, {"cycles": cycles})
    if cycles != fitted:
        raise InputError("--observations cannot lengthen a record whose cycles are swept. Fit one value of cycles.")
    return document


class _Files:
    """The fit's inputs, as a longer record and other inputs change them. ``document`` is the fit's complete one."""

    def __init__(self, inputs: Inputs, document: Document, system: System) -> None:
        self.cycles = system.cycles  # that see observations
        self.doubts: list[str] = []
        self._inputs = inputs
        self._document = document
        self._system = system
        self._dt = system.model.dt
        self._table: ObservationTable | None = None

    def read_record(self, source: Any) -> None:
        """Take up a longer record, and the inputs in it if the fit's record had them too."""
        inputs = self._inputs
        if inputs.measurements is None:
            raise InputError(
                "--observations lengthens a record of your own, and this is a twin experiment. Leave it out."
            )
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
        """Return the inputs of a scenario. Where the fit's end before the record does, these continue them too."""
        if self._inputs.series is None:
            raise InputError(f"--set {_INPUTS}: the experiment has no [inputs] for the file to replace.", key=_INPUTS)
        series = self._read_series(source)
        if self._inputs.measurements:
            end = self._inputs.series.end(self._dt)
            last_needed = self._last_input_time()
            if end < last_needed + self._dt / 2:
                series.require_covering(end, last_needed, self._dt, "")
                self._inputs = replace(self._inputs, series=spliced(self._inputs.series, series, end, self._dt))
        return series

    def require_inputs_of_record(self) -> None:
        series = self._inputs.series
        if series and self._table:
            first = self._table.times[0]
            series.require_covering(first, self._last_input_time(), self._dt, " in a file for --set inputs.file=FILE")

    def _last_input_time(self) -> float:
        assert self._inputs.measurements is not None
        return last_input_time(self._system, self._inputs.measurements.analysis_times[self.cycles - 1])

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
            longer = extended(first_times(record, self.cycles), ahead, model)
            return replace(inputs, measurements=with_values_of(longer, record, self._dt))
        if pattern := inputs.pattern:  # The truth follows all of its times, and everything is observed at the new ones.
            longer = extended(pattern, max(0, self.cycles + ahead - len(pattern.times)), model)
            longer.values[len(pattern.times) :] = 1.0
            return replace(inputs, pattern=longer)
        return inputs
