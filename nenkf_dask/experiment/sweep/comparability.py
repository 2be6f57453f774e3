"""The settings whose values cannot be compared by their scores, because those are scores of different data.

``log_likelihood`` or ``log_evidence`` ranks points on a user's observations. Each covers the scored cycles, so only the
choice of those changes its data. ``rmse`` ranks a twin experiment. It is a distance from the truth at the times of the
analyses, so whatever changes that truth or those times changes its data too. The observed variables and their errors
change neither, and so observing networks can be ranked, but not by a likelihood, which is a score of the observations.
"""

from collections.abc import Sequence
from typing import Any

from nenkf_dask.experiment.document.defaults import complete_model, default_steps_between_observations
from nenkf_dask.experiment.document.paths import Document, lookup

_OTHER_TIMES = "the analyses are at different times"


def why_incomparable(experiment: Document, path: str, values: Sequence[Any], is_twin: bool) -> str | None:
    """Return why the scores at these values of a path cannot be compared, or None if they can."""
    if path in ("cycles", "spinup"):
        return "the scores cover different cycles"
    if path == "seed":
        return "the scores differ only by their random draws"
    if not is_twin:
        is_by_crps = experiment.get("score") == "crps"  # It leaves out what is rejected, and pays nothing for that.
        return "the scores cover different observations" if is_by_crps and path == "observations.reject" else None
    is_by_likelihood = experiment.get("score") in ("log_likelihood", "log_evidence")
    if is_by_likelihood and path.startswith("observations.") and path != "observations.reject":
        return "the likelihoods are those of different observations"
    if path.startswith(("truth.", "initial.")):  # [initial] is where the nature run starts
        return "the scores are against different truths"
    if path in ("observations.every", "model.dt"):
        return _OTHER_TIMES
    if path == "model.name" and len({_analysis_interval(experiment, name) for name in values}) > 1:
        return _OTHER_TIMES
    return None


def _analysis_interval(experiment: Document, model_name: str) -> float:
    model = complete_model(experiment["model"] | {"name": model_name})
    steps = lookup(experiment, "observations.every") or default_steps_between_observations(model)
    return round(steps * model.get("dt", 1.0), 12)  # The model has no dt here if dt is swept too.
