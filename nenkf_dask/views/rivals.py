"""The points that are as good as the best one, within the error.

All points of a repeat share their random draws, so the difference of two scores is far more certain than either score.
The *margin* is half the 95% interval of such a difference, near the best point. With a user's observations the repeats
share the data too, and the margin is at least what chance in those data could change.
"""

from typing import Any

import numpy as np
import xarray as xr
from scipy.special import chdtri

from nenkf_dask.views.ranking import Best, done, swept_dimensions, values_along
from nenkf_dask.views.statistics import student_95

_RUNNERS_UP = 10  # Their median error is used, since one filter that lost the truth once has a huge error of its own.
_DECISIVE_EVIDENCE = 3.0  # This much log-evidence makes a model 20 times as probable.


def as_good_as(dataset: xr.Dataset, best: Best) -> dict[str, Any] | None:
    """The ``margin``, the number of other ``points`` within it, and each path's ``values`` among them and the best.

    Of a path with numbers, only the smallest and the largest are given. None means that the error is not known.
    """
    margins = [_margin_of_repeats(dataset, best), _margin_of_data(dataset, best)]
    if not any(margins):
        return None
    margin = max(margins)
    indices = np.nonzero(best.losses <= best.losses.min() + margin)
    values = {}
    for name, along in zip(swept_dimensions(dataset), indices, strict=True):
        for path, all_values in values_along(dataset, name).items():
            if path not in best.point:
                continue
            found = all_values[np.unique(along)]
            is_numeric = found.dtype.kind in "if"
            values[path] = np.unique([found.min(), found.max()]).tolist() if is_numeric else found.tolist()
    return {"margin": margin, "points": len(indices[0]) - 1, "values": values}


def _margin_of_repeats(dataset: xr.Dataset, best: Best) -> float:
    """It is 0 with fewer than two repeats."""
    losses = best.losses.ravel()
    leaders = np.argsort(losses, kind="stable")[: 1 + _RUNNERS_UP]
    leaders = leaders[np.isfinite(losses[leaders])]
    scores = done(dataset, dataset.attrs["score"]).values.reshape(len(losses), -1)[leaders]  # (leaders, repeats)
    differences = scores[1:] - scores[0]
    differences = differences[:, np.isfinite(differences).all(axis=0)]
    rivals, repeats = differences.shape
    if rivals == 0 or repeats < 2:
        return 0.0
    errors = differences.std(axis=1, ddof=1) / np.sqrt(repeats)
    return student_95(repeats - 1) * float(np.median(errors))


def _margin_of_data(dataset: xr.Dataset, best: Best) -> float:
    """For a log-likelihood it is that of the 95% likelihood-ratio region: half a quantile of χ²."""
    score = dataset.attrs["score"]
    if score == "rmse":
        return 0.0
    if score == "log_evidence":
        return _DECISIVE_EVIDENCE
    swept = [item for name in swept_dimensions(dataset) for item in values_along(dataset, name).items()]
    freedom = sum(path in best.point and len(values) > 1 for path, values in swept)
    return float(chdtri(max(freedom, 1), 0.05)) / 2
