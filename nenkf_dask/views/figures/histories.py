"""Estimated parameters θ over the outer cycles: the mean of each repeat, and the members of one repeat."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from nenkf_dask.arrays import Array
from nenkf_dask.store.status import Status
from nenkf_dask.views.drift import course_at
from nenkf_dask.views.figures.chart import Chart, Layer, Scale, thinned
from nenkf_dask.views.figures.layers import band
from nenkf_dask.views.figures.outputs import time_axis
from nenkf_dask.views.figures.references import reference_lines
from nenkf_dask.views.figures.result import Result
from nenkf_dask.views.statistics import moments

# One chart shows at most this many cycles, repeats and members.
_MOST_CYCLES = 300
_MOST_REPEATS = 30
_MOST_MEMBERS = 30

_EACH_REPEAT = "The parameters over time, each repeat"
_ONE_ENSEMBLE = "The parameters over time, one ensemble"

_MOST_HISTORIES = 12  # This many parameters get a chart over time.
_MANY_PARAMETERS = 30  # Of more than this, as in a map, only a few are shown over time.
_MOST_ENSEMBLES = 2  # Where there are several repeats, this many also get a chart of one repeat's members.


def read_history(result: Result, index: dict[str, int], parameters: Array, statuses: list[Status]) -> xr.DataArray:
    """Read θ of one point's runs with these statuses, as (repeat, outer_cycle, member, parameter), padded with NaN."""
    point = result.dataset[["status", "theta"]].isel(index)
    repeats = np.flatnonzero(np.isin(point["status"].values, statuses))
    theta = point["theta"].isel(repeat=repeats[:_MOST_REPEATS], parameter=parameters)
    if not theta.size:
        return theta
    is_written = np.isfinite(theta.isel(member=slice(2), parameter=0).values).any(axis=(0, 2))
    cycles_reached = np.flatnonzero(is_written).max(initial=0) + 1
    shown_cycles = thinned(cycles_reached, _MOST_CYCLES)
    return theta.isel(outer_cycle=shown_cycles).load().dropna("repeat", how="all")


def history_charts(result: Result) -> Iterator[Chart]:
    """Draw each parameter's mean in each repeat, and then the ensembles of one repeat."""
    if "theta" not in result.dataset:
        return
    shown = np.arange(min(len(result.parameters), _MOST_HISTORIES))
    if len(result.parameters) > _MANY_PARAMETERS:
        shown = thinned(len(result.parameters), _MOST_ENSEMBLES)
    paths = [result.parameters[i] for i in shown]
    theta = read_history(result, result.focus, shown, [Status.DONE, Status.PENDING])
    if not theta.size:
        return
    yield from _course_charts(result, shown)
    is_unfinished = (result.point["status"].values == Status.PENDING).any()
    last_cycle = max(int(theta["outer_cycle"][-1]), 1)
    x = Scale("outer cycle", whole=True, span=() if is_unfinished else (0, last_cycle))

    repeats = result.dataset.sizes["repeat"]
    if repeats > 1:
        caption = f"{repeats:,} repeats.{result.focus_text}"
        if theta.sizes["repeat"] < repeats:
            caption = f"{theta.sizes['repeat']} of {caption}"
        for i, path in enumerate(paths):
            layers = [_means_of_repeats(theta.isel(parameter=i)), *reference_lines(result, path)]
            yield Chart(f"{path} over time, each repeat", x, Scale(path), layers, caption, group=_EACH_REPEAT)
        paths = paths[:_MOST_ENSEMBLES]

    caption = f"The parameter ensemble of repeat {int(theta['repeat'][0])}, from the prior on.{result.focus_text}"
    for i, path in enumerate(paths):
        layers = [*_ensemble(theta.isel(parameter=i, repeat=0)), *reference_lines(result, path)]
        yield Chart(f"{path} over time, one ensemble", x, Scale(path), layers, caption, group=_ONE_ENSEMBLE)


def _course_charts(result: Result, parameters: Array) -> Iterator[Chart]:
    """Draw the parameters that drift against the record's own times."""
    course = course_at(result.point, _MOST_CYCLES, parameters)
    if course is None:
        return
    times, scale = time_axis(result.point, slice(0, course.cycles[-1]))
    x = times[course.cycles - 1]
    caption = f"Each value rests on the observations up to then, so it lags behind a change.{result.focus_text}"
    if course.repeats > 1:
        caption = f"The mean of {course.repeats:,} repeats. {caption}"
    for i, mean, spread in zip(parameters, course.mean.T, course.spread.T, strict=True):
        path = result.parameters[i]
        layers = [band(x, mean, spread, "± spread"), Layer("line", {"x": x, "y": mean}, "estimate")]
        yield Chart(f"{path} as it drifts", scale, Scale(path), layers, caption, group="The parameters as they drift")


def _means_of_repeats(theta: xr.DataArray) -> Layer:
    """Draw a line for each repeat's ensemble mean. ``theta`` is (repeat, outer_cycle, member)."""
    means = list(theta.mean("member").values)
    cycles = theta["outer_cycle"].values
    return Layer("lines", {"xs": [cycles for _ in means], "ys": means}, "ensemble mean of a repeat")


def _ensemble(theta: xr.DataArray) -> list[Layer]:
    """Draw the members, spread and mean of one ensemble. ``theta`` is (outer_cycle, member)."""
    theta = theta.dropna("member", how="all")
    cycles = theta["outer_cycle"].values
    members = list(theta.values.T[:_MOST_MEMBERS])
    statistics = moments(theta, over="member")
    return [
        Layer("faint lines", {"xs": [cycles for _ in members], "ys": members}, "members"),
        band(cycles, statistics["mean"].values, statistics["std"].values, "± spread"),
        Layer("line", {"x": cycles, "y": statistics["mean"].values}, "ensemble mean"),
    ]
