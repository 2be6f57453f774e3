"""The warnings that a particle filter has too few particles, with the number that would do."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from nenkf_dask.arrays import Array
from nenkf_dask.experiment.document.catalogue import FILTERS
from nenkf_dask.experiment.document.defaults import resamples
from nenkf_dask.store.status import Status
from nenkf_dask.strategies.ensemble_size import rounded_up
from nenkf_dask.views.ranking import is_twin, setting_at, setting_of_runs, varied_paths
from nenkf_dask.views.wording import in_some_runs

_TOLERATED_ERROR = 1.5  # of the log-likelihood; beyond it a few lucky runs make a posterior
_SAFE_ERROR = 1.0
_FEWEST_EFFECTIVE = 3.0
_SAFE_EFFECTIVE = 10.0
_COPIES = 1e-9  # A last spread under this share of the mean spread is only rounding.
_FEWEST_REPEATS = 4  # Fewer say too little about their own standard deviation.


def has_particles(dataset: xr.Dataset) -> Array:
    """Mark the runs of a particle filter that are done, in the shape of ``status``."""
    methods = [name for name in FILTERS if resamples(name)]
    return np.isin(setting_of_runs(dataset, "filter.method"), methods) & (dataset["status"].values == Status.DONE)


def noisy_likelihood_warning(errors: Array, particles: Array, consequence: str) -> Iterator[str]:
    """Judge the standard deviations of log L (runs,), whose square falls as 1 / ``particles`` (runs,)."""
    is_noisy = errors > _TOLERATED_ERROR
    if is_noisy.any():
        needed = rounded_up((particles * (errors / _SAFE_ERROR) ** 2)[is_noisy].max())
        yield (
            f"The particles are too few{in_some_runs(is_noisy)}: the log-likelihood has a Monte Carlo error of about "
            f"{errors[is_noisy].max():.2g}, {consequence}. Raise filter.members to about {needed:,}."
        )


def unfair_comparison_warnings(dataset: xr.Dataset) -> Iterator[str]:
    """Name a swept filter or distribution whose particles collapsed in all its runs, so that it could not win."""
    if "fewest_effective_particles" not in dataset:
        return
    has_collapsed = dataset["fewest_effective_particles"].values < _FEWEST_EFFECTIVE
    for path in (path for path in varied_paths(dataset) if path in ("filter.method", "observations.distribution")):
        names = setting_of_runs(dataset, path)
        for name in np.unique(names[has_particles(dataset)]):
            if has_collapsed[has_particles(dataset) & (names == name)].all():
                yield (
                    f"The particles collapsed in every run with {path} = {name}. Its scores show that they are too "
                    "few, and not how well it suits the data. Raise filter.members before you compare."
                )


def particle_warnings(point: xr.Dataset) -> Iterator[str]:
    """Check the runs of one point. A posterior has measured its own error, and is judged by that."""
    runs = point.isel(repeat=has_particles(point))
    if runs.sizes["repeat"] == 0:
        return
    particles = np.full(runs.sizes["repeat"], setting_at(point, "filter.members"))
    effective = runs["fewest_effective_particles"].values
    has_collapsed = effective < _FEWEST_EFFECTIVE
    if has_collapsed.any():
        needed = rounded_up(particles[0] * _SAFE_EFFECTIVE / np.nanmin(effective))
        yield (
            f"The particles collapsed{in_some_runs(has_collapsed)}: at one time, {np.nanmin(effective):.2g} of the "
            f"{particles[0]:,} had all the weight, so the scores cannot be trusted. It takes at least {needed:,}, and "
            "perhaps far more. An outlier does that, and so do many or precise observations at one time, for which "
            "a Kalman filter is the better choice."
        )
    are_copies = (runs["final_spread"].values < _COPIES * runs["spread"].values) & (effective < particles - 1)
    if are_copies.any() and not has_collapsed.any():
        yield (
            f"The particles ended as copies of one{in_some_runs(are_copies)}. Resampling does that to a model without "
            "noise, whose scores and spread then cannot be trusted, though the weights look even. If yours has none, "
            "give it some, or set initial.std = 0 and estimate initial.mean."
        )
    is_by_likelihood = not is_twin(point) or point.attrs["score"] == "log_likelihood"
    if is_by_likelihood and "posterior" not in point and not has_collapsed.any():
        errors = runs["log_likelihood_error"].values
        if len(errors) >= _FEWEST_REPEATS and not is_twin(point):  # The repeats differ by that error alone.
            errors = np.full(len(errors), runs["log_likelihood"].values.std(ddof=1))
        yield from noisy_likelihood_warning(errors, particles, "and is too low by half the square of that")
    if (runs["observation_count"] == 0).all():
        yield "The fit was not checked. For that, give your log_density an attribute cdf."
