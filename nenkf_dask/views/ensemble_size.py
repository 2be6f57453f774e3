"""The warnings of a posterior's check of its own ensemble size."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from nenkf_dask.arrays import Array
from nenkf_dask.experiment.document.paths import lookup
from nenkf_dask.experiment.document.sampling import members_for_exact_sampling
from nenkf_dask.strategies.ensemble_size import TOLERATED_SHIFT, members_that_would_do
from nenkf_dask.views.ranking import experiment_of, setting_of_runs, varied_paths
from nenkf_dask.views.recommendation import noise_advice
from nenkf_dask.views.wording import in_some_runs


def ensemble_size_warnings(dataset: xr.Dataset, is_posterior: Array) -> Iterator[str]:
    """Check the runs that ``is_posterior`` marks, in the shape of ``status``."""
    is_judged = [not _tunes_the_filter(path) for path in dataset["parameter"].values]
    if not (any(is_judged) and is_posterior.any()):
        return
    paths = dataset["parameter"].values[is_judged]
    shifts = np.full((is_posterior.sum(), len(paths)), np.nan)  # (runs, parameters)
    if "ensemble_shift" in dataset:
        shifts = abs(dataset["ensemble_shift"].values[is_posterior][:, is_judged])
    is_converged = dataset["converged"].values[is_posterior] == 1  # Any other has a stronger warning.

    is_unchecked = np.isnan(shifts).any(axis=1) & is_converged
    if is_unchecked.any():
        yield (
            f"The ensemble's size was not checked{in_some_runs(is_unchecked)}, since the runs with more members were "
            "lost, found no room in estimate.max_runs, or were no part of the release that made this posterior. Run "
            "it again with four times filter.members, and see whether the mean moves."
        )

    largest = np.nan_to_num(shifts).max(axis=1) * is_converged
    is_shifted = largest >= TOLERATED_SHIFT
    if is_shifted.any():
        worst = largest.argmax()
        members = setting_of_runs(dataset, "filter.members")[is_posterior].astype(int)
        needed = max(map(members_that_would_do, members[is_shifted], largest[is_shifted]))
        yield (
            f"The ensemble has too few members{in_some_runs(is_shifted)}: four times its {members[worst]:,} move the "
            f"mean of {paths[shifts[worst].argmax()]} by {largest[worst]:.2g} of its standard deviations, and the "
            f"whole error is larger. {_remedy(dataset, needed)}"
        )


def _tunes_the_filter(path: str) -> bool:
    """The best inflation or localization is meant to depend on the members."""
    return path.startswith("filter.") and not path.startswith("filter.observation_std")


def _remedy(dataset: xr.Dataset, needed: int) -> str:
    experiment = experiment_of(dataset)
    varied = varied_paths(dataset)
    more = f"filter.members to about {needed:,}"
    if lookup(experiment, "initial.file"):
        more += ", with as many in initial.file"
    if noise_advice(experiment, varied):
        return f"Follow the advice on correlated noise first, and if this warning stays, raise {more}."
    if lookup(experiment, "noise.sampling") == "random":
        fewest = members_for_exact_sampling(experiment, varied)
        return f'Raise {more}, or try noise.sampling = "exact" with at least {fewest:,} members.'
    return f"Raise {more}."
