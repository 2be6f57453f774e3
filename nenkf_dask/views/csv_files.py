"""A store's runs, and the rows of ``--best-over``, as CSV."""

import json
import re
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from nenkf_dask.errors import InputError
from nenkf_dask.experiment.sweep.axis import POINT
from nenkf_dask.store.status import Status
from nenkf_dask.views.declared_scores import elements_of, ranked, shown_scores
from nenkf_dask.views.prediction import done_repeats, is_prediction
from nenkf_dask.views.ranking import done, proposed_paths, swept_dimensions, values_along
from nenkf_dask.views.settings import fixed_settings


def spreadsheet_safe(value: Any) -> Any:
    """Put a quote before a text that starts like a formula, because a spreadsheet would run it otherwise."""
    if isinstance(value, str) and re.match(r"\s*[-=+@]", value):
        return f"'{value}"
    return value


def runs_csv(dataset: xr.Dataset, with_settings: bool = False) -> str:
    """Write a row per run, with its point, status, scores and estimates. An offline fit has a row per distance."""
    if dataset.attrs.get("kind") == "offline":
        return dataset.drop_dims(["variable", "other_variable"]).to_dataframe().to_csv(lineterminator="\n")
    if is_prediction(dataset):
        if with_settings:
            raise InputError("--settings adds columns to a table of runs, and this is a prediction. Leave it out.")
        return _predicted_values(dataset).to_csv(index=False, lineterminator="\n")
    return _runs(dataset, with_settings).to_csv(index=False, lineterminator="\n")


def _predicted_values(dataset: xr.Dataset) -> pd.DataFrame:
    """Make a row for each repeat that is done, each time, and each variable of the state or column of observations."""
    dataset = done_repeats(dataset)
    tables = []
    for kind, dimension in (("state", "variable"), ("observed", "column")):
        columns = {
            "is_forecast": dataset["is_forecast"],
            "mean": dataset[f"{kind}_mean"],
            "std": dataset[f"{kind}_std"],
        }
        for quantile in dataset["quantile"].values.tolist():
            columns[f"quantile:{quantile:g}"] = dataset[f"{kind}_quantile"].sel(quantile=quantile, drop=True)
        table = xr.Dataset(columns).to_dataframe(["repeat", dimension, "time"]).reset_index()
        table["name"] = table[dimension].map(spreadsheet_safe)
        leading = ["repeat", "kind", "name", "time", *(["date"] if "date" in table else [])]
        tables.append(table.assign(kind=kind)[[*leading, *columns]])
    return pd.concat(tables)


def stores_csv(datasets: dict[str, xr.Dataset]) -> str:
    """Write the runs of several stores, with each one's name and its fixed settings."""
    tables = {spreadsheet_safe(name): _runs(dataset, with_settings=True) for name, dataset in datasets.items()}
    table = pd.concat({name: table.astype(object) for name, table in tables.items()}, names=["store", "row"])
    return table.droplevel("row").to_csv(lineterminator="\n")


def _runs(dataset: xr.Dataset, with_settings: bool) -> pd.DataFrame:
    dataset = ranked(dataset)
    elements = elements_of(dataset)
    status = dataset["status"].values.ravel()
    indices_of_runs = np.unravel_index(np.arange(status.size), dataset["status"].shape)
    columns: dict[str, Any] = {}
    for dimension, indices in zip([*swept_dimensions(dataset), "repeat"], indices_of_runs, strict=True):
        if dimension in (POINT, "repeat"):
            columns[dimension] = dataset[dimension].values[indices]
        for path, values in values_along(dataset, dimension).items():
            columns[path] = np.array([spreadsheet_safe(value) for value in values.tolist()], object)[indices]
    for path, name in proposed_paths(dataset).items():
        columns[path] = pd.array(dataset[name].values.ravel(), "Int64" if dataset[name].attrs["whole"] else float)
    columns["status"] = np.array([code.name.lower() for code in Status])[status]

    columns |= {name: done(dataset, name).values.ravel() for name in shown_scores(dataset) if name not in elements}
    columns |= _by_parameter(dataset, "estimate", "estimate_std")
    columns["reason"] = [spreadsheet_safe(reason) for reason in dataset["reason"].values.ravel().tolist()]
    columns |= _by_parameter(dataset, "estimate_lower", "estimate_upper")  # Scripts rely on the columns' order.
    columns |= {name: done(dataset, name).values.ravel() for name in elements}
    for path, value in fixed_settings(dataset).items() if with_settings else ():
        columns[path] = json.dumps(value) if isinstance(value, list | dict) else spreadsheet_safe(value)
    return pd.DataFrame(columns)[status != Status.SKIPPED]


def _by_parameter(dataset: xr.Dataset, *names: str) -> dict[str, np.ndarray]:
    arrays = {name: done(dataset, name).values for name in names if name in dataset}
    paths = dataset["parameter"].values.tolist() if arrays else []
    return {f"{name}:{path}": arrays[name][..., i].ravel() for i, path in enumerate(paths) for name in arrays}


def best_over_csv(summary: dict[str, Any]) -> str:
    """Write a row per remaining point, with its best tuning and its held-out score."""
    score = summary["score"]
    rows = []
    for row in summary["best_over"]["rows"]:
        values = {path: spreadsheet_safe(value) for path, value in (row["where"] | row["point"]).items()}
        scores = {score: row["score"]["mean"], "error": row["score"]["error"], "repeats": row["score"]["repeats"]}
        rows.append(values | scores | {"lost": row["lost"], "flattered": row["flattered"]})
    return pd.DataFrame(rows).to_csv(index=False, lineterminator="\n")
