"""The points that are as good as the best one, within the error.

The points of a repeat use common random numbers, so a difference of two scores is far more certain than either score.
Each point has a *margin* of its own, from its paired differences from the best, and is worse if its mean difference is
above that. The score's declared margin says which points are as good. A point that is neither is *undecided*.
"""

from functools import cache
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import chdtri, ndtri

from nenkf_dask.arrays import Array
from nenkf_dask.experiment.document.score_names import loss_sign
from nenkf_dask.methods.declarations import DataMargin, PairedMargin
from nenkf_dask.views.declared_scores import margin_of
from nenkf_dask.views.ranking import Best, done, is_twin, swept_dimensions, values_along

_LEVEL = 0.025  # This is how often an equal point may be called worse. With two points it makes a two-sided 95% t-test.
_QUANTILES = 1000
_STANDARD_ERRORS = 2.0  # A margin grows by so many of a difference's, where the runs store their own.


@cache
def _critical_value(rivals: int, freedom: int) -> float:
    """Return how many standard errors an equal point may lie behind the best of so many rivals.

    It is a quantile of the studentized maximum: the largest of ``rivals`` normal numbers, over an independent estimate
    of their standard deviation. The numbers are taken to be independent, which errs on the safe side whatever the
    points' variances are. With one rival it is Student's t.
    """
    probabilities = (np.arange(_QUANTILES) + 0.5) / _QUANTILES
    largest = ndtri(probabilities ** (1 / rivals))
    deviations = np.sqrt(chdtri(freedom, probabilities) / freedom)
    return float(np.quantile(np.divide.outer(largest, deviations), 1 - _LEVEL))


def paired_margins(differences: Array) -> Array:
    """Return the margins (..., rivals) of the differences from the best (..., rivals, repeats).

    A lacking run is NaN. The margin is infinite for a rival with fewer than two repeats.
    """
    counts = np.isfinite(differences).sum(axis=-1)
    margins = np.full(counts.shape, np.inf)
    for count in np.unique(counts[counts > 1]).tolist():
        errors = np.nanstd(differences[counts == count], axis=1, ddof=1) / np.sqrt(count)
        margins[counts == count] = _critical_value(counts.shape[-1], count - 1) * errors
    return margins


def as_good_as(dataset: xr.Dataset, best: Best) -> dict[str, Any] | None:
    """Make the summary's ``as_good``, which is None if the error is not known or the score declares no margin.

    It has the number of other ``points`` that are as good, their widest ``margin``, the number that are ``undecided``,
    and each path's ``values`` at the best and those as good. Of numbers, only the smallest and the largest are given.
    """
    score = dataset.attrs["score"]
    losses = best.losses.ravel()
    leader = losses.argmin()
    rivals = np.setdiff1d(np.flatnonzero(np.isfinite(losses)), leader)
    runs = loss_sign(score) * done(dataset, score).values.reshape(len(losses), -1)
    differences = runs[rivals] - runs[leader]
    gaps = np.ma.masked_invalid(differences).mean(axis=1).filled(np.inf)
    margins = paired_margins(differences)
    is_known = np.isfinite(margins)

    declared = margin_of(score, is_twin(dataset))
    if isinstance(declared, DataMargin):
        margin = declared.width(_tuned_settings(dataset, best))
        errors = _stored_errors(dataset, declared.error)
        widths = margin + _STANDARD_ERRORS * np.hypot(errors[rivals], errors[leader])
        is_as_good = gaps <= widths
        # With one repeat, the runs' own errors are all that is known of chance.
        margins = np.where(is_known | (errors[rivals] == 0) | (errors[leader] == 0), margins, widths)
        if len(rivals):
            margin = float(widths[is_as_good].max() if is_as_good.any() else widths[gaps.argmin()])
    elif isinstance(declared, PairedMargin) and is_known.any():
        is_as_good = is_known & (gaps <= margins) & (gaps <= declared.near * abs(losses[leader]))
        runner_up = np.where(is_known, gaps, np.inf).argmin()
        margin = float(margins[is_as_good].max() if is_as_good.any() else margins[runner_up])
    else:
        return None
    return {
        "margin": margin,
        "points": int(is_as_good.sum()),
        "undecided": int((~is_as_good & (gaps <= margins)).sum()),
        "values": _values_at(dataset, best, np.append(rivals[is_as_good], leader)),
    }


def _stored_errors(dataset: xr.Dataset, name: str) -> Array:
    """Return each point's standard error (points,), or 0. Repeats may share an error, so they do not reduce it."""
    if name not in dataset:
        return np.zeros(dataset["status"].size // dataset.sizes["repeat"])
    return done(dataset, name).mean("repeat").fillna(0.0).values.ravel()


def _values_at(dataset: xr.Dataset, best: Best, points: Array) -> dict[str, list[Any]]:
    values = {}
    for name, along in zip(swept_dimensions(dataset), np.unravel_index(points, best.losses.shape), strict=True):
        for path, all_values in values_along(dataset, name).items():
            if path not in best.point:
                continue
            found = all_values[np.unique(along)]
            is_numeric = found.dtype.kind in "if"
            values[path] = np.unique([found.min(), found.max()]).tolist() if is_numeric else found.tolist()
    return values


def _tuned_settings(dataset: xr.Dataset, best: Best) -> int:
    """Count the paths that have a best value among several."""
    swept = [item for name in swept_dimensions(dataset) for item in values_along(dataset, name).items()]
    return sum(path in best.point and len(values) > 1 for path, values in swept)
