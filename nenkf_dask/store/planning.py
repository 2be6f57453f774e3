"""Plan an experiment for a store, or from one. Either way it is read by the rules of that store's edition."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from nenkf_dask.experiment.data.inputs import Inputs
from nenkf_dask.experiment.document.experiment import Experiment
from nenkf_dask.experiment.document.schema import EDITION
from nenkf_dask.experiment.planning.plan import Plan
from nenkf_dask.experiment.planning.trial import checked_plan
from nenkf_dask.locations import local_path
from nenkf_dask.store.metadata import stored_edition


def edition_for(out: Path, overwrite: bool) -> int | None:
    """Return the edition that a plan for this path must have, or None if there is no store yet."""
    return EDITION if overwrite else stored_edition(out)


def plan_of(
    source: Experiment | str | os.PathLike[str], settings: Mapping[str, Any] | None = None, edition: int | None = None
) -> Plan:
    """Return the checked plan of an experiment, of its file, or of its store, with these settings changed.

    Without an ``edition`` it has that of the store that it comes from, or else today's.
    """
    if isinstance(source, Experiment):
        experiment = source.with_settings(settings) if settings else source
    elif local_path(source).is_dir():
        from nenkf_dask.store.stored_plans import stored_experiment  # Zarr is slow to import.

        experiment, inputs = stored_experiment(local_path(source), settings or {})
        return checked_plan(experiment, replace(inputs, edition=edition or inputs.edition))
    else:
        experiment = Experiment.load(source, settings)
    return checked_plan(experiment, Inputs(experiment._folder, edition=edition or EDITION))
