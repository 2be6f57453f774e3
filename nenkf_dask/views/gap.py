"""How far an estimate's score is from the best that a search around it found."""

import json
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import stdtrit

from nenkf_dask.experiment.document.score_names import loss_sign
from nenkf_dask.store.status import Status
from nenkf_dask.views.ranking import Best, done, grid_paths


def search_summary(dataset: xr.Dataset, best: Best | None) -> dict[str, Any]:
    record = json.loads(dataset.attrs["refine"])
    is_computed = ~dataset["status"].isin([Status.PENDING, Status.SKIPPED]).any("repeat")
    return {
        **record,
        "outside": record.get("outside"),
        "computed": int(is_computed.sum()),
        "gap": _gap(dataset, record["estimate"], best) if best else None,
    }


def _gap(dataset: xr.Dataset, estimate: dict[str, float], best: Best) -> dict[str, Any] | None:
    """Find how much worse the estimate scores than the best point, repeat by repeat, unless either lacks a repeat."""
    score = dataset.attrs["score"]
    scores = done(dataset, score)
    centre = {name: estimate[path] for name, path in grid_paths(dataset).items() if path in estimate}
    at_estimate = scores.sel(centre).values.ravel()
    at_best = scores.isel(best.index).values
    if np.isnan(at_estimate).any() or np.isnan(at_best).any():
        return None
    gaps = loss_sign(score) * (at_estimate - at_best)
    interval = None
    if len(gaps) > 1:
        half_width = stdtrit(len(gaps) - 1, 0.975) * gaps.std(ddof=1) / len(gaps) ** 0.5
        interval = [float(gaps.mean() - half_width), float(gaps.mean() + half_width)]
    return {
        "estimate_score": float(at_estimate.mean()),
        "best_score": float(at_best.mean()),
        "mean": float(gaps.mean()),
        "interval": interval,
    }
