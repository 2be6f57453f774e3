"""What the views learn from the scores' declarations: which to show, how to name them, and which way is better."""

import xarray as xr

from nenkf_dask.experiment.document.catalogue import SCORE_OUTPUTS, SCORES
from nenkf_dask.methods.declarations import Output

_FIRST = ("rmse", "rmse_pooled", "spread", "log_evidence", "log_likelihood", "crps")

# The others are scores of a filter's run.
SAMPLER_SCORES = SCORE_OUTPUTS.keys() - {output.name for score in SCORES.values() for output in score.outputs}


def declaration(score: str) -> Output:
    """An added score whose file the reader lacks declares nothing but its name."""
    return SCORE_OUTPUTS.get(score) or Output(score, score)


def loss_sign(score: str) -> int:
    """Return 1 or -1, so that the score times this is better where it is lower."""
    better = declaration(score).better
    if better is None:
        raise ValueError(f"{score} cannot rank points, since it does not declare whether lower or higher is better.")
    return 1 if better == "lower" else -1


def score_label(score: str) -> str:
    return declaration(score).label or score


def score_title(score: str) -> str:
    """A label starts a title with a capital. A score without one keeps the spelling that the store has."""
    label = declaration(score).label
    return label[0].upper() + label[1:] if label else score


def shown_scores(dataset: xr.Dataset) -> list[str]:
    """List the scores with one number per run, with the usual ones first."""
    declared = [name for name, output in SCORE_OUTPUTS.items() if output.in_summary and not output.dimensions]
    # The store marks an added score itself, since the reader may not have that score's file.
    marked = sorted(str(name) for name, array in dataset.data_vars.items() if array.attrs.get("in_summary"))
    return [name for name in dict.fromkeys([*_FIRST, *declared, *marked]) if name in dataset]


def requested_scores(dataset: xr.Dataset) -> list[str]:
    """List those of the shown scores that the experiment asked for in ``[output]``."""
    always = {output.name for score in SCORES.values() if score.always for output in score.outputs}
    return [name for name in shown_scores(dataset) if name not in always | SAMPLER_SCORES]
