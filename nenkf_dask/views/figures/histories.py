"""Estimated parameters θ over the outer cycles: the mean of each repeat, and the members of one repeat."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from nenkf_dask.arrays import Array
from nenkf_dask.store.status import Status
from nenkf_dask.views.figures.chart import Chart, Layer, Scale, thinned
from nenkf_dask.views.figures.layers import band
from nenkf_dask.views.figures.pairing import Overlays
from nenkf_dask.views.figures.references import reference_lines
from nenkf_dask.views.figures.result import Result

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
    """θ at one point, for the runs with these statuses: (repeat, outer_cycle, member, parameter), padded with NaN."""
    point = result.dataset[["status", "theta"]].isel(index)
    repeats = np.flatnonzero(np.isin(point["status"].values, statuses))
    theta = point["theta"].isel(repeat=repeats[:_MOST_REPEATS], parameter=parameters)
    if not theta.size:
        return theta
    is_written = np.isfinite(theta.isel(member=slice(2), parameter=0).values).any(axis=(0, 2))
    cycles_reached = np.flatnonzero(is_written).max(initial=0) + 1
    shown_cycles = thinned(cycles_reached, _MOST_CYCLES)
    return theta.isel(outer_cycle=shown_cycles).load().dropna("repeat", how="all")


def history_charts(result: Result, overlays: Overlays, where: str) -> Iterator[Chart]:
    """Each parameter's mean in each repeat, and then the ensembles of one repeat. ``where`` ends each caption."""
    shown = np.arange(min(len(result.parameters), _MOST_HISTORIES))
    if len(result.parameters) > _MANY_PARAMETERS:
        shown = thinned(len(result.parameters), _MOST_ENSEMBLES)
    paths = [result.parameters[i] for i in shown]
    theta = read_history(result, result.focus, shown, [Status.DONE, Status.PENDING])
    if not theta.size:
        return
    is_unfinished = (result.dataset["status"].isel(result.focus).values == Status.PENDING).any()
    last_cycle = max(int(theta["outer_cycle"][-1]), 1)
    x = Scale("outer cycle", whole=True, span=() if is_unfinished else (0, last_cycle))

    repeats = result.dataset.sizes["repeat"]
    if repeats > 1:
        caption = f"{repeats:,} repeats.{where}"
        if theta.sizes["repeat"] < repeats:
            caption = f"{theta.sizes['repeat']} of {caption}"
        for i, path in enumerate(paths):
            layers = [_means_of_repeats(theta.isel(parameter=i)), *reference_lines(result, path, overlays)]
            yield Chart(f"{path} over time, each repeat", x, Scale(path), layers, caption, group=_EACH_REPEAT)
        paths = paths[:_MOST_ENSEMBLES]

    caption = f"The parameter ensemble of repeat {int(theta['repeat'][0])}, from the prior on.{where}"
    for i, path in enumerate(paths):
        layers = [*_ensemble(theta.isel(parameter=i, repeat=0)), *reference_lines(result, path, overlays)]
        yield Chart(f"{path} over time, one ensemble", x, Scale(path), layers, caption, group=_ONE_ENSEMBLE)


def _means_of_repeats(theta: xr.DataArray) -> Layer:
    """A line for each repeat's ensemble mean. ``theta`` is (repeat, outer_cycle, member)."""
    means = list(theta.mean("member").values)
    cycles = theta["outer_cycle"].values
    return Layer("lines", {"xs": [cycles for _ in means], "ys": means}, "ensemble mean of a repeat")


def _ensemble(theta: xr.DataArray) -> list[Layer]:
    """The members, spread and mean of one ensemble. ``theta`` is (outer_cycle, member)."""
    theta = theta.dropna("member", how="all")
    cycles = theta["outer_cycle"].values
    members = list(theta.values.T[:_MOST_MEMBERS])
    mean = theta.mean("member")
    count = theta.count("member")
    variance = ((theta - mean) ** 2).sum("member") / (count - 1).where(count > 1)
    return [
        Layer("faint lines", {"xs": [cycles for _ in members], "ys": members}, "members"),
        band(cycles, mean.values, variance.values**0.5, "± spread"),
        Layer("line", {"x": cycles, "y": mean.values}, "ensemble mean"),
    ]
