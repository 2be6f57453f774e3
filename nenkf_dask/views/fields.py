"""The warning that a ranking mixes the fields' scales."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from nenkf_dask.experiment.document.defaults import users_operator
from nenkf_dask.experiment.document.fields import field_labels, field_number
from nenkf_dask.experiment.document.score_names import split_element
from nenkf_dask.views.ranking import done, experiment_of, is_twin, proposed_paths, swept_paths

# These average over the variables, whatever their units.
_POOLING_SCORES = ("rmse", "rmse_pooled", "crps", "forecast_rmse", "forecast_crps")
_MIXED = 5.0  # A field whose error is this many times smaller than another's makes under 4% of the squared error.


def mixed_scales_warnings(dataset: xr.Dataset, summary: dict[str, Any]) -> Iterator[str]:
    """Warn if the score that ranks a sweep is all but blind to a field.

    A field's scale is its median RMSE. Without a truth it is its median spread, and only the observed fields count.
    """
    swept = [*swept_paths(dataset), *proposed_paths(dataset)]
    has_truth = is_twin(dataset)
    measure = "rmse_by_field" if has_truth else "spread_by_field"
    if not swept or split_element(summary["score"])[0] not in _POOLING_SCORES or measure not in dataset:
        return
    labels = np.ravel(dataset["field"]).tolist()
    errors = done(dataset, measure).values.reshape(-1, len(labels))
    if not has_truth:
        observed = _observed_fields(dataset)
        errors = errors[:, [label in observed for label in labels]]
        labels = [label for label in labels if label in observed]
    errors = errors[np.isfinite(errors).all(axis=1)]
    if errors.size == 0:
        return
    scales = np.median(errors, axis=0)
    if scales.max() <= _MIXED * scales.min():
        return
    large = labels[scales.argmax()]
    small = labels[scales.argmin()]
    fix = f'Rank by one field, as with score = "rmse_by_field[{small}]".'
    has_other_data = has_truth and any(path.startswith("observations.") for path in swept)
    if not has_other_data:  # Likelihoods of different data do not compare.
        fix = 'Set score = "log_likelihood", whose ranking does not depend on the units.'
    scale = "RMSE" if has_truth else "spread"
    yield (
        f"{summary['score']} mixes the fields' scales: the {scale} is about {scales.max():.2g} in field {large} and "
        f"{scales.min():.2g} in field {small}, which hardly counts in the ranking. {fix}"
    )


def _observed_fields(dataset: xr.Dataset) -> set[int | str]:
    """Return the labels of the fields that a user's observations measure. An operator's outputs belong to none."""
    experiment = experiment_of(dataset)
    if "observed_variable" not in dataset or users_operator(experiment):
        return set()
    labels = field_labels(experiment)
    sites = np.ravel(dataset["observed_variable"]).tolist()
    written = experiment["observations"].get("field")
    if written is None:
        cells = experiment["model"]["size"] // len(labels)
        return {labels[site // cells] for site in sites}
    fields = [written[site] for site in sites] if isinstance(written, list) else [written]
    return {labels[field_number("observations.field", field, labels)] for field in fields}
