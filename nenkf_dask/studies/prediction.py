"""Turn a finished fit, and what ``nenkf predict`` is asked for, into the plan of a prediction."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from nenkf_dask.arrays import Array
from nenkf_dask.errors import InputError
from nenkf_dask.experiment.data.prediction_order import PredictionOrder
from nenkf_dask.experiment.document.defaults import FILE_OPTIONS, static_defaults
from nenkf_dask.experiment.document.experiment import plain
from nenkf_dask.experiment.document.paths import Document, changed, lookup
from nenkf_dask.experiment.planning.doubts import gaps_in
from nenkf_dask.experiment.planning.prediction_plan import PredictionPlan, at_point, require_room
from nenkf_dask.experiment.planning.smoothers import mixes_members, smoother_for
from nenkf_dask.experiment.systems.variants import Variant
from nenkf_dask.isolation import temporary_process
from nenkf_dask.studies.fits import Fit, read_fit
from nenkf_dask.studies.prediction_inputs import LaterInputs

_LEAST_BYTES_PER_VALUE = 8 * 7  # Its mean, its standard deviation and its quantiles are stored.
_STRONG_CORRELATION = 0.5  # From this AR(1) coefficient on, a smoother that ignores it is noticeably too sure.


def plan_prediction(
    source: Path | xr.Dataset, ahead: int, paths: int, settings: Mapping[str, Any], observations: Any = None
) -> PredictionPlan:
    """Check all that a prediction needs. ``observations`` is the path or the table of a longer record."""
    ahead = _count("--ahead", ahead)
    paths = _count("--paths", paths)
    scenario = {path: plain(value, path) for path, value in settings.items()}
    other_inputs = scenario.pop("inputs.file", None)
    reading = _take_reading_options(scenario, {"inputs": other_inputs, "observations": observations})
    if not ahead and (scenario or (other_inputs is not None and observations is None)):
        raise InputError("--set changes only the forecast, and there is none. Add --ahead N.")
    with temporary_process():  # An operator and a user's filter are tried in it.
        fit = read_fit(source)
        variant, document = at_point(fit.plan, fit.point, fit.best)
        system = variant.system
        require_room(_LEAST_BYTES_PER_VALUE * ahead * (system.model.size + system.network.count))
        later = LaterInputs(fit.plan.inputs, _with_options(document, reading), system)
        if observations is not None:
            later.read_record(plain(observations, "observations.file"))
        series = None if other_inputs is None else later.read_inputs(other_inputs)
        draws = _settings_of_draws(variant, fit)
        smoother = smoother_for(replace(system, cycles=later.cycles), draws[0])
        if paths and smoother != "rts" and mixes_members(system, draws[0]):
            raise InputError(
                "--paths cannot follow a member through a fixed lag, since this filter mixes its members in each "
                "cycle, as filter.rotate does. Leave out --paths, or fit without that."
            )
        experiment, point = _with_cycles(fit, later.cycles)
        order = PredictionOrder(
            fit=fit.kind,
            point=point,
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
        plan = PredictionPlan(experiment, replace(later.with_forecast_times(ahead), prediction=order))
    doubts = [*later.doubts, *_doubts(plan, variant, document, draws)]
    plan.inputs = replace(plan.inputs, doubts=[*doubts, *(f"Of the fit: {warning}" for warning in fit.warnings)])
    return plan


def require_other_store(source: Path | xr.Dataset, out: Path) -> None:
    if isinstance(source, Path) and source.resolve() == out.resolve():
        raise InputError(f"{out} is the fit itself. Choose another --out for the prediction.")


def _count(flag: str, value: Any) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 0:
        raise InputError(f"{flag} should be a whole number from 0 up, not {value!r}.")
    return int(value)


def _take_reading_options(settings: Document, files: Mapping[str, Any]) -> Document:
    """Take out of the settings those that say how to read the ``files``, which are given by their tables' names."""
    tables = [table for table, file in files.items() if file is not None]
    paths = [f"{table}.{key}" for table in tables for key in FILE_OPTIONS]
    paths += ["inputs.columns"] if "inputs" in tables else []
    return {path: settings.pop(path) for path in paths if path in settings}


def _with_options(document: Document, reading: Document) -> Document:
    """Check the options' types, and set them. Without [inputs], its file is about to be refused."""
    document = changed(document, {path: value for path, value in reading.items() if path.split(".")[0] in document})
    static_defaults(document)
    return document


def _with_cycles(fit: Fit, cycles: int) -> tuple[Document, int]:
    """Write the cycles that see observations, since the record gets further times. Return the point's number too."""
    plan = fit.plan
    if "cycles" not in fit.document.get("grid", {}):
        return changed(fit.document, {"cycles": cycles}), fit.point
    index = list(np.unravel_index(fit.point, plan.shape))
    shape = list(plan.shape)
    axis = plan.design.dimensions.index("cycles")
    index[axis] = np.intp(0)
    shape[axis] = 1
    return changed(fit.document, {"grid.cycles": [cycles]}), int(np.ravel_multi_index(index, shape))


def _settings_of_draws(variant: Variant, fit: Fit) -> Array:
    """Return the settings vectors (draws, numbers) of the first repeat that has an estimate."""
    theta = next(own for own in fit.theta if np.isfinite(own).all())
    settings = np.tile(variant.settings.values, (len(theta), 1))
    if variant.system.unknowns:
        variant.system.unknowns.put_natural(theta, settings)
    return settings


def _doubts(plan: PredictionPlan, variant: Variant, document: Document, settings: Array) -> Iterator[str]:
    """Warn of what is known beforehand to make a prediction wrong. The other arguments describe the fit's draws."""
    system = variant.system
    ignores_noise = not (system.filter.update_noise or system.filter.resamples or plan.order.smoother == "none")
    if system.noise and ignores_noise and np.median(abs(settings[:, system.noise.phi_place])) >= _STRONG_CORRELATION:
        yield (
            "The noise is correlated in time, and the filter does not update it. The smoothed state's bands are then "
            "too narrow, by up to several times. Fit with filter.update_noise = true."
        )
    if lookup(document, "estimate.drift"):
        yield (
            "The estimate was let drift, and its last value is held through the whole record here. Where the "
            "parameters were different, the smoothed state is wrong. Trust only its end, and the forecast."
        )
    degrees = variant.settings.slots.get("observations.degrees")
    if degrees and settings[:, degrees.places].min() <= 2:
        yield "A student's error with 2 degrees or fewer has no variance. Go by observed_quantile, not by the moments."
    if plan.order.series and plan.inputs.series:
        span = plan.timeline.analysis_times[[plan.observed_cycles - 1, -1]]
        if not len(plan.inputs.series.long_gaps(*span)):  # Where they continue the fit's, the gap is warned of there.
            yield from gaps_in(plan.order.series, *span)
