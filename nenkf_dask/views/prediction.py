"""A prediction's answer as plain data. ``docs/reference/summary.md`` has the keys."""

import json
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from nenkf_dask.arrays import Array
from nenkf_dask.prediction.mixture import QUANTILES
from nenkf_dask.store.logs import POINTER_TO_LOGS
from nenkf_dask.store.status import Status
from nenkf_dask.views.failed_runs import failures_summary
from nenkf_dask.views.prediction_text import scenario_text
from nenkf_dask.views.statistics import json_number

_MOST_COLUMNS = 4  # whose forecasts are listed
_MOST_LEADS = 5
_FEWEST_ANCESTORS = 20
_FEWEST_MEMBERS_OF_A_DRAW = 10
_LARGEST_VARIANCE_RATIO = 1.25
_BAND = (QUANTILES[0], QUANTILES[-1])


def is_prediction(dataset: xr.Dataset) -> bool:
    return dataset.attrs.get("kind") == "prediction"


def done_repeats(dataset: xr.Dataset) -> xr.Dataset:
    return dataset.isel(repeat=dataset["status"].values == Status.DONE)


def observations_of(dataset: xr.Dataset) -> xr.DataArray:
    """Return a user's observations or a twin's. Those at the forecast's times have not been assimilated."""
    return dataset["observations" if "observations" in dataset else "twin_observations"]


def time_text(dataset: xr.Dataset, row: int) -> str:
    if "date" not in dataset.variables:
        return f"{dataset['time'].values[row]:.10g}"
    return str(np.datetime_as_string(dataset["date"].values[row], unit="auto"))


def prediction_summary(dataset: xr.Dataset, is_running: bool = False) -> dict[str, Any]:
    status = dataset["status"].values
    is_forecast = dataset["is_forecast"].values
    done = done_repeats(dataset)
    warnings = prediction_warnings(dataset)
    if (pending := np.count_nonzero(status == Status.PENDING)) and not is_running:
        warnings.append(f"The store is not finished: {pending:,} runs are pending.")
    return {
        "kind": "prediction",
        "failures": failures_summary(dataset),
        "runs": {code.name.lower(): int(np.sum(status == code)) for code in Status},
        "repeats": len(status),
        **json.loads(dataset.attrs["prediction"]),
        "record": _span(dataset, np.flatnonzero(~is_forecast)),
        "ahead": _span(dataset, np.flatnonzero(is_forecast)),
        "shown_repeat": int(done["repeat"][0]) if done.sizes["repeat"] else None,
        "forecast": list(_forecast(done.isel(repeat=0))) if done.sizes["repeat"] else [],
        **_coverages(done),
        "warnings": warnings,
        "advice": [],
    }


def _span(dataset: xr.Dataset, rows: Array) -> dict[str, Any] | None:
    if len(rows) == 0:
        return None
    return {"times": len(rows), "first": time_text(dataset, rows[0]), "last": time_text(dataset, rows[-1])}


def _forecast(run: xr.Dataset) -> Iterator[dict[str, Any]]:
    """Yield a new observation of the first few columns, at a few leads from the first to the last."""
    rows = np.flatnonzero(run["is_forecast"].values)
    chosen = np.unique(np.linspace(0, len(rows) - 1, min(len(rows), _MOST_LEADS)).round().astype(int))
    for column in range(min(run.sizes["column"], _MOST_COLUMNS)):
        for row in rows[chosen].tolist():
            value = run.isel(column=column, time=row)
            yield {
                "column": value["column"].item(),
                "time": time_text(run, row),
                "mean": json_number(value["observed_mean"].item()),
                "std": json_number(value["observed_std"].item()),
                "interval": [json_number(value["observed_quantile"].sel(quantile=end).item()) for end in _BAND],
            }


def _coverage(quantiles: xr.DataArray, values: xr.DataArray, is_counted: Array) -> dict[str, int] | None:
    """Count the values at the times of a mask, and those of them that lie within the 90% band."""
    lower, upper = (quantiles.sel(quantile=end, drop=True).isel(time=is_counted) for end in _BAND)
    values = values.isel(time=is_counted)
    count = int((values.notnull() & lower.notnull()).sum())
    return {"values": count, "covered": int(((lower <= values) & (values <= upper)).sum())} if count else None


def _coverages(done: xr.Dataset) -> dict[str, dict[str, int] | None]:
    """Compare the forecast with later observations, and the smoothed state with a twin's truth.

    The observations have not followed a scenario, and so cannot judge its forecast.
    """
    is_forecast = done["is_forecast"].values
    is_comparable = is_forecast & (not scenario_text(json.loads(done.attrs["prediction"])))
    coverages = {"coverage": _coverage(done["observed_quantile"], observations_of(done), is_comparable)}
    of_truth = _coverage(done["state_quantile"], done["truth"], ~is_forecast) if "truth" in done else None
    return coverages | {"truth_coverage": of_truth}


def prediction_warnings(dataset: xr.Dataset) -> list[str]:
    failures = failures_summary(dataset)
    warnings = [failures["warning"]] if failures else []
    for status in (Status.DIVERGED, Status.FAILED):
        reasons = Counter(dataset["reason"].values[dataset["status"].values == status].tolist())
        for reason, _ in reasons.most_common(1):
            logs = f" {POINTER_TO_LOGS}" if status == Status.FAILED else ""
            warnings.append(f"{reasons.total():,} of the repeats {status.name.lower()}. {reason.rstrip('.')}.{logs}")
    done = done_repeats(dataset)
    if done.sizes["repeat"]:
        description = json.loads(dataset.attrs["prediction"])
        warnings += [*_of_losses(done, description["draws"]), *_of_bands(done, description)]
    return warnings + json.loads(dataset.attrs.get("doubts", "[]"))


def _of_losses(done: xr.Dataset, draws: int) -> Iterator[str]:
    lost = done["lost_draws"].values  # (repeats, times)
    if lost.any():
        row = int(lost.any(axis=0).argmax())
        first = time_text(done, row)
        earliest = int(lost[:, row].argmax())
        reason = done["reason"].values[earliest]
        if len(lost) > 1:
            affected = np.count_nonzero(lost.any(axis=1))
            reason = f"That is in repeat {done['repeat'].values[earliest]}, and {affected:,} have such losses. {reason}"
        if draws == 1:
            yield f"The prediction is NaN from the time {first} on. {reason}"
        else:
            yield (
                f"From the time {first} on, up to {lost.max():,} of the {draws:,} draws are lost. The prediction is "
                f"that of the others, and so leaves out the wildest outcomes. {reason}"
            )
    is_unknown = done["observed_mean"].isnull().values & (lost < draws)[..., None]
    if is_unknown.any():
        yield (
            f"{np.count_nonzero(is_unknown):,} values of observed_mean and its bands are NaN. The operator or the "
            "distribution gave no number for some member there, or your distribution has no attribute draw."
        )


def _of_bands(done: xr.Dataset, description: dict[str, Any]) -> Iterator[str]:
    if "effective_ancestors" in done:
        is_poor = (done["effective_ancestors"] < _FEWEST_ANCESTORS).any("repeat").values
        if is_poor.any():
            yield (
                f"At {np.count_nonzero(is_poor):,} times up to {time_text(done, np.flatnonzero(is_poor)[-1])}, the "
                f"smoothed state rests on fewer than {_FEWEST_ANCESTORS} distinct particles, so its mean is noisy and "
                "its bands are too narrow. Fit with more filter.members."
            )
    members = description["members"]
    held = (members - 1) / (members + 1)
    if description["draws"] == 1 and held < _BAND[1] - _BAND[0] - 1e-9:
        yield (
            f"With {members} members, the state's outer quantiles are its smallest and its largest member, which hold "
            f"about {held:.0%} of the probability and not 90%. Go by state_std, or fit with more filter.members."
        )
    elif members < _FEWEST_MEMBERS_OF_A_DRAW:
        yield f"With {members} members in each draw, the 90% bands are somewhat too narrow. Fit with more of them."
    ratio = float(done["variance_ratio"].fillna(1.0).median())
    if not 1 / _LARGEST_VARIANCE_RATIO <= ratio <= _LARGEST_VARIANCE_RATIO:
        yield (
            f"The filter's own variance is {ratio:.2g} times that of its members at the record's end. The bands come "
            f"from the members, and so are too {'narrow' if ratio > 1 else 'wide'} by the filter's own account."
        )
    if description["smoother"] == "none":
        yield (
            "Your filter does not update further columns of an ensemble as it does its own, so it cannot smooth. "
            "Within the record, each state is the filter's analysis. The forecast is not affected."
        )
