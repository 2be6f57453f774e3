"""The warning that a ranking mixes the fields' scales."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from nenkf_dask.experiment.document.score_names import split_element
from nenkf_dask.views.ranking import done

# These average over the variables, whatever their units.
_POOLING_SCORES = ("rmse", "rmse_pooled", "crps", "forecast_rmse", "forecast_crps")
_MIXED = 5.0  # A field whose error is this many times smaller than another's makes under 4% of the squared error.


def mixed_scales_warnings(dataset: xr.Dataset, summary: dict[str, Any]) -> Iterator[str]:
    """Warn if the score that ranks a sweep is all but blind to a field. A field's scale is its median RMSE."""
    swept = [*summary["grid"], *summary.get("sample", {}).get("paths", [])]
    if not swept or split_element(summary["score"])[0] not in _POOLING_SCORES or "rmse_by_field" not in dataset:
        return
    labels = np.ravel(dataset["field"]).tolist()
    errors = done(dataset, "rmse_by_field").values.reshape(-1, len(labels))
    errors = errors[np.isfinite(errors).all(axis=1)]
    if len(errors) == 0:
        return
    scales = np.median(errors, axis=0)
    if scales.max() <= _MIXED * scales.min():
        return
    large = labels[scales.argmax()]
    small = labels[scales.argmin()]
    fix = f'Rank by one field, as with score = "rmse_by_field[{small}]".'
    if not any(path.startswith("observations.") for path in swept):  # Likelihoods of different data do not compare.
        fix = 'Set score = "log_likelihood", whose ranking does not depend on the units.'
    yield (
        f"{summary['score']} mixes the fields' scales: the RMSE is about {scales.max():.2g} in field {large} and "
        f"{scales.min():.2g} in field {small}, which hardly counts in the ranking. {fix}"
    )
