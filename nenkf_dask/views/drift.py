"""Parameters that change with time: their course under ``estimate.drift``, and the sign that it is needed."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from nenkf_dask.arrays import Array
from nenkf_dask.estimators.diagnostics import Diagnosis
from nenkf_dask.store.status import Status
from nenkf_dask.views.ranking import setting_at
from nenkf_dask.views.statistics import json_number

_LISTED_TIMES = 10
_SPEEDING_UP = 1.25  # An estimate that merely leaves its prior slows down, or at most keeps its speed.


@dataclass(frozen=True)
class Course:
    """θ over time at one point of a store, averaged over its repeats."""

    cycles: Array  # (times,): how many cycles had been assimilated
    mean: Array  # (times, parameters)
    spread: Array
    repeats: int


def course_at(point: xr.Dataset, most_times: int, parameters: Array | slice = slice(None)) -> Course | None:
    """Return θ at evenly spaced times up to the end, or None without ``estimate.drift`` or a run that counts."""
    if "theta" not in point or not setting_at(point, "estimate.drift"):
        return None
    has_run_away = (point["diagnostics"].values & Diagnosis.RUNAWAY.value).any(axis=-1)
    repeats = np.flatnonzero((point["status"].values == Status.DONE) & ~has_run_away)
    if not len(repeats):
        return None
    window = setting_at(point, "estimate.window")
    cycles = setting_at(point, "cycles")
    outer_cycles = np.unique(np.ceil(np.linspace(0, cycles, most_times + 1)[1:] / window).astype(int))
    theta = point["theta"].isel(repeat=repeats, outer_cycle=outer_cycles, parameter=parameters).values
    mean = np.nanmean(theta, axis=2).mean(axis=0)
    spread = np.nanstd(theta, axis=2, ddof=1).mean(axis=0)
    return Course(np.minimum(outer_cycles * window, cycles), mean, spread, len(repeats))


def over_time(point: xr.Dataset) -> list[dict[str, Any]]:
    """Make the summary's ``over_time`` of one point. It is empty without ``estimate.drift``."""
    course = course_at(point, _LISTED_TIMES)
    if course is None:
        return []
    paths = point["parameter"].values.tolist()
    rows = []
    for cycles, means, spreads in zip(course.cycles.tolist(), course.mean, course.spread, strict=True):
        columns = zip(paths, means, spreads, strict=True)
        parameters = {
            path: {"mean": json_number(mean), "estimate_std": json_number(std)} for path, mean, std in columns
        }
        rows.append({"cycles": cycles, "parameters": parameters})
    return rows


def keeps_moving(dataset: xr.Dataset) -> bool:
    """Tell whether most estimates that were still drifting moved faster in the run's second half than just before."""
    is_flagged = (dataset["diagnostics"].values & Diagnosis.DRIFTING.value) != 0
    is_flagged &= (dataset["status"].values == Status.DONE)[..., None]
    verdicts = []
    for *run, parameter in np.argwhere(is_flagged)[:_LISTED_TIMES]:
        theta = dataset["theta"][*run, :, :, parameter].dropna("outer_cycle", how="all")
        quarter, middle, end = theta[[len(theta) // 4, len(theta) // 2, -1]].mean("member").values
        verdicts.append(abs(end - middle) / 2 > _SPEEDING_UP * abs(middle - quarter))
    return 2 * sum(verdicts) > len(verdicts)
