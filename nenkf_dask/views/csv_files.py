"""A store's runs, and the rows of ``--best-over``, as CSV."""

import re
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from nenkf_dask.experiment.sweep.axis import POINT
from nenkf_dask.store.status import Status
from nenkf_dask.views.ranking import done, swept_dimensions, values_along
from nenkf_dask.views.shown_scores import shown_scores


def spreadsheet_safe(value: Any) -> Any:
    """Put a quote before a text that starts like a formula, because a spreadsheet would run it otherwise."""
    if isinstance(value, str) and re.match(r"\s*[-=+@]", value):
        return f"'{value}"
    return value


def runs_csv(dataset: xr.Dataset) -> str:
    """A row per run, with its point, status, scores and estimates. For an offline fit, a row per distance."""
    if dataset.attrs.get("kind") == "offline":
        return dataset.drop_dims(["variable", "other_variable"]).to_dataframe().to_csv(lineterminator="\n")
    status = dataset["status"].values.ravel()
    indices_of_runs = np.unravel_index(np.arange(status.size), dataset["status"].shape)
    columns: dict[str, Any] = {}
    for dimension, indices in zip([*swept_dimensions(dataset), "repeat"], indices_of_runs, strict=True):
        if dimension in (POINT, "repeat"):
            columns[dimension] = dataset[dimension].values[indices]
        for path, values in values_along(dataset, dimension).items():
            columns[path] = np.array([spreadsheet_safe(value) for value in values.tolist()], object)[indices]
    columns["status"] = np.array([code.name.lower() for code in Status])[status]

    numbers = {name: dataset[name].values for name in shown_scores(dataset)}
    if "estimate" in dataset:
        for i, path in enumerate(dataset["parameter"].values.tolist()):
            numbers[f"estimate:{path}"] = dataset["estimate"].values[..., i]
            numbers[f"estimate_std:{path}"] = dataset["estimate_std"].values[..., i]
    for heading, values in numbers.items():
        columns[heading] = np.where(status == Status.DONE, values.ravel(), np.nan)
    columns["reason"] = [spreadsheet_safe(reason) for reason in dataset["reason"].values.ravel().tolist()]
    if "estimate_lower" in dataset:  # These come last, so that the older columns keep their places.
        for i, path in enumerate(dataset["parameter"].values.tolist()):
            for name in ("estimate_lower", "estimate_upper"):
                columns[f"{name}:{path}"] = done(dataset, name).values[..., i].ravel()
    return pd.DataFrame(columns)[status != Status.SKIPPED].to_csv(index=False, lineterminator="\n")


def best_over_csv(summary: dict[str, Any]) -> str:
    """A row per remaining point, with its best tuning and its held-out score."""
    score = summary["score"]
    rows = []
    for row in summary["best_over"]["rows"]:
        values = {path: spreadsheet_safe(value) for path, value in (row["where"] | row["point"]).items()}
        scores = {score: row["score"]["mean"], "error": row["score"]["error"], "repeats": row["score"]["repeats"]}
        rows.append(values | scores | {"lost": row["lost"], "flattered": row["flattered"]})
    return pd.DataFrame(rows).to_csv(index=False, lineterminator="\n")
