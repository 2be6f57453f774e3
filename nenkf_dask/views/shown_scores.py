"""Which of a store's scores the summary, the CSV and the figures show."""

import xarray as xr

from nenkf_dask.experiment.document.catalogue import SCORE_OUTPUTS, SCORES

_FIRST = ("rmse", "rmse_pooled", "spread", "log_evidence", "log_likelihood", "crps")

# The others are scores of a filter's run.
SAMPLER_SCORES = SCORE_OUTPUTS.keys() - {output.name for score in SCORES.values() for output in score.outputs}


def shown_scores(dataset: xr.Dataset) -> list[str]:
    """The scores with one number per run, with the usual ones first."""
    declared = [name for name, output in SCORE_OUTPUTS.items() if output.in_summary and not output.dimensions]
    # The store marks an added score itself, since the reader may not have that score's file.
    marked = sorted(str(name) for name, array in dataset.data_vars.items() if array.attrs.get("in_summary"))
    return [name for name in dict.fromkeys([*_FIRST, *declared, *marked]) if name in dataset]


def requested_scores(dataset: xr.Dataset) -> list[str]:
    """Those of the shown scores that the experiment asked for in ``[output]``."""
    always = {output.name for score in SCORES.values() if score.always for output in score.outputs}
    return [name for name in shown_scores(dataset) if name not in always | SAMPLER_SCORES]
