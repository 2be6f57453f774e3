"""The settings whose values cannot be compared by their scores, because those are scores of different data.

``log_likelihood`` or ``log_evidence`` ranks points on a user's observations. Each covers the scored cycles, so only the
choice of those changes its data. ``rmse`` ranks a twin experiment. It is a distance from the truth at the times of the
analyses, so whatever changes that truth or those times changes its data too. The observed variables and their errors
change neither, and so observing networks can be ranked, but not by a likelihood, which is a score of the observations.
"""

from collections.abc import Sequence
from typing import Any

from nenkf_dask.experiment.document.catalogue import DISTRIBUTIONS
from nenkf_dask.experiment.document.defaults import complete_model, default_steps_between_observations
from nenkf_dask.experiment.document.paths import Document, lookup

_OTHER_TIMES = "the analyses are at different times"
_LIKELIHOODS = ("log_likelihood", "log_evidence")
# A twin's observations do not depend on the swept values of these.
_OF_THE_FILTERS_ALONE = (
    "observations.reject",
    "observations.distribution",
    *(f"observations.{key}" for distribution in DISTRIBUTIONS.values() for key in distribution.keys),
)


def why_incomparable(experiment: Document, path: str, values: Sequence[Any], is_twin: bool) -> str | None:
    """Return why the scores at these values of a path cannot be compared, or None if they can."""
    if path in ("cycles", "spinup"):
        return "the scores cover different cycles"
    if path == "seed":
        return "the scores differ only by their random draws"
    is_by_likelihood = experiment.get("score", "rmse" if is_twin else "log_likelihood") in _LIKELIHOODS
    if path == "observations.distribution" and is_by_likelihood and _mixes_counts_and_densities(values):
        return "the probability of a count cannot be compared with a density"
    if not is_twin:
        if path == "observations.detection_limit":
            return "the scores are those of different observations"
        is_by_crps = experiment.get("score") == "crps"  # It leaves out what is rejected, and pays nothing for that.
        return "the scores cover different observations" if is_by_crps and path == "observations.reject" else None
    if is_by_likelihood and path.startswith("observations.") and path not in _OF_THE_FILTERS_ALONE:
        return "the likelihoods are those of different observations"
    if path.startswith(("truth.", "initial.")):  # [initial] is where the nature run starts
        return "the scores are against different truths"
    if path in ("observations.every", "model.dt"):
        return _OTHER_TIMES
    if path == "model.name" and len({_analysis_interval(experiment, name) for name in values}) > 1:
        return _OTHER_TIMES
    return None


def _mixes_counts_and_densities(names: Sequence[Any]) -> bool:
    """Nothing is known of a user's distribution."""
    return len({DISTRIBUTIONS[name].support == "a count" for name in names if name in DISTRIBUTIONS}) > 1


def _analysis_interval(experiment: Document, model_name: str) -> float:
    model = complete_model(experiment["model"] | {"name": model_name})
    steps = lookup(experiment, "observations.every") or default_steps_between_observations(model)
    return round(steps * model.get("dt", 1.0), 12)  # The model has no dt here if dt is swept too.
