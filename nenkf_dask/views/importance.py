"""Which of a sample's settings matter.

The points are ranked by their scores, so that a few filters that lost the truth do not outweigh all the rest. Then they
are sorted into bins by one setting. That setting's *share* is the part of the ranks' variance that lies between its
bins, less what chance would put there. It is a first-order sensitivity index: an effect that shows only in combination
with another setting is not counted, so the shares add up to less than 1.
"""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from nenkf_dask.arrays import Array
from nenkf_dask.experiment.axis import POINT
from nenkf_dask.store.status import Status
from nenkf_dask.views.ranking import Best, has_bad_run, values_along

_FEWEST_POINTS = 24
_POINTS_PER_BIN = 8
_MOST_BINS = 10


def bins_of(values: Array) -> Array:
    """A bin's number for each value. The bins are about equally full, and equal values share one."""
    count = np.clip(len(values) // _POINTS_PER_BIN, 1, _MOST_BINS)
    smaller_values = np.searchsorted(np.sort(values), values)
    return np.unique(smaller_values * count // len(values), return_inverse=True)[1]


def share_of_variance(values: Array, losses: Array) -> float:
    """From 0 to 1, for one setting's values (points,) and the losses there. An infinite loss ranks last."""
    ranks = pd.Series(losses).rank().to_numpy()
    if np.ptp(ranks) == 0:
        return 0.0
    bins = bins_of(values)
    bin_means = np.bincount(bins, ranks) / np.bincount(bins)
    variance_within = ((ranks - bin_means[bins]) ** 2).sum() / (len(ranks) - len(bin_means))
    return max(0.0, float(1 - variance_within / ranks.var(ddof=1)))


def shares(dataset: xr.Dataset, best: Best | None) -> dict[str, float]:
    """Each sampled path's share, largest first, at the grid's best point. It is empty if too few points have ended."""
    if best is None:
        return {}
    line = tuple(slice(None) if name == POINT else i for name, i in best.index.items())
    losses = best.losses[line]
    status = dataset["status"].values[line]
    has_result = (status == Status.DONE).any(axis=-1) | has_bad_run(status)
    if has_result.sum() < _FEWEST_POINTS:
        return {}
    columns = values_along(dataset, POINT).items()
    found = {path: share_of_variance(values[has_result], losses[has_result]) for path, values in columns}
    return dict(sorted(found.items(), key=lambda item: -item[1]))


def sample_summary(dataset: xr.Dataset, best: Best | None) -> dict[str, Any]:
    """The summary's ``sample``."""
    return {
        "points": dataset.sizes[POINT],
        "paths": list(values_along(dataset, POINT)),
        "shares": shares(dataset, best),
    }
