"""A prediction's summary in words, which the terminal, the report and the live page share."""

from collections.abc import Iterator
from typing import Any

from nenkf_dask.views import wording

_SMOOTHERS = {
    "rts": "smoothed by the ensemble Rauch-Tung-Striebel smoother",
    "fixed-lag": "each smoothed by the next {lag} times with observations",
    "ancestors": "smoothed along the particles' ancestors",
    "none": "filtered and not smoothed",
}
_WHOLE_FROM = 100  # With this standard deviation or more, a value needs no decimals.
_EXACT = "taken as exact, so the bands leave out their uncertainty"


def description_lines(summary: dict[str, Any]) -> Iterator[str]:
    """Say what was run, with which parameters, and over which times."""
    yield "Runs: " + ", ".join(f"{count:,} {name}" for name, count in summary["runs"].items() if count)
    yield f"Parameters: {_parameters(summary)}"
    record = summary["record"]
    yield f"Record: {_times(record)}, {_SMOOTHERS[summary['smoother']].format(lag=summary['lag'])}"
    if (later := record["times"] - summary["fitted_times"]) > 0:
        yield f"Not refitted: the last {later:,} times correct the state, and not the parameters"
    if summary["ahead"]:
        yield f"Forecast: {_times(summary['ahead'])}"
    if scenario := scenario_text(summary):
        yield f"Scenario: {scenario}"
    if summary["truth_coverage"]:
        yield f"Truth: the smoothed state's 90% bands hold {_held(summary['truth_coverage'])}"
    if summary["coverage"]:
        yield f"Later observations: the forecast's 90% bands hold {_held(summary['coverage'])}"


def scenario_text(description: dict[str, Any]) -> str:
    """Say what the forecast's scenario changes. Without one the text is empty."""
    changes = [wording.point_text(description["scenario"]), "other inputs" * description["has_other_inputs"]]
    return ", and ".join(filter(None, changes))


def _held(coverage: dict[str, int]) -> str:
    return f"{coverage['covered']:,} of {coverage['values']:,} ({coverage['covered'] / coverage['values']:.0%})"


def _times(span: dict[str, Any]) -> str:
    if span["times"] == 1:
        return f"1 time, {span['first']}"
    return f"{span['times']:,} times from {span['first']} to {span['last']}"


def _parameters(summary: dict[str, Any]) -> str:
    best = wording.point_text(summary["best"])
    at_best = f" at the best point, {best}" if best else ""
    if summary["fit"] == "posterior":
        return f"a mixture over {summary['draws']:,} draws from the posterior{at_best}"
    if summary["fit"] == "estimate":
        values = ", ".join(f"{path} = {value:.4g}" for path, value in summary["estimate"].items())
        values = values or f"{summary['parameters']:,} values"
        if summary["repeats"] > 1:
            return f"each repeat's final estimates (on average {values}){at_best}, {_EXACT}"
        return f"the final estimates ({values}){at_best}, {_EXACT}"
    if summary["fit"] == "sweep":
        return f"those of the best point ({best}), {_EXACT}"
    return f"the experiment's own, {_EXACT}"


def forecast_title(summary: dict[str, Any]) -> str:
    repeat = f", in repeat {summary['shown_repeat']}" if summary["repeats"] > 1 else ""
    return f"Forecast of a new observation{repeat}"


def forecast_rows(summary: dict[str, Any]) -> list[dict[str, str]]:
    """Each row maps the table's headings to its cells."""
    rows = []
    for entry in summary["forecast"]:
        if entry["std"] and entry["std"] >= _WHOLE_FROM:
            entry = entry | {"mean": round(entry["mean"]), "interval": [round(end) for end in entry["interval"]]}
        value = "unknown" if None in (entry["mean"], entry["std"]) else wording.plus_minus(entry["mean"], entry["std"])
        interval = wording.interval_text(entry | {"estimate_std": entry["std"]})
        rows.append({"Column": entry["column"], "Time": entry["time"], "Mean ± std": value, "90% interval": interval})
    return rows


def prediction_lines(summary: dict[str, Any]) -> Iterator[str]:
    yield from description_lines(summary)
    if rows := forecast_rows(summary):
        yield f"{forecast_title(summary)}:"
    for row in rows:
        interval = f"   (90%: {row['90% interval']})" if row["90% interval"] else ""
        yield f"  {row['Column']} at {row['Time']}: {row['Mean ± std']}{interval}"
