"""What the views learn from the scores' declarations: which to show, how to name them, and which way is better."""

import json

import numpy as np
import xarray as xr

from nenkf_dask.errors import InputError
from nenkf_dask.experiment.document.catalogue import SCORE_OUTPUTS, SCORES
from nenkf_dask.experiment.document.score_names import (
    LABELLED_DIMENSIONS,
    declaration,
    element_name,
    has_elements,
    ranking_score,
    split_element,
)
from nenkf_dask.experiment.sweep.axis import POINT
from nenkf_dask.experiment.sweep.comparability import why_incomparable
from nenkf_dask.methods.declarations import DataMargin, PairedMargin
from nenkf_dask.store.reading import store_kind
from nenkf_dask.views.ranking import experiment_of, is_twin, values_along

_FIRST = ("rmse", "rmse_pooled", "spread", "log_evidence", "log_likelihood", "crps")

# The others are scores of a filter's run.
SAMPLER_SCORES = SCORE_OUTPUTS.keys() - {output.name for score in SCORES.values() for output in score.outputs}


def ranked(dataset: xr.Dataset, score: str | None = None) -> xr.Dataset:
    """Return results with a variable for each element of a score, ranked by ``score`` or else as the store says.

    The views rank by the attribute ``score``, which then names a variable with one number for each run.
    """
    if kind := store_kind(dataset):
        if score is not None:
            raise InputError(f"--score ranks the runs of an experiment, and this is {kind}. Leave it out.")
        return dataset
    stored = [name for name in SCORE_OUTPUTS if name in dataset]
    labels = {name: np.atleast_1d(dataset[name].values).tolist() for name in LABELLED_DIMENSIONS if name in dataset}
    elements = {}
    for output in filter(has_elements, map(declaration, stored)):
        (dimension,) = output.dimensions
        array = dataset[output.name]
        array = array if dimension in array.dims else array.expand_dims(dimension)  # The user has selected one label.
        for i, label in enumerate(labels[dimension]):
            elements[element_name(output.name, label)] = array.isel({dimension: i}, drop=True)
    if score is None and dataset.attrs["score"] in dataset and not declaration(dataset.attrs["score"]).dimensions:
        return dataset.assign(elements)
    has_truth = is_twin(dataset)
    score = ranking_score(dataset.attrs["score"] if score is None else score, stored, labels, has_truth)
    searched_by = json.loads(dataset.attrs.get("adaptive", "{}")).get("score", score)
    if score != searched_by:
        raise InputError(
            f"--score: this adaptive sample has searched by {searched_by}, and has scored only that best point again. "
            "Its summary has the other scores there, and --csv has them at every point."
        )
    _require_comparable_sample(dataset, score, has_truth)
    return dataset.assign(elements).assign_attrs(score=score)


def _require_comparable_sample(dataset: xr.Dataset, score: str, has_truth: bool) -> None:
    """Refuse a score that the sample's points have of different data. Unlike a grid, it cannot fall into groups."""
    experiment = experiment_of(dataset) | {"score": score}
    for path, values in values_along(dataset, POINT).items():
        if reason := why_incomparable(experiment, path, values.tolist(), has_truth):
            raise InputError(
                f"--score: {score} cannot rank this sample of {path}, since {reason}. Choose another score, or sweep "
                "that setting in [grid]."
            )


def margin_of(score: str, has_truth: bool) -> PairedMargin | DataMargin | None:
    """Repeats on the same observations differ only by the filter's draws, so their differences give no margin."""
    margin = declaration(score).margin
    return None if isinstance(margin, PairedMargin) and not has_truth else margin


def score_label(score: str) -> str:
    _, element = split_element(score)
    output = declaration(score)
    if element and output.label:
        return f"{output.label} at lead {element}" if "lead" in output.dimensions else f"{output.label} of {element}"
    return output.label or score


def score_title(score: str) -> str:
    """A label starts a title with a capital. A score without one keeps the spelling that the store has."""
    label = score_label(score)
    return label[0].upper() + label[1:] if declaration(score).label else score


def shown_scores(dataset: xr.Dataset) -> list[str]:
    """List the scores with one number per run, with the usual ones first."""
    declared = [name for name, output in SCORE_OUTPUTS.items() if output.in_summary and not output.dimensions]
    # The store marks an added score itself, since the reader may not have that score's file.
    marked = sorted(str(name) for name, array in dataset.data_vars.items() if array.attrs.get("in_summary"))
    return [name for name in dict.fromkeys([*_FIRST, *declared, *marked]) if name in dataset] + elements_of(dataset)


def elements_of(dataset: xr.Dataset) -> list[str]:
    """List the variables that :func:`ranked` has added."""
    return [str(name) for name in dataset.data_vars if split_element(str(name))[1]]


def requested_scores(dataset: xr.Dataset) -> list[str]:
    """List those of the shown scores that the experiment asked for in ``[output]``."""
    always = {output.name for score in SCORES.values() if score.always for output in score.outputs}
    return [name for name in shown_scores(dataset) if split_element(name)[0] not in always | SAMPLER_SCORES]


def drawn_scores(dataset: xr.Dataset) -> list[str]:
    """List the scores that get curves: the one that ranks, and the requested ones, at the longest lead."""
    longest = str(dataset["lead"].values.max()) if "lead" in dataset else ""
    elements = [name for name in elements_of(dataset) if declaration(name).dimensions == ("lead",)]
    skill = [name for name in elements if split_element(name)[1] == longest and declaration(name).better]
    plain = [name for name in requested_scores(dataset) if name not in elements_of(dataset)]
    return list(dict.fromkeys([dataset.attrs["score"], *plain, *skill]))
