"""The estimates at one point of a store, as plain data for the summary."""

import json
from statistics import NormalDist
from typing import Any

import numpy as np
import xarray as xr

from nenkf_dask.estimators.diagnostics import WORDINGS, Diagnosis
from nenkf_dask.estimators.interface import INTERVAL
from nenkf_dask.experiment.document.catalogue import STRATEGIES
from nenkf_dask.store.status import Status
from nenkf_dask.strategies.posterior import POSTERIOR
from nenkf_dask.views.drift import over_time
from nenkf_dask.views.peaks import is_at_best_draw, peaks_at
from nenkf_dask.views.ranking import done, setting_at
from nenkf_dask.views.statistics import json_number, moments, statistics_of

_OF_THE_SAMPLER = ("log_evidence", "log_evidence_error", "effective_draws", "filter_runs", "lost_draws", "roughness")


def without_runaways(point: xr.Dataset, name: str) -> xr.DataArray:
    """Return a variable with NaN for every run that is not done, or in which a parameter ran away."""
    has_run_away = (point["diagnostics"] & Diagnosis.RUNAWAY.value).any("parameter")
    return done(point, name).where(~has_run_away)


def interval_ends(point: xr.Dataset) -> tuple[xr.DataArray, xr.DataArray]:
    """Return each run's 90% interval. A run of the first release has none, and gets that of a normal distribution."""
    mean, std = (without_runaways(point, name) for name in ("estimate", "estimate_std"))
    ends = []
    for name, quantile in zip(("estimate_lower", "estimate_upper"), INTERVAL, strict=True):
        end = mean + NormalDist().inv_cdf(quantile) * std
        ends.append(without_runaways(point, name).fillna(end) if name in point else end)
    return ends[0], ends[1]


def estimates_at(point: xr.Dataset) -> dict[str, Any]:
    """Make one entry of the summary's ``estimates``, but for the point's name."""
    method = setting_at(point, "estimate.method")
    entry = {"method": method, "parameters": _parameters(point)}
    if method == POSTERIOR.name:
        entry["sampler"] = {name: statistics_of(done(point, name)) for name in _OF_THE_SAMPLER if name in point}
        entry["peaks"] = peaks_at(point)
        entry["at_best_draw"] = int(is_at_best_draw(point).sum())
    elif "theta" not in point or method in STRATEGIES:
        entry["strategy"] = method
    elif course := over_time(point):
        entry["over_time"] = course
    return entry


def _parameters(point: xr.Dataset) -> dict[str, Any]:
    """A map has thousands of parameters, so everything is computed for all of them at once."""
    paths = point["parameter"].values.tolist()
    true_values = json.loads(point.attrs["true_values"])
    truths = np.array([true_values.get(path, np.nan) for path in paths])
    lower, upper = interval_ends(point)
    statistics = {name: array.values for name, array in moments(without_runaways(point, "estimate")).items()}
    spreads = without_runaways(point, "estimate_std").mean("repeat").values
    lower_ends, upper_ends = (end.mean("repeat").values for end in (lower, upper))
    covered = ((lower.values <= truths) & (truths <= upper.values)).sum(axis=0)
    flags = point["diagnostics"].values[point["status"].values == Status.DONE]  # (repeats, parameters)
    counts = {wording.words: np.count_nonzero(flags & flag, axis=0) for flag, wording in WORDINGS.items()}
    parameters = {}
    for i, path in enumerate(paths):
        parameters[path] = {
            "repeats": int(statistics["count"][i]),
            **{name: json_number(statistics[name][i]) for name in ("mean", "std", "error")},
            "estimate_std": json_number(spreads[i]),
            "interval": [json_number(lower_ends[i]), json_number(upper_ends[i])],
            "true": true_values.get(path),
            "covered": int(covered[i]) if path in true_values and np.isfinite(lower_ends[i]) else None,
            "diagnostics": {words: int(count[i]) for words, count in counts.items() if count[i]},
        }
    return parameters
